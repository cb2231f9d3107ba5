#!/usr/bin/env bash
# Run the tests that need no ROS on Humble's Python, NumPy, SciPy and OpenCV, if that Python is here.
set -euo pipefail
cd "$(dirname "$0")/.."

python=$(bash tools/find_python.sh 3.10)
[ -n "$python" ] || { echo "Python 3.10 is not installed, so Humble's versions are not tested."; exit 0; }

venv=$(mktemp -d)
trap 'rm -rf "$venv"' EXIT
"$python" -m venv "$venv"
"$venv/bin/pip" install --quiet --disable-pip-version-check --use-pep517 -e . -r tools/requirements-humble.txt
"$venv/bin/python" -m pytest -q --numprocesses 2 --ignore test/ros
