#!/usr/bin/env bash
# Install the last commit from a built wheel and from a git URL, and use each outside the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv venv
pip() { "$work/venv/bin/pip" --quiet --disable-pip-version-check "$@"; }
git clone --quiet "$checkout" clone
pip wheel --use-pep517 --no-deps --wheel-dir wheels ./clone
rm -rf clone
PYTHONPATH=$checkout/test "$checkout/.venv/bin/python" -c '
from pathlib import Path
from support.flights import scene, write_asl
write_asl(Path("dataset"), scene()[0])'

for source in "$work"/wheels/*.whl "git+file://$checkout"; do
    echo "Installing from $source"
    pip install --use-pep517 "$source"
    (
        cd "$(mktemp -d -p "$work")"
        se23=$work/venv/bin/se23
        "$work/venv/lib/se23_estimator/se23" --version
        [ -x "$work/venv/lib/se23_estimator/filter_node" ]
        "$se23" convert "$work/dataset" bag --feature-rate 200
        "$se23" run bag --out results --config paper
        "$se23" demo | grep "ran offline only"
        [ -s results/report.html ] && [ -s out/demo_1/report.html ]
    )
    pip uninstall --yes se23_estimator
done
