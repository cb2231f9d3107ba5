"""The launch files and the bags, with upstream's launch, ros2cli and rosbag2."""

import re
import signal
import sys
from functools import partial

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")
# The project's own launch/ folder imports as an empty package, so ask for something inside.
pytest.importorskip("launch.actions", reason="launch is not installed")
pytest.importorskip("ros2launch", reason="ros2launch is not installed")

from ament_index_python.packages import get_packages_with_prefixes
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rcl_interfaces.srv import GetParameters

from se23_estimator.core.headers import stamp_of
from se23_estimator.datasets.bag_reader import Bag
from se23_estimator.messages.common import xyz
from support import robots
from support.flights import fly, scene
from support.manual import blocks, commands, launch_lines

PARENT = """
from launch import LaunchDescription
from launch.actions import GroupAction, IncludeLaunchDescription
from launch.substitutions import PathJoinSubstitution
from launch_ros.actions import Node, PushRosNamespace, SetParameter, SetParametersFromFile
from launch_ros.descriptions import Parameter
from launch_ros.substitutions import FindPackageShare

def generate_launch_description():
    ours = PathJoinSubstitution([FindPackageShare("se23_estimator"), "launch", "filter.launch.py"])
    arguments = {"imu_topic": "/imu", "features_topic": "/features"}
    return LaunchDescription([
        GroupAction([
            PushRosNamespace("robot"),
            SetParameter("use_sim_time", True),
            SetParameter("robot_name", "scout"),
            SetParameter("initial.velocity", [0.0, 0.5, 0.0]),
            SetParametersFromFile("shared.yaml"),
            IncludeLaunchDescription(ours, launch_arguments=arguments.items()),
        ]),
        Node(
            package="se23_estimator",
            executable="filter_node",
            namespace="direct",
            parameters=[
                {"initial.position": [0.5, 0.0, 0.25], "publish_tf": False, "key": b"\\0"},
                Parameter("map_frame", "world"),
                Parameter("initial.velocity", [1.0, 2.0, 3.0]),
            ],
        ),
    ])
"""
CAMCHAIN = """
cam0:
  camera_model: pinhole
  intrinsics: [458.0, 458.0, 376.0, 240.0]
  distortion_model: radtan
  distortion_coeffs: [-0.2, 0.05, 0.0, 0.0]
  resolution: [752, 480]
"""
SHARED = """
/**:
  ros__parameters: {map_frame: hall, wheel_separation: 0.4}
/robot/amcl:
  ros__parameters: {rate: 7}
"""


@pytest.fixture
def ros2(bench):
    main = "import sys, ros2cli.cli; sys.exit(ros2cli.cli.main())"
    return lambda *words: bench.spawn(sys.executable, "-c", main, *words)


@pytest.fixture
def ros2_launch(ros2):
    if "se23_estimator" not in get_packages_with_prefixes():
        pytest.skip("the package is not in the ament index: build it with colcon and source that")
    return lambda *words: ros2("launch", "-n", *words)


@pytest.fixture
def ros2_bag(ros2):
    pytest.importorskip("ros2bag", reason="rosbag2 is not installed")
    return lambda *words: ros2("bag", *words)


def test_replay_launch_plays_a_bag_into_the_filter(bench, bags, ros2_launch):
    flight, frames = scene(3.0)
    bag = bags.write(bench.folder / "bag", flight, frames, imu="/sensors/imu")
    odometry, truth = (
        bench.listen(Odometry, "/a/odometry"),
        bench.listen(PathMessage, "/ground_truth_path"),
    )
    arguments = [f"bag:={bag}", "rviz:=false", "namespace:=a", "imu_topic:=/sensors/imu"]
    launch = ros2_launch("se23_estimator", "replay.launch.py", *arguments)
    bench.wait(lambda: truth and odometry and stamp_of(odometry[-1]) == flight.stamps_ns[-1])
    assert np.isclose(odometry[-1].pose.pose.position.x, flight.truth.positions[-1, 0], atol=0.04)
    assert launch.stop() == 0
    assert "has died" not in launch.log


def test_filter_launch_starts_the_front_ends(bench, ros2_launch):
    from support.cameras import tagged_dataset

    *_, tag_map = tagged_dataset(bench.folder / "room", 0.1)
    arguments = [
        "stereo:=true",
        f"tag_map:={tag_map}",
        "left_camera:=/left",
        "features_topic:=/points",
    ]
    launch = ros2_launch("se23_estimator", "filter.launch.py", *arguments)
    bench.wait(lambda: {"/se23_estimator", "/se23_stereo", "/se23_tags"} <= bench.statuses.keys())
    assert bench.node.count_subscribers("/left/image_raw") == 2
    assert bench.node.count_publishers("/points") == 2
    # While an input changes over to reliable, it has two subscriptions.
    bench.wait(lambda: bench.node.count_subscribers("/points") == 1)
    assert launch.stop() == 0


