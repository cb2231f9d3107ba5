#!/usr/bin/env bash
# Install ROS 2 Jazzy from wheels into the given venv, where such wheels exist.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$1

without_ros() {
    echo "No ROS 2 here: $1. The demo runs offline, and the tests that need ROS skip."
    exit 0
}
[ "$(uname -sm)" = "Linux x86_64" ] || without_ros "its wheels exist for Linux x86_64 only"
"$venv/bin/python" -c 'import sys; sys.exit(sys.version_info >= (3, 15))' ||
    without_ros "its wheels exist for Python 3.10 to 3.14 only"
command -v c++ >/dev/null || without_ros "tf2_msgs needs a C++ compiler (install g++, delete .venv)"

echo "Installing ROS 2 Jazzy from wheels"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check -r tools/requirements-ros.txt
for name in tf2_msgs apriltag_msgs robot_localization; do
    "$venv/bin/python" -c "import $name.msg" 2>/dev/null || bash tools/build_messages.sh "$venv" $name
done
