import pytest

pytest.importorskip("rosbags", reason="rosbags is not installed")

from se23_estimator import Pose
from se23_estimator.core.health import Health
from se23_estimator.datasets.bag_writer import Messages
from se23_estimator.messages.frames import Frames
from support.flights import OPTICAL, UPSIDE_DOWN


def tree_of(*links, health=None):
    tree, make = Frames(health or Health()), Messages()
    for parent, child, pose, stamp_ns in links:
        tree.add(make.transforms(stamp_ns or 0, parent, {child: pose}), not stamp_ns)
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


def test_a_lookup_before_the_oldest_transform_has_no_answer():
    tree = tree_of(*[("odom", "base", Pose(), 10**9 * t) for t in (1, 2, 13, 14)])
    assert tree.lookup("odom", "base", 2 * 10**9) is None
    assert tree.lookup("odom", "base", 13 * 10**9) == (Pose(), 13 * 10**9)


def test_a_late_transform_takes_its_place_in_the_history():
    steps = [(1, 0.0), (9, 0.0), (5, 4.0)]
    tree = tree_of(*[("odom", "base", Pose(position=(x, 0.0, 0.0)), 10**9 * t) for t, x in steps])
    assert [tree.lookup("odom", "base", 10**9 * t)[0].position[0] for t in (2, 8)] == [1.0, 1.0]


@pytest.mark.parametrize(
    ("link", "words"),
    [
        (("base", "imu", Pose((0.0, 0.0, 0.0, 0.0))), "base -> imu has a quaternion of length 0"),
        (("imu", "/imu", Pose()), "needs two frames"),
        (("", "imu", Pose()), "needs two frames"),
    ],
)
def test_what_is_no_transform_is_refused(link, words):
    health = Health()
    assert tree_of((*link, None), health=health).lookup("base", "imu", 0) is None
    assert words in health.messages["bad_transform"]