def test_filter_launch_finds_tags_and_tracks_by_one_node_for_each_camera(bench, ros2_launch):
    from support.cameras import tagged_dataset

    *_, tag_map = tagged_dataset(bench.folder / "room", 0.1)
    arguments = "mono:=true", f"tag_map:={tag_map}", "left_camera:=/front,/rear"
    launch = ros2_launch("se23_estimator", "filter.launch.py", *arguments)
    bench.wait(lambda: {"/se23_estimator", "/se23_mono", "/se23_mono_2"} <= bench.statuses.keys())
    assert "/se23_tags" not in bench.statuses
    bench.wait(lambda: bench.node.count_subscribers("/rear/image_raw") == 1)
    request = GetParameters.Request(names=["tag_map"])
    (value,) = bench.call(GetParameters, "/se23_mono_2/get_parameters", request).values
    assert value.string_value == str(tag_map)
    assert launch.stop() == 0


def test_filter_launch_takes_wheels_and_detections_or_compressed_pictures(bench, ros2_launch):
    from support.cameras import tagged_dataset

    *_, tag_map = tagged_dataset(bench.folder / "room", 0.1)
    (bench.folder / "camchain.yaml").write_text(CAMCHAIN)
    for namespace, heard, more in (
        ("a", "/found", ["detections_topic:=/found"]),
        ("b", "/b/cam0/raw/compressed", ["image:=raw/compressed", "camera_file:=camchain.yaml"]),
    ):
        shared = f"namespace:={namespace}", f"tag_map:={tag_map}", "wheel_topic:=odom"
        launch = ros2_launch("se23_estimator", "filter.launch.py", *shared, *more)
        for topic in (heard, f"/{namespace}/odom"):
            bench.wait(partial(bench.node.count_subscribers, topic))
        assert launch.stop() == 0
        assert "has died" not in launch.log


def test_filter_launch_takes_a_list_of_cameras_poses_a_size_and_nav2s_tf(bench, ros2_launch):
    (bench.folder / "tags.yaml").write_text(
        "tags: [{id: 0, position: [0, 0, 0], rpy_degrees: [0, 0, 0]}]"
    )
    (bench.folder / "cameras.yaml").write_text("/**/se23_tags: {ros__parameters: {min_side: 15}}")
    bench.node.create_publisher(Odometry, "/mocap", 1)
    for namespace, heard, cameras in (
        ("a", ("/front/image_raw", "/a/rear/image_raw"), "left_camera:=/front,rear"),
        ("b", ("/one", "/two", "/b/tf", "/b/tf_static", "/mocap"), "detections_topic:=/one,/two"),
    ):
        arguments = (
            f"namespace:={namespace}",
            "tag_map:=tags.yaml",
            "tag_size:=0.2",
            "pose_topic:=/mocap",
        )
        more = "config:=wheeled", "camera_config:=cameras.yaml", "namespace_tf:=true"
        more += ("odometry_topic:=/mavros/odometry/out",)
        launch = ros2_launch("se23_estimator", "filter.launch.py", *arguments, *more, cameras)
        for topic in heard:
            bench.wait(partial(bench.node.count_subscribers, topic))
        bench.wait(partial(bench.node.count_publishers, "/mavros/odometry/out"))
        request = GetParameters.Request(names=["min_side", "tag_size"])
        values = bench.call(
            GetParameters, f"/{namespace}/se23_tags_2/get_parameters", request
        ).values
        assert [each.double_value for each in values] == [15.0, 0.2]
        assert launch.stop() == 0
        assert "has died" not in launch.log


def test_a_parent_launch_file_gives_its_namespace_and_parameters(
    bench, bags, ros2_launch, ros2_bag
):
    def value(namespace, name):
        request = GetParameters.Request(names=[name])
        service = f"/{namespace}/se23_estimator/get_parameters"
        return bench.call(GetParameters, service, request).values[0]

    flight, frames = scene(3.0)
    (bench.folder / "parent.launch.py").write_text(PARENT)
    (bench.folder / "shared.yaml").write_text(SHARED)
    odometry, launch = bench.listen(Odometry, "/robot/odometry"), ros2_launch("parent.launch.py")
    assert value("robot", "use_sim_time").bool_value
    assert value("robot", "rate").double_value == 200.0
    assert list(value("robot", "initial.velocity").double_array_value) == [0.0, 0.5, 0.0]
    assert value("direct", "map_frame").string_value == "world"
    assert list(value("direct", "initial.position").double_array_value) == [0.5, 0.0, 0.25]
    assert list(value("direct", "initial.velocity").double_array_value) == [1.0, 2.0, 3.0]

    ros2_bag("play", bags.write(bench.folder / "bag", flight, frames), "--delay", 3, "--clock")
    bench.wait(lambda: "the input has ended" in launch.log)
    assert bench.statuses["/robot/se23_estimator"]["imu_samples"] == "600"
    assert odometry[-1].header.frame_id == "hall"
    expected = fly(flight, frames).estimator.estimate().position
    assert np.allclose(xyz(odometry[-1].pose.pose.position), expected, atol=1e-5)
    assert launch.log.count("'robot_name', 'wheel_separation'") == 1
    assert "WARN" not in launch.log


