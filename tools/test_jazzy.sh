#!/usr/bin/env bash
# Run the tests of `make test`, the node's too, on Jazzy's Python, NumPy, SciPy and OpenCV, if that Python is here.
set -euo pipefail
cd "$(dirname "$0")/.."

python=$(bash tools/find_python.sh 3.12)
[ -n "$python" ] || { echo "Python 3.12 is not installed, so Jazzy's versions are not tested."; exit 0; }

venv=$(mktemp -d)
trap 'rm -rf "$venv"' EXIT
"$python" -m venv "$venv"
"$venv/bin/pip" install --quiet --disable-pip-version-check --use-pep517 -e . -r tools/requirements-jazzy.txt
bash tools/install_ros.sh "$venv"
"$venv/bin/python" -m pytest -q --numprocesses 2 -m "not long" --ignore test/ros
"$venv/bin/python" -m pytest -q --numprocesses 2 -m "not long" test/ros || [ $? -eq 5 ]  # 5: all skipped, without ROS
