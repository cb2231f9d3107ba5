#!/usr/bin/env bash
# Build and test a copy of the package with colcon, in a workspace of its own.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH=$PWD/.venv/bin:$PATH
workspace=$(mktemp -d)
trap 'rm -rf "$workspace"' EXIT

mkdir -p "$workspace/src/se23_estimator"
git ls-files -co --exclude-standard | tar -c -T - | tar -x -C "$workspace/src/se23_estimator"
cd "$workspace"
colcon build
for installed in lib/se23_estimator/{se23,filter_node,mono_node} share/se23_estimator/{launch/filter.launch.py,config/se23.rviz}; do
    [ -f "install/se23_estimator/$installed" ] || { echo "colcon did not install $installed" >&2; exit 1; }
done
[ "$(set +u; source install/setup.bash; command -v se23)" = "$workspace/install/se23_estimator/bin/se23" ] ||
    { echo "se23 is not on the workspace's PATH" >&2; exit 1; }
(set +u; source install/setup.bash; se23 --version)
# `make test` and `make test-long` have been through the real recordings already.
env -u SE23_DATA colcon test --event-handlers console_direct+ --return-code-on-test-failure \
    --pytest-args --numprocesses 2 -m "not long"
colcon test-result --all
