import numpy as np
import pytest

from scenes import poses
from se23_estimator import Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.evaluation.replay import replay
from support.flights import OPTICAL, lively_flight

FLIGHT = lively_flight(4.0)
WORLD = Pose(rot.exp((0.0, 0.0, 1.0)), (3.0, 0.0, 0.0))


def messages(kind, topic="/mocap", frame="map", child="", mount=None, parent=None):
    def builder(each):
        pose = (parent or Pose()).inverse() @ each.map_T_sensor

        def build(make):
            odometry = make.odometry(each.stamp_ns, (frame, child), pose, None)
            own = odometry.pose.pose if kind == "PoseStamped" else odometry.pose
            is_odometry = kind == "Odometry"
            return (
                odometry if is_odometry else make.new(f"geometry_msgs/{kind}", odometry.header, own)
            )

        return build

    return [(topic, e.stamp_ns, builder(e)) for e in poses.measured(FLIGHT, mount=mount or Pose())]


def write(bags, tmp_path, extra):
    mountings = {"imu0": Pose(), "marker": OPTICAL}
    return bags.write(tmp_path / "bag", FLIGHT, [], mountings=mountings, extra=extra)


@pytest.mark.parametrize(
    ("extra", "more"),
    [
        (messages("PoseStamped") + messages("PoseStamped", "/goal_pose"), ()),
        (messages("PoseWithCovarianceStamped"), ()),
        (messages("Odometry", child="marker", mount=OPTICAL), ()),
        (messages("PoseStamped", mount=OPTICAL), ("-p", "poses.child_frame:=marker")),
        (messages("PoseStamped") + messages("Odometry", "/slam"), ("--pose-topic", "mocap")),
    ],
)
def test_a_run_takes_a_bags_poses_of_any_type(se23, bags, tmp_path, extra, more):
    status, _, errors = se23(
        "run", write(bags, tmp_path, extra), "--out", tmp_path / "out", "--no-report", *more
    )
    summary = bags.summary(tmp_path / "out")
    if "--pose-topic" in more:
        unused, _, errors = errors.partition("\n")
        assert "not fused: /slam (type pose)" in unused
    assert (status, errors, summary["topics"]["pose"], summary["aligned"]) == (
        0,
        "",
        "/mocap",
        False,
    )
    assert summary["errors_whole_flight"]["position_m"] < 0.02


def test_poses_in_another_frame_need_a_static_transform(se23, refusal, bags, tmp_path):
    extra = messages("PoseStamped", frame="world", parent=WORLD)
    line = refusal("run", write(bags, tmp_path, extra), "--out", tmp_path / "out")
    assert "set map_frame to that" in line
    extra.append(
        ("/tf_static", extra[0][1], lambda make: make.transforms(0, "map", {"world": WORLD}))
    )
    assert se23("run", write(bags, tmp_path / "linked", extra), "--out", tmp_path / "out")[0] == 0
    assert bags.summary(tmp_path / "out")["errors_whole_flight"]["position_m"] < 0.02
    assert "Measured poses fixed" in (tmp_path / "out/report.html").read_text()


def test_two_topics_of_poses_ask_for_a_choice(refusal, bags, tmp_path):
    bag = write(bags, tmp_path, messages("PoseStamped") + messages("Odometry", "/slam"))
    assert "choose with --pose-topic" in refusal("run", bag, "--out", tmp_path / "out")


def test_real_motion_capture_at_10_hz_gives_the_poses_that_were_left_out(data, bags):
    assert poses.left_out_error(data / "tumvi/room1", "ppf", 40.0)[0] < 0.01


@pytest.mark.long
def test_a_real_gps_gives_the_heading_and_holds_the_path(data, bags):
    events, fixes = poses.husky_with_gps(data / "bags/husky.bag", 3.0)
    estimator = Estimator(base_T_imu=poses.HUSKY_IMU)
    apart, degrees = poses.against_fixes(replay(estimator, events).trajectory, fixes)
    assert (apart < 0.8, degrees < 10.0) == (True, True)
    assert not {"wheel_scale", "gyro_matrix_differs"} & estimator.health.messages.keys()
    assert np.isfinite(estimator.status().position_bound)
