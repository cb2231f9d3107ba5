import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from se23_estimator import Config, ImuSample, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.headers import stamp_of
from se23_estimator.evaluation.offline import run_bag
from se23_estimator.evaluation.replay import arrivals
from se23_estimator.messages.common import transform_of, xyz, xyzw
from support.flights import (
    OPTICAL,
    UPSIDE_DOWN,
    fly,
    gimbal_at,
    on_gimbal,
    scene,
    seen_from,
    with_imu_at,
)
from support.rig import cloud_message, transforms

FLIGHT, FRAMES = scene(3.0)
EVENTS = arrivals(FLIGHT, FRAMES)
ODOM_T_MAP = Pose(rot.exp((0.0, 0.0, 1.0)), (3.0, -2.0, 0.0))


def ours(heard):
    return [t for message in heard for t in message.transforms if t.header.frame_id == "map"]


def wheel_odometry(bench, lag_ns=0):
    """Return a hook that publishes odom -> base_link at 50 Hz, as the samples go out."""
    publisher = bench.node.create_publisher(TFMessage, "/tf", 100)

    def publish(event):
        index = int(FLIGHT.stamps_ns.searchsorted(event.stamp_ns - lag_ns))
        if isinstance(event, ImuSample) and index % 4 == 0:
            pose = ODOM_T_MAP @ FLIGHT.truth.pose(index)
            publisher.publish(transforms("odom", {"base_link": pose}, int(FLIGHT.stamps_ns[index])))

    return publish


def test_odometry_and_tf_are_those_of_the_base_wherever_the_sensors_sit(bench):
    flight, frames = with_imu_at(FLIGHT, UPSIDE_DOWN), seen_from(FRAMES, OPTICAL)
    heard = bench.listen(TFMessage, "/tf")
    bench.mount({"camera": UPSIDE_DOWN.inverse() @ OPTICAL}, "imu0")
    node = bench.filter("estimator:=ppf_kalman", mountings={"imu0": UPSIDE_DOWN})
    node.follow(arrivals(flight, frames))
    last = node.odometry[-1]
    assert (last.header.frame_id, last.child_frame_id) == ("map", "base_link")
    assert np.allclose(node.position, FLIGHT.truth.positions[-1], atol=0.03)
    attitude = Rotation.from_quat(xyzw(last.pose.pose.orientation))
    assert (attitude * Rotation.from_quat(FLIGHT.truth.q_xyzw[-1]).inv()).magnitude() < 0.01
    assert np.allclose(
        attitude.apply(xyz(last.twist.twist.linear)), FLIGHT.truth.velocities[-1], atol=0.15
    )
    assert np.allclose(xyz(last.twist.twist.angular), FLIGHT.gyro[-1], atol=0.05)

    offline = fly(flight, frames, estimator="ppf_kalman").recording
    stddevs = np.sqrt(last.pose.covariance.reshape(6, 6).diagonal())
    assert np.allclose(stddevs, offline.columns("sd_px", 6)[-1], rtol=1e-3)
    assert np.linalg.eigvalsh(last.twist.covariance.reshape(6, 6))[0] > 0.0
    bench.wait(lambda: heard and stamp_of(ours(heard)[-1]) == stamp_of(last))
    assert transform_of(ours(heard)[-1]).position == tuple(node.position)


def test_a_missing_transform_is_said_and_the_node_goes_on_once_it_comes(bench):
    node = bench.filter(mountings={})
    node.send(EVENTS[:300])
    assert "--start-offset" in node.says("no_imu_transform")
    assert "'camera'" in node.says("no_features_transform")
    assert not node.odometry
    bench.mount({"imu0": Pose(), "camera": Pose()})
    node.follow(EVENTS[300:], speed=2.0)
    assert node.reports("imu_samples", 600)
    assert np.allclose(node.position, FLIGHT.truth.positions[-1], atol=0.04)


