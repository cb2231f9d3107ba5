import pytest

pytest.importorskip("rosbags", reason="rosbags is not installed")

from se23_estimator import InputError, Pose
from se23_estimator.datasets.bag_writer import Messages
from se23_estimator.messages.frame_tree import FrameTree
from support.flights import OPTICAL, UPSIDE_DOWN


def tree_of(*links):
    tree, make = FrameTree(), Messages()
    for parent, child, pose, stamp_ns in links:
        tree.add(make.transforms(stamp_ns or 0, parent, {child: pose}).transforms[0], not stamp_ns)
    return tree


def test_a_lookup_goes_up_one_branch_and_down_another():
    tree = tree_of(("base", "imu", UPSIDE_DOWN, None), ("/base", "camera", OPTICAL, None))
    found, expected = tree.lookup("imu", "camera", 5)[0], UPSIDE_DOWN.inverse() @ OPTICAL
    assert (*found.position, *found.q_xyzw) == pytest.approx((*expected.position, *expected.q_xyzw))


def test_a_moving_frame_is_interpolated_and_never_extrapolated():
    tree = tree_of(*[("odom", "base", Pose(position=(x, 0.0, 0.0)), 100 * x) for x in (1, 2)])
    assert tree.lookup("odom", "base", 125) == (Pose(position=(1.25, 0.0, 0.0)), 125)
    assert tree.lookup("odom", "base", 900) == (Pose(position=(2.0, 0.0, 0.0)), 200)


def test_unconnected_frames_and_loops_give_no_transform():
    tree = tree_of(("a", "b", OPTICAL, None), ("b", "a", OPTICAL, None))
    assert tree.lookup("a", "elsewhere", 0) is None


def test_a_transform_that_is_no_rotation_is_refused():
    with pytest.raises(InputError, match="base -> imu has a quaternion of length 0"):
        tree_of(("base", "imu", Pose((0.0, 0.0, 0.0, 0.0)), None))
