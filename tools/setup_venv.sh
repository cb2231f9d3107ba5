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
bash tools/install_ros.sh "$venv"
