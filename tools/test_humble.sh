#!/usr/bin/env bash
# Run the tests that need no ROS on Humble's Python, NumPy, SciPy and OpenCV, if that Python is here.
set -euo pipefail
cd "$(dirname "$0")/.."

python=
for candidate in python3.10 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.10*/bin/python; do
    if "$candidate" -c '' 2>/dev/null; then python=$candidate && break; fi
done
[ -n "$python" ] || { echo "Python 3.10 is not installed, so Humble's versions are not tested."; exit 0; }

venv=$(mktemp -d)
trap 'rm -rf "$venv"' EXIT
"$python" -m venv "$venv"
"$venv/bin/pip" install --quiet --disable-pip-version-check --use-pep517 -e . -r tools/requirements-humble.txt
"$venv/bin/python" -m pytest -q --ignore test/ros
