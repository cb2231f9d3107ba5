#!/usr/bin/env bash
# Make .venv/ with the package, the development tools and, where wheels exist, ROS 2.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$PWD/.venv
python=${PYTHON:-python3}

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
    { echo "Python 3.10 or newer is needed: make PYTHON=/path/to/python3" >&2; exit 2; }
[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
touch "$venv/COLCON_IGNORE"
install() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }

echo "Installing the package and the development tools into .venv/"
install --upgrade "pip>=23.1"
install --use-pep517 -e ".[vision]" -r tools/requirements-dev.txt

without_ros() {
    echo "No ROS 2 here: $1. The demo runs offline, and the tests that need ROS skip."
    exit 0
}
[ "$(uname -sm)" = "Linux x86_64" ] || without_ros "its wheels exist for Linux x86_64 only"
"$venv/bin/python" -c 'import sys; sys.exit(sys.version_info >= (3, 15))' ||
    without_ros "its wheels exist for Python 3.10 to 3.14 only"
command -v c++ >/dev/null || without_ros "tf2_msgs needs a C++ compiler (install g++, delete .venv)"

echo "Installing ROS 2 Jazzy from wheels"
install -r tools/requirements-ros.txt
"$venv/bin/python" -c 'import tf2_msgs.msg' 2>/dev/null || bash tools/build_tf_message.sh "$venv"
