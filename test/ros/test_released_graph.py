"""Every topic, service and diagnostic key of a release is still there, in running nodes."""

import json
from pathlib import Path

import pytest

RELEASE = Path(__file__).parents[1] / "releases" / "version_1"
LATEST = RELEASE.with_name("version_1_9c54a1c")
NODES = json.loads((LATEST / "surface.json").read_text())["nodes"]
"""They hold every name of the earlier releases too."""


@pytest.mark.parametrize("command", NODES)
def test_a_node_keeps_its_names(bench, command):
    if command != "node":
        pytest.importorskip("cv2", reason="OpenCV is not installed")
    released, graph = NODES[command], bench.node
    tag_map = ["-p", f"tag_map:={RELEASE / 'tags.yaml'}"] if command == "tag-node" else []
    bench.se23(command, "--ros-args", *tag_map)
    name = released["name"]
    status = bench.wait(lambda: bench.statuses.get(f"/{name}"))
    assert set(released["diagnostics"]) <= status.keys()
    bench.wait(lambda: name in graph.get_node_names())
    for kind, ask in (
        ("in", graph.get_subscriber_names_and_types_by_node),
        ("out", graph.get_publisher_names_and_types_by_node),
        ("services", graph.get_service_names_and_types_by_node),
    ):
        wanted = set(released[kind].items())
        bench.wait(
            lambda w=wanted, a=ask: w <= {(topic, types[0]) for topic, types in a(name, "/")}
        )