@pytest.mark.parametrize("lag_ns", [0, 100_000_000])
def test_with_an_odom_frame_it_publishes_map_to_odom_also_after_a_loop(bench, lag_ns):
    heard, each = bench.listen(TFMessage, "/tf"), wheel_odometry(bench, lag_ns)
    node = bench.filter("odom_frame:=odom")
    node.follow(EVENTS, speed=2.0, each=each)
    for _ in range(2):
        assert {stamped.child_frame_id for stamped in ours(heard)} == {"odom"}
        difference = transform_of(ours(heard)[-1]) @ ODOM_T_MAP
        assert np.linalg.norm(difference.position) < 0.04
        heard.clear()
        node.follow(EVENTS[:440], speed=2.0, each=each)


def test_odometry_that_is_missing_from_tf_is_said(bench):
    heard = bench.listen(TFMessage, "/tf")
    node = bench.filter("odom_frame:=odom")
    node.follow(EVENTS)
    assert "'odom' to 'base_link'" in node.says("no_odom_transform")
    assert not heard


def test_a_second_parent_of_the_base_is_said(bench):
    each = wheel_odometry(bench)
    node = bench.filter()
    node.follow(EVENTS, each=each)
    assert "set odom_frame" in node.says("two_parents")


def test_tf_can_be_switched_off(bench):
    heard = bench.listen(TFMessage, "/tf")
    bench.filter("publish_tf:=false").follow(EVENTS[:200])
    assert not heard


def test_a_gimbal_loses_no_frame_and_a_run_on_its_recording_gives_the_nodes_poses(bench, bags):
    flight, frames = scene(7.0)
    frames = on_gimbal(frames)
    start_ns, end_ns = flight.stamps_ns[[0, -1]].tolist()
    moves = list(range(start_ns - 3_000_000, end_ns, 20_000_000))
    recorded = [
        (
            "/tf",
            t + 8_000_000,
            lambda m, t=t: m.transforms(t, "base_link", {"camera": gimbal_at(t)}),
        )
        for t in moves
    ]
    publisher = bench.node.create_publisher(TFMessage, "/tf", 100)
    node = bench.filter(mountings={"imu0": Pose()})

    def pan(event):
        while moves and moves[0] + 8_000_000 <= event.stamp_ns:
            stamp_ns = moves.pop(0)
            publisher.publish(transforms("base_link", {"camera": gimbal_at(stamp_ns)}, stamp_ns))

    node.follow_exactly(arrivals(flight, frames), speed=2.0, each=pan)
    assert node.status["message"] == "tracking"
    bag = bags.write(
        bench.folder / "bag", flight, frames, mountings={"imu0": Pose()}, extra=recorded
    )
    assert np.allclose(
        node.position, run_bag(bag, Config()).estimator.estimate().position, atol=1e-5
    )
    assert np.allclose(node.position, flight.truth.positions[-1], atol=0.04)


def test_a_cloud_in_an_unknown_frame_expires_and_map_to_odom_keeps_its_rate(bench):
    heard, each = bench.listen(TFMessage, "/tf"), wheel_odometry(bench)
    node = bench.filter("odom_frame:=odom")
    node.features.publish(cloud_message(FRAMES[0], "nowhere"))
    node.follow(EVENTS, speed=2.0, each=each)
    assert node.reports("dropped.no_features_transform", 1)
    assert node.reports("frames_used", len(FRAMES))
    answered = {stamp_of(message) for message in node.odometry[20:]}
    bench.wait(lambda: answered <= {stamp_of(stamped) for stamped in ours(heard)})


def test_the_real_tf2_buffer_follows_the_flight(bench):
    tf2_ros = pytest.importorskip("tf2_ros", reason="tf2_ros is not installed")
    from rclpy.time import Time

    buffer = tf2_ros.Buffer()
    bench.callback(tf2_ros.TransformListener(buffer, bench.node).unregister)
    bench.filter().follow(EVENTS)
    found = buffer.lookup_transform("map", "camera", Time(nanoseconds=int(FLIGHT.stamps_ns[500])))
    assert np.allclose(transform_of(found).position, FLIGHT.truth.positions[500], atol=0.04)
