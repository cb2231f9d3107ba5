"""Where we do a job that ROS does too, the same input goes to both."""

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

import rclpy

from se23_estimator import Config, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.parameters import values_of
from se23_estimator.files.parameter_files import read_sources, settings_from
from se23_estimator.messages.frame_tree import FrameTree, Link
from se23_estimator.ros.session import ros_session, split_parameters

VALUES = {
    "map_frame": ["world", "a b", "it's", "é", "1.5", "true", "- a", "a: b", "#1", "x " * 60 + "x"],
    "odom_frame": [""],
    "publish_tf": [False],
    "rate": [50, 62.5],
    "gains.k_v": [1e-9],
    "initial.position": [[0.5, 0.0, -0.25], (1.0, 2.0, 3.0), [1, 2, 3]],
}
FILES = [
    "/**: {ros__parameters: {rate: 5}}\n/**: {ros__parameters: {gravity: 9.8}}",
    "/**: {ros__parameters: {rate: 5}}\n---\n/**: {ros__parameters: {gravity: 9.8}}",
    "/**: {ros__parameters: {rate: 5}}\n/a/b/se23_estimator: {ros__parameters: {rate: 6}}",
    "a: {b: {se23_estimator: {ros__parameters: {gains: {k_w: 2, k_a: 1e-3}}}}}",
    "/a: {b/se23_estimator: {ros__parameters: {rate: 5}}}",
    "/**: {se23_estimator: {ros__parameters: {rate: 5}}}",
    "/a/*/se23_estimator: {ros__parameters: {rate: 5}}",
    "/a/**: {ros__parameters: {rate: 5}}",
    "/*/se23_estimator: {ros__parameters: {rate: 5}}",
    "se23_estimator: {ros__parameters: {rate: 5}}",
    "/**: {ros__parameters: {rate: 5}}\nother: {ros__parameters: {rate: 6, x: 1, x: 2}}",
    "/**: {ros__parameters: {key: !!binary AA==, map_frame: !!str 12, publish_tf: Off}}",
]


@pytest.fixture(scope="module")
def agree(loopback):
    def agree(*arguments):
        node = rclpy.create_node(
            "se23_estimator",
            namespace="/a/b",
            cli_args=["--ros-args", *arguments],
            automatically_declare_parameters_from_overrides=True,
        )
        names = filter(node.has_parameter, values_of(Config()))
        theirs = Config().updated({name: node.get_parameter(name).value for name in names})
        node.destroy_node()
        given = read_sources(split_parameters(["--ros-args", *arguments])[1], "/a/b/se23_estimator")
        return settings_from(Config(), given)[0] == theirs

    with ros_session():
        yield agree


@pytest.mark.parametrize(("name", "value"), [(n, v) for n in VALUES for v in VALUES[n]])
def test_a_value_that_launch_dumps_reads_as_in_rcl(agree, tmp_path, name, value):
    (tmp_path / "p.yaml").write_text(yaml.dump({"/**": {"ros__parameters": {name: value}}}))
    assert agree("--params-file", str(tmp_path / "p.yaml"))
    assert agree("-p", f"{name}:={yaml.dump(value)}")


@pytest.mark.parametrize("text", FILES)
def test_a_file_reads_as_in_rcl(agree, tmp_path, text):
    (tmp_path / "p.yaml").write_text(text)
    assert agree("--params-file", str(tmp_path / "p.yaml"))
    assert agree("--params-file", str(tmp_path / "p.yaml"), "--param", "path_length:=7")


@pytest.mark.parametrize(
    "assignment",
    ["map_frame:=world # why", "map_frame:='a # b'", "other:rate:=5", "publish_tf:=False"],
)
def test_a_typed_argument_reads_as_in_rcl(agree, assignment):
    assert agree("-p", assignment)


def buffers():
    pytest.importorskip("tf2_ros", reason="tf2_ros is not installed")
    from se23_estimator.ros.tf2_buffer import Tf2Buffer

    return FrameTree(), Tf2Buffer()


seconds = st.integers(1, 24).map(lambda count: count * 10**9)
# A parent has a lower number than its child, so there are no loops; 0 and 1 are both roots.
links = st.tuples(st.integers(2, 5), st.integers(0, 99), seconds, st.sampled_from([0] * 5 + [1]))


@settings(max_examples=300)
@given(st.lists(links, min_size=4, max_size=40), st.booleans())
def test_the_frame_tree_answers_as_tf2_does(links, forget):
    ours, theirs = buffers()
    for child, seed, stamp_ns, odd in links:
        turn, shift = np.random.default_rng(seed).normal(size=(2, 3)).tolist()
        link = Link(
            stamp_ns, f"f{child // 2 - (odd and seed % 2)}", Pose(rot.exp(turn), tuple(shift))
        )
        for buffer in (ours, theirs):
            buffer.add(f"f{child}", link, static=bool(odd and not seed % 2))
    for buffer in (ours, theirs) if forget else ():
        buffer.forget_moving()
    for target, source in [("f1", "f4"), ("f5", "f3"), ("f4", "f5"), ("f2", "f0"), ("f2", "f4")]:
        for stamp_ns in range(0, 26 * 10**9, 5 * 10**8):
            mine, real = (buffer.at(target, source, stamp_ns) for buffer in (ours, theirs))
            assert (mine is None) == (real is None)
            if mine:
                assert np.allclose(mine[0].apply(np.eye(3)), real[0].apply(np.eye(3)), atol=1e-9)
                assert stamp_ns or mine[1] == real[1]