@pytest.mark.parametrize(
    "options",
    [
        "-s mcap --storage-preset-profile zstd_fast --max-bag-duration 1",
        "-s mcap --storage-preset-profile fastwrite",
        "-s sqlite3 --compression-mode message --compression-format zstd",
        "-s sqlite3 --compression-mode file --compression-format zstd --max-bag-duration 1",
        "-s sqlite3 --storage-preset-profile resilient",
    ],
)
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_what_the_real_recorder_leaves_behind_opens(bench, bags, ros2_bag, options, stop):
    source = bags.write(bench.folder / "source", *scene(2.5))
    recorder = ros2_bag("record", "-o", "drive", *options.split(), "--topics", "/imu", "/features")
    bench.wait(lambda: "Recording" in recorder.log)
    assert ros2_bag("play", source, "--delay", 2).popen.wait(60) == 0
    recorder.popen.send_signal(stop)
    recorder.popen.wait(60)
    with Bag(source) as played, Bag(bench.folder / "drive") as recorded:
        sent, kept = ([data for *_, data in bag.read(["/imu"])] for bag in (played, recorded))
        assert recorded.damage == [] or stop == signal.SIGKILL
    # A busy recorder misses samples itself. A closed bag's count is checked against its metadata.
    assert kept == [data for data in sent if data in set(kept)]
    assert len(kept) >= len(sent) // 2


def test_filter_launch_takes_a_list_of_parameter_files_with_sources(bench, ros2_launch):
    (bench.folder / "robot.yaml").write_text(
        "/**: {ros__parameters: {publish_odom_tf: true,"
        " sources: {lidar: {type: odometry, topic: kiss/odometry}}}}"
    )
    ros2_launch("se23_estimator", "filter.launch.py", "config:=wheeled,robot.yaml", "namespace:=a")
    bench.wait(lambda: bench.statuses.get("/a/se23_estimator", {}).get("sources.lidar.state"))
    request = GetParameters.Request(names=["estimator", "sources.lidar.topic"])
    values = bench.call(GetParameters, "/a/se23_estimator/get_parameters", request).values
    assert [each.string_value for each in values] == ["ppf_kalman", "kiss/odometry"]
    bench.wait(lambda: bench.node.count_publishers("/a/odometry/local"))


@pytest.mark.long
@pytest.mark.parametrize("words", launch_lines(), ids=" ".join)
def test_the_manuals_launch_lines_start_the_filter(bench, bags, ros2_launch, words):
    if "rviz:=true" in words and "rviz2" not in get_packages_with_prefixes():
        pytest.skip("rviz2 is not installed")
    for folder in (bench.folder, bench.folder / "room"):
        folder.mkdir(exist_ok=True)
        (folder / "tags.yaml").write_text(blocks("cameras.md", "yaml")[0])
        for name in ("robot.yaml", "calibration.yaml"):
            (folder / name).write_text(blocks("sources.md", "yaml")[0])
    for name in ("v1_02", "images"):
        bags.write(bench.folder / name, *scene(0.5))
    launch = ros2_launch("se23_estimator", *words)
    bench.wait(lambda: "/se23_estimator" in bench.statuses)
    started = re.findall(r"(filter|mono|stereo|tag)_node-\d+\]: process started", launch.log)
    bench.wait(lambda: len(bench.statuses) == len(started))
    if words[0] == "replay.launch.py":
        bench.wait(lambda: bench.statuses["/se23_estimator"]["imu_samples"] != "0")
    assert launch.stop() == 0
    # rosbag2's own player dies of a signal that comes while it is exiting.
    assert all("cmd 'ros2 bag" in line for line in launch.log.splitlines() if "has died" in line)


@pytest.mark.long
def test_the_manuals_rover_is_launched_with_its_urdf(bench, bags, ros2_launch):
    if "robot_state_publisher" not in get_packages_with_prefixes():
        pytest.skip("robot_state_publisher is not installed")
    (bench.folder / "rover.urdf").write_text(blocks("your-robot.md", "xml")[0])
    (bench.folder / "rover.launch.py").write_text(blocks("your-robot.md", "python")[0])
    robots.write(bags, bench.folder / "drive", robots.outdoor_topics())
    assert bench.se23(*commands("your-robot.md", "se23")[0][1:]).popen.wait(30) == 0
    live = robots.write(bags, bench.folder / "live", robots.outdoor_topics(), mountings={})
    ros2_launch(*commands("your-robot.md", "ros2", "launch")[0][2:])
    bench.wait(lambda: "/se23_estimator" in bench.statuses)
    bench.se23("play", live)
    bench.wait(lambda: bench.statuses["/se23_estimator"]["trusted"] == "True")
