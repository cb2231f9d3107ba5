import signal
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, PointCloud2

from se23_estimator import FeatureFrame, Pose
from se23_estimator.core.headers import stamp_of
from se23_estimator.core.health import Health
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.evaluation.replay import arrivals, samples_of
from se23_estimator.ros.inbox import Inbox
from support.flights import first_points, fly, scene, without_samples
from support.rig import Filter, cloud_message, imu_message

FLIGHT, FRAMES = scene(3.0)
EVENTS = arrivals(FLIGHT, FRAMES)


def test_a_silent_topic_is_named_once_without_a_publisher_and_once_with_one(bench):
    process = bench.se23("node")
    bench.wait(lambda: process.log.count("nothing publishes it") == 2)
    bench.mount({"imu0": Pose()})
    node = Filter(bench, process, "", reliable=True)
    bench.wait(lambda: process.log.count("check its publisher") == 2)
    assert "/imu" in node.says("imu_silent")
    assert "/features" in node.says("features_silent")
    node.send(samples_of(FLIGHT)[:100])
    bench.wait(lambda: "warning.imu_silent" not in node.status)
    assert "warning.features_silent" in node.status
    assert process.log.count("/features") == 2


@pytest.mark.parametrize("clock", ["absent", "40 Hz", "paused"])
def test_every_sample_is_answered_whatever_the_clock_does(bench, clock):
    publisher, tick = bench.node.create_publisher(Clock, "/clock", 10), Clock()
    node = bench.filter("use_sim_time:=true")
    node.send(EVENTS[:2])
    node.reports("frames_used", 1)
    for index, sample in enumerate(samples_of(FLIGHT)[1:61]):
        if (clock == "40 Hz" and index % 5 == 0) or (clock == "paused" and index == 0):
            tick.clock.sec, tick.clock.nanosec = divmod(sample.stamp_ns, 10**9)
            publisher.publish(tick)
        node.follow([sample])
    assert [stamp_of(each) for each in node.odometry[-60:]] == list(FLIGHT.stamps_ns[1:61])
    assert np.isfinite(node.position).all()
    assert bool(publisher.get_subscription_count())


def test_a_looping_bag_restarts_the_node_and_a_stray_stamp_does_not(bench):
    node = bench.filter()
    node.follow([*EVENTS[:400], EVENTS[5], EVENTS[399], *EVENTS[400:]])
    assert node.reports("dropped.imu_out_of_order", 2)
    assert node.status["restarts"] == "0"
    node.follow(EVENTS[:440])
    assert node.reports("restarts", 1)
    assert "time jumped" in node.process.log
    assert np.allclose(node.position, FLIGHT.truth.positions[399], atol=0.04)


