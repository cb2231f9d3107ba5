import sys
from pathlib import Path as FilePath

import numpy as np
import pytest
import yaml

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from se23_estimator.core.headers import stamp_of
from se23_estimator.evaluation.replay import arrivals
from se23_estimator.messages import cdr
from se23_estimator.messages.common import xyz, xyzw
from support.flights import OPTICAL, scene, seen_from

FLIGHT, FRAMES = scene(3.0)
EVENTS = arrivals(FLIGHT, FRAMES)


def by_name(message):
    return {marker.ns: marker for marker in message.markers}


def test_the_path_is_bounded_and_markers_show_the_landmarks_and_the_funnel(bench):
    paths, markers = bench.listen(Path, "/path"), bench.listen(MarkerArray, "/markers")
    bench.filter("path_length:=10").follow(EVENTS)
    paths.clear()
    markers.clear()
    bench.wait(lambda: paths and markers)
    assert (len(paths[-1].poses), paths[-1].header.frame_id) == (10, "map")
    steps = np.diff([stamp_of(pose) for pose in paths[-1].poses[:-1]])
    assert (steps >= 10**8).all()
    shown = by_name(markers[-1])
    assert len(shown["landmarks"].points) == 30
    assert shown["funnel"].scale.x == pytest.approx(0.2, abs=0.01)
    assert 0.1 < shown["covariance_30_sigma"].scale.x < 1.0
    assert shown["state"].text.startswith("tracking\nfunnel:0.10m,20deg\nbound:0.")


def test_the_box_and_the_path_move_with_the_vehicle_and_need_no_transform(bench):
    paths, markers = bench.listen(Path, "/path"), bench.listen(MarkerArray, "/markers")
    clouds = bench.listen(PointCloud2, "/measured_features")
    node = bench.filter(mountings={"imu0": FLIGHT.base_T_imu, "camera": OPTICAL})
    node.follow(arrivals(FLIGHT, seen_from(FRAMES, OPTICAL)), speed=1.0)
    positions = {stamp_of(each): xyz(each.pose.pose.position) for each in node.odometry}
    assert min(len(paths), len(markers), len(clouds)) > 15
    for shown in map(by_name, markers):
        place = positions[stamp_of(shown["vehicle"])]
        assert xyz(shown["vehicle"].pose.position) == xyz(shown["funnel"].pose.position) == place
        assert xyz(shown["bound"].pose.position) == place
    radii = np.linalg.norm([xyz(point) for point in shown["bound"].points], axis=1)
    assert f"bound:{radii.min():.2f}m" in shown["state"].text
    assert np.ptp(radii) < 1e-9
    assert radii[0] > 0.5 * shown["vehicle"].scale.x or shown["vehicle"].color.a < 0.5
    assert all(xyz(path.poses[-1].pose.position) == positions[stamp_of(path)] for path in paths)
    assert {each.header.frame_id for each in [*paths, *clouds, *markers[-1].markers]} == {"map"}
    points = np.frombuffer(clouds[-1].data, np.float32).reshape(-1, 3)
    assert np.abs(points - FRAMES[0].map_points).max() < 0.3


@pytest.mark.long
def test_the_end_of_the_input_is_said_once_and_a_pose_is_still_answered(bench):
    poses = bench.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    markers, node = bench.listen(MarkerArray, "/markers"), bench.filter()
    node.follow(EVENTS)
    for publisher in (node.imu, node.features):
        bench.node.destroy_publisher(publisher)
    assert "the input has ended" in node.says("imu_silent")
    bench.spin(6.0)
    assert by_name(markers[-1])["state"].text.startswith("input\nended")
    assert (node.process.log.count("ended"), "WARN" in node.process.log) == (1, False)
    pose = PoseWithCovarianceStamped()
    pose.header.frame_id, pose.pose.pose.position.x = "map", 7.0
    poses.publish(pose)
    bench.wait(lambda: by_name(markers[-1])["vehicle"].pose.position.x == 7.0 == node.position[0])
    bench.wait(lambda: "went to the given pose at (7.00, 0.00, 0.00)" in node.process.log)


def test_an_input_that_fails_beside_a_live_one_is_a_warning(bench):
    flight, frames = scene(5.0)
    node = bench.filter()
    node.follow(arrivals(flight, frames[:5]), speed=1.0)
    lines = bench.wait(lambda: [x for x in node.process.log.splitlines() if "/features" in x])
    assert "WARN" in lines[-1]


@pytest.mark.parametrize("topic", ["/ground_truth", "/a/ground_truth"])
def test_the_true_path_is_drawn_from_inside_a_namespace_or_outside(bench, topic):
    truth, paths = (
        bench.node.create_publisher(Odometry, topic, 1),
        bench.listen(Path, "/a/ground_truth_path"),
    )
    code = "import sys, se23_estimator.cli as cli; sys.exit(cli.truth_path_node())"
    bench.spawn(sys.executable, "-c", code, "--ros-args", "-r", "__ns:=/a")
    message = Odometry()
    message.header.frame_id, message.pose.pose.position.y = "map", 2.0
    bench.wait(lambda: truth.publish(message) or paths)
    assert (paths[0].header.frame_id, xyz(paths[0].poses[0].pose.position)) == ("map", (0, 2, 0))


@pytest.mark.parametrize("frame", ["m" * length for length in range(9)])
def test_path_bytes_are_what_rclpy_reads(frame):
    poses = [cdr.path_pose(10**9 + i, frame, (i, 1, 2, 3, 4, 5, 6)) for i in range(3)]
    path = deserialize_message(cdr.write_path(5, frame, poses), Path)
    assert (stamp_of(path), path.header.frame_id) == (5, frame)
    read = [
        (stamp_of(p), p.header.frame_id, *xyz(p.pose.position), *xyzw(p.pose.orientation))
        for p in path.poses
    ]
    assert read == [(10**9 + i, frame, i, 1, 2, 3, 4, 5, 6) for i in range(3)]


def test_the_layout_shows_only_topics_that_the_package_publishes(bench):
    layout = yaml.safe_load((FilePath(__file__).parents[2] / "config/se23.rviz").read_text())
    displays = layout["Visualization Manager"]["Displays"]
    topics = {each["Topic"]["Value"] for each in displays if "Topic" in each}
    bench.filter()
    assert {t for t in topics if not bench.node.count_publishers(t)} == {"/ground_truth_path"}
