import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import DescribeParameters, GetParameters
from std_srvs.srv import Trigger

from se23_estimator import Config, load_map
from se23_estimator.core.headers import stamp_of
from se23_estimator.core.parameters import values_of
from se23_estimator.datasets.made_features import without_map
from se23_estimator.evaluation.replay import arrivals, samples_of
from support.flights import fly, scene

FLIGHT, FRAMES = scene(3.0)
EVENTS = arrivals(FLIGHT, FRAMES)


@pytest.mark.parametrize("reliable", [True, False])
def test_the_node_gives_the_offline_answer_from_either_kind_of_publisher(bench, reliable):
    node = bench.filter(reliable=reliable)
    node.follow_exactly(EVENTS)
    assert np.allclose(node.position, fly(FLIGHT, FRAMES).estimator.estimate().position, atol=1e-5)
    stamps = [stamp_of(each) for each in node.odometry]
    assert stamps == sorted(set(stamps))
    assert node.reports("imu_samples", 600)
    assert (node.status["level"], node.status["message"]) == (b"\x00", "tracking")
    assert float(node.status["imu_rate_hz"]) == pytest.approx(200.0)
    assert float(node.status["frame_rate_hz"]) == pytest.approx(20.0)
    assert 0.0 < float(node.status["funnel_margin"]) < 1.0
    assert {"inliers", "frame_latency_s", "gyro_bias", "accel_bias"} <= node.status.keys()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_node_exits_cleanly_when_stopped(bench, number):
    process = bench.filter().process
    process.popen.send_signal(number)
    assert process.popen.wait(30) == 0
    assert "Traceback" not in process.log


def test_the_node_imports_neither_rosbags_matplotlib_nor_opencv(loopback):
    code = "import sys, se23_estimator.ros.filter_node; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"rosbags", "matplotlib", "cv2"} & set(modules)


def test_reset_starts_anew_and_initialpose_sets_the_pose(bench):
    poses = bench.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    node, samples = bench.filter(), samples_of(FLIGHT)
    node.follow(arrivals(FLIGHT, FRAMES[:20])[:300])
    assert bench.call(Trigger, "/se23_estimator/reset").success
    node.send(samples[300:320])
    assert node.reports("state", "waiting")
    pose = PoseWithCovarianceStamped()
    pose.header.frame_id, pose.pose.pose.position.x = "odom", 7.0
    poses.publish(pose)
    assert "'odom'" in node.says("bad_initialpose")
    pose.header.frame_id = "map"
    poses.publish(pose)
    node.reports("state", "coasting")
    node.follow(samples[320:330])
    assert node.position == pytest.approx((7.0, 0.0, 0.0), abs=0.05)


def test_the_service_saves_placed_landmarks_and_never_overwrites(bench):
    node = bench.filter()
    assert not bench.call(Trigger, "/se23_estimator/save_map").success
    node.follow(arrivals(FLIGHT, without_map(FRAMES)))
    assert "drift" in node.says("odometry")
    assert node.status["mode"] == "odometry"
    for name in ("landmarks.csv", "landmarks_2.csv"):
        assert bench.call(Trigger, "/se23_estimator/save_map").message.endswith(name)
        assert len(load_map(bench.folder / name)) == 30


def get_parameter(bench, name):
    request = GetParameters.Request(names=[name])
    return bench.call(GetParameters, "/se23_estimator/get_parameters", request).values[0]


def test_frames_that_pile_up_between_two_turns_are_not_shed(bench):
    node = bench.filter("rate:=2.0")
    node.follow_exactly(EVENTS, batch=len(FRAMES))
    assert np.allclose(node.position, fly(FLIGHT, FRAMES).estimator.estimate().position, atol=1e-5)


def test_changes_at_run_time_are_checked_as_a_whole_and_take_effect(bench):
    node = bench.filter()
    for bad, words in (
        ({"gains.k_v": -1.0}, "gains.k_v"),
        ({"ppf.position_start": 0.05}, "ppf.position_final"),
        ({"gains.kv": 1.0}, "did you mean gains.k_v"),
        ({"base_frame": "other"}, "at start-up"),
    ):
        result = node.set({"gains.k_w": 50.0, **bad})
        assert (result.successful, words in result.reason) == (False, True)
    assert get_parameter(bench, "gains.k_w").double_value == 5.0
    good = {"gains.k_v": 1, "ppf.position_start": 0.08, "ppf.position_final": "6e-2"}
    assert node.set(good).successful
    node.follow_exactly(EVENTS)
    assert np.allclose(
        node.position, fly(FLIGHT, FRAMES, good).estimator.estimate().position, atol=1e-5
    )


def test_every_parameter_is_described(bench):
    bench.filter()
    request = DescribeParameters.Request(names=list(values_of(Config())))
    answer = bench.call(DescribeParameters, "/se23_estimator/describe_parameters", request)
    assert [bool(each.description) for each in answer.descriptors] == [True] * len(request.names)


def test_a_file_that_ros_itself_would_refuse_is_read(bench):
    text = "se23_estimator:\r\n  ros__parameters:\r\n    gains.k_w: 3\r\n    gains.k_v: 1e-9\r\n"
    (bench.folder / "p.yaml").write_text(text + "    initial.position: [1, 2.5, 0]\r\n", "utf-16")
    bench.filter("initial.velocity:=[1,0.5,0]", arguments=["--params-file", "p.yaml"])
    assert get_parameter(bench, "gains.k_v").double_value == 1e-9
    assert list(get_parameter(bench, "initial.position").double_array_value) == [1.0, 2.5, 0.0]
    assert list(get_parameter(bench, "initial.velocity").double_array_value) == [1.0, 0.5, 0.0]


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("gains.kw:=3", "did you mean gains.k_w"),
        ("gains.k_a:=-2", "negative"),
        ("map_file:=no.csv", "no.csv"),
    ],
)
def test_a_bad_parameter_stops_the_node_with_one_line(bench, assignment, words):
    process = bench.se23("node", "--ros-args", "-p", assignment)
    assert process.popen.wait(30) == 2
    assert (words in process.log, process.log.count("\n")) == (True, 1)


def test_two_nodes_in_two_namespaces_do_not_disturb_each_other(bench):
    first = bench.filter(namespace="/a")
    second = bench.filter("base_frame:=imu0", namespace="/b")
    moved = [replace(frame, map_points=frame.map_points + 10.0) for frame in FRAMES]
    first.follow_exactly(EVENTS)
    assert not second.odometry
    second.follow_exactly(arrivals(FLIGHT, moved))
    assert np.allclose(second.position - first.position, 10.0, atol=1e-5)
    assert bench.call(Trigger, "/b/se23_estimator/reset").success
    assert second.reports("state", "waiting")
    assert first.status["state"] == "tracking"