def test_nan_broken_clouds_and_float32_utm_are_dropped_or_said(bench):
    flight, frames = scene(2.0)
    flight.accel[300, 0], frames[30].points[3, 1] = np.nan, np.inf
    node = bench.filter()
    node.follow(arrivals(flight, frames))
    short, narrow = cloud_message(frames[-1]), cloud_message(frames[-1])
    short.width += 1
    for field in narrow.fields[4:]:
        field.datatype = 7
    narrow.data = np.full(len(narrow.data) // 4, 5.4e6, np.float32).tobytes()
    node.features.publish(short)
    node.features.publish(narrow)
    assert "do not add up" in node.says("bad_cloud")
    assert "float64" in node.says("float32_map")
    assert (node.status["dropped.invalid_imu"], node.status["dropped.invalid_point"]) == ("1", "1")
    assert np.isfinite([each.pose.covariance for each in node.odometry]).all()


def test_wrong_units_are_said_one_at_a_time_with_their_cure(bench):
    node = bench.filter()
    node.follow(
        arrivals(replace(FLIGHT, gyro=np.degrees(FLIGHT.gyro), accel=FLIGHT.accel / 9.81), FRAMES)
    )
    assert "imu.gyro_scale" in node.says("gyro_units")
    assert "warning.accel_units" not in node.status


def test_a_spike_and_a_gap_are_said_and_survived(bench):
    flight, frames = scene(4.0)
    flight.accel[500:503] += 200.0
    node = bench.filter()
    # In real time: a node that falls behind fuses the frames around the spike late, or sheds them.
    node.follow(arrivals(without_samples(flight, 420, 480), frames), speed=1.0)
    assert "no IMU sample for 0.305 s" in node.says("imu_gap")
    assert np.allclose(node.position, flight.truth.positions[-1], atol=0.05)


def test_stamps_on_another_clock_or_zero_are_said(bench):
    node = bench.filter()
    frames = [replace(frame, stamp_ns=frame.stamp_ns - 37 * 10**9) for frame in FRAMES]
    node.send(samples_of(FLIGHT)[:10])
    node.reports("imu_samples", 10)
    node.publish(frames[0])
    node.publish(replace(FRAMES[0], stamp_ns=0))
    assert "37.045 s behind" in node.says("frame_too_late")
    assert "are zero" in node.says("frame_zero_stamp")


def test_too_few_points_degrade_the_status_and_the_covariance_grows(bench):
    node = bench.filter()
    node.follow(arrivals(FLIGHT, FRAMES[:15] + [first_points(frame, 2) for frame in FRAMES[15:]]))
    assert "three" in node.says("too_few_points")
    assert node.reports("state", "coasting")
    late = [each for each in node.odometry if stamp_of(each) > FRAMES[15].stamp_ns]
    first, last = (sum(each.pose.covariance[:15:7]) for each in (late[0], late[-1]))
    assert last > 1.3 * first


def test_a_1_khz_imu_loses_no_sample(bench):
    flight = simulated_flight(3.0, rate=1000.0)
    node = bench.filter()
    node.follow(arrivals(flight, uniform_frames(flight)), speed=1.0)
    assert node.reports("imu_samples", 3000)
    assert np.allclose(node.position, flight.truth.positions[-1], atol=0.04)


def test_a_flood_of_clouds_is_shed_and_said_while_the_imu_gets_through(bench):
    heavy = list(uniform_frames(FLIGHT, 200.0, count=3000))
    for frame in heavy:
        frame.points[:1000] = frame.points[:1000][::-1].copy()
    node = bench.filter()
    messages = [
        (node.features, cloud_message(e))
        if isinstance(e, FeatureFrame)
        else (node.imu, imu_message(e))
        for e in arrivals(FLIGHT, heavy)
    ]
    for publisher, message in messages:
        publisher.publish(message)
        bench.spin(0.001)
    assert node.reports("imu_samples", 600)
    assert "shedding" in node.says("frame_overload")
    assert np.allclose(node.position, FLIGHT.truth.positions[-1], atol=0.1)


def test_frames_that_wait_after_a_slow_tick_are_not_charged_for_the_other_inputs(bench):
    def work(seconds):
        until = time.thread_time() + seconds
        while time.thread_time() < until:
            pass

    def add_cloud(cloud):
        work(0.0 if fused else 0.06)
        fused.append(stamp_of(cloud))

    fused, health, nothing = [], Health(), lambda: None
    intake = SimpleNamespace(add_cloud=add_cloud, has_pending_frames=nothing, accel_apart=False)
    intake.add_imu, intake.retry = nothing, lambda: work(0.002)
    inbox = Inbox(bench.node, intake, health, [])
    publisher = bench.node.create_publisher(PointCloud2, "features", 10)
    bench.wait(publisher.get_subscription_count)
    for frame in FRAMES[:40]:
        publisher.publish(cloud_message(frame))
        for _ in range(10):
            inbox.drain()
    assert not health.drops
    assert fused == [frame.stamp_ns for frame in FRAMES[:40]]


def test_a_flood_of_samples_is_shed_and_said(bench):
    # A slow timer lets the queue overflow on any computer, however fast.
    node = bench.filter("rate:=1")
    samples = samples_of(simulated_flight(1.0, rate=20_000.0))
    for data in [serialize_message(imu_message(sample)) for sample in samples]:
        node.imu.publish(data)
    bench.wait(lambda: "dropped.imu_lost" in node.status or "warning.imu_overload" in node.status)
    bench.wait(lambda: "shedding" in node.process.log)
    assert node.process.stop() == 0


def test_large_clouds_from_a_reliable_publisher_all_arrive(bench):
    node = bench.filter("features.history:=10")
    frames = list(uniform_frames(FLIGHT, 4.0, count=30_000))
    node.follow(arrivals(FLIGHT, frames), speed=1.0)
    assert node.reports("frames_used", len(frames))
    assert "dropped.frame_repeated" not in node.status


def test_large_clouds_that_best_effort_loses_are_counted(bench):
    node = bench.filter(reliable=False)
    small = serialize_message(cloud_message(FRAMES[0]))
    large = serialize_message(cloud_message(next(uniform_frames(FLIGHT, count=100_000))))
    node.publish(samples_of(FLIGHT)[0])
    node.features.publish(small)
    node.reports("frames", 1)
    node.process.popen.send_signal(signal.SIGSTOP)
    for _ in range(10):
        node.features.publish(large)
    node.process.popen.send_signal(signal.SIGCONT)
    bench.spin(0.5)
    node.features.publish(small)
    assert "losing frames" in node.says("frame_lost")
    bench.wait(lambda: int(node.status["frames"]) + int(node.status["dropped.frame_lost"]) == 12)


def test_a_gyro_and_an_accelerometer_on_two_topics_are_joined(bench):
    accel = bench.node.create_publisher(Imu, "/imu_accel", 1000)
    node = bench.filter()
    bench.wait(accel.get_subscription_count)
    halves = arrivals(replace(FLIGHT, accel=0.0 * FLIGHT.accel), FRAMES)
    others = {each.stamp_ns: each for each in samples_of(replace(FLIGHT, gyro=0.0 * FLIGHT.gyro))}

    def send_the_other(event):
        if not isinstance(event, FeatureFrame):
            accel.publish(imu_message(others[event.stamp_ns]))

    node.follow_exactly(halves, each=send_the_other)
    assert np.allclose(node.position, fly(FLIGHT, FRAMES).estimator.estimate().position, atol=1e-5)


def test_the_diagnostics_are_stamped_by_a_clock_that_wakes_nobody(bench):
    publisher, tick = bench.node.create_publisher(Clock, "/clock", 10), Clock()
    heard = bench.listen(DiagnosticArray, "/diagnostics")
    bench.filter("use_sim_time:=true")
    tick.clock.sec = 77
    bench.wait(lambda: publisher.publish(tick) or stamp_of(heard[-1]) == 77 * 10**9)
    assert stamp_of(heard[0]) == 0
