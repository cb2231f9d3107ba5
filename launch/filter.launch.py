"""The filter, and optionally a camera front end and RViz."""

import atexit
import json
import shutil
import tempfile
from pathlib import Path

import yaml
from ament_index_python.packages import get_package_share_directory
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.utilities import make_namespace_absolute, prefix_namespace

from se23_estimator import Config, InputError
from se23_estimator.files.parameter_files import FILTER_NODE, read_sources, settings_from

PACKAGE = "se23_estimator"
CONFIG = Path(get_package_share_directory(PACKAGE)) / "config"

ARGUMENTS = {
    "config": (str(CONFIG / "default.yaml"), "The filter's parameter file."),
    "use_sim_time": ("false", "Take the time from /clock."),
    "imu_topic": ("imu", "sensor_msgs/Imu."),
    "accel_topic": ("imu_accel", "sensor_msgs/Imu, where imu_topic has the gyro alone."),
    "features_topic": ("features", "The feature cloud, sensor_msgs/PointCloud2."),
    "wheel_topic": ("wheel_odometry", "nav_msgs/Odometry, whose twist is the wheels'."),
    "truth_topic": ("ground_truth", "nav_msgs/Odometry for RViz to draw; empty for none."),
    "namespace": ("", "For the nodes and their relative topics."),
    "rviz": ("false", "Start RViz."),
    "stereo": ("false", "Start the stereo front end."),
    "tag_map": ("", "Start the tag front end, with this YAML map."),
    "detections_topic": ("", "apriltag_msgs detections, to take the tags from a running detector."),
    "camera_config": ("", "A parameter file for the nodes se23_stereo and se23_tags."),
    "left_camera": ("cam0", "Where image_raw and camera_info are; the tags' camera too."),
    "right_camera": ("cam1", "The same for the right camera."),
    "image": ("image_raw", "The pictures' topic under each camera; it may end in /compressed."),
    "camera_file": ("", "A Kalibr camchain or ROS camera YAML, where camera_info is missing."),
}
RVIZ_TOPICS = ("path", "markers", "measured_features", "initialpose")


def filter_config(given: dict) -> Config:
    """Return what the filter will be told, by its own file and then by a parent launch file."""
    sources = [Path(given["config"]).expanduser()] if given["config"] else []
    for each in given.get("global_params", []):
        sources.append(f"{each[0]}:={each[1]}" if isinstance(each, tuple) else Path(each))
    namespace = prefix_namespace(given.get("ros_namespace"), given["namespace"] or None)
    name = make_namespace_absolute(prefix_namespace(namespace, FILTER_NODE))
    try:
        return settings_from(Config(), read_sources(sources, name))[0]
    except InputError:
        return Config()  # The filter says what is wrong.


def layout_for(config: Config) -> Path:
    """Return a copy of the layout that has the filter's frames, and lasts as long as the launch."""
    layout = yaml.safe_load((CONFIG / "se23.rviz").read_text())
    scene = layout["Visualization Manager"]
    scene["Global Options"]["Fixed Frame"] = config.map_frame
    followed = config.base_frame if config.publish_tf else config.map_frame
    scene["Views"]["Current"]["Target Frame"] = followed
    folder = Path(tempfile.mkdtemp(prefix="se23-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    (folder / "se23.rviz").write_text(yaml.safe_dump(layout))
    return folder / "se23.rviz"


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations

    def flag(name: str) -> bool:
        if given[name].lower() not in ("true", "false", "1", "0"):
            raise ValueError(f"{name} must be true or false, not {given[name]!r}")
        return given[name].lower() in ("true", "1")

    def parameters(name: str, *assignments: str) -> list[str]:
        # Passed as arguments, since launch only warns of a missing file and goes on without it.
        # They also come first that way, so that a parent's SetParameter goes over our defaults.
        files = ["--params-file", str(Path(given[name]).expanduser())] if given[name] else []
        return files + [word for each in assignments for word in ("-p", each)]

    sim_time = f"use_sim_time:={str(flag('use_sim_time')).lower()}"
    topics = [
        ("imu", given["imu_topic"]),
        ("imu_accel", given["accel_topic"]),
        ("features", given["features_topic"]),
        ("wheel_odometry", given["wheel_topic"]),
    ]
    for camera, name in (("cam0", "left_camera"), ("cam1", "right_camera")):
        topics.append((f"{camera}/image_raw", f"{given[name]}/{given['image']}"))
        topics.append((f"{camera}/camera_info", f"{given[name]}/camera_info"))
    shared = {"namespace": given["namespace"] or None, "output": "screen"}

    def ours(executable: str, arguments: list[str], remappings: list = topics) -> Node:
        return Node(
            package=PACKAGE,
            executable=executable,
            ros_arguments=arguments,
            remappings=remappings,
            **shared,
        )

    def passed(*names: str) -> list[str]:
        texts = (f"{n}:={json.dumps(given[n], ensure_ascii=False)}" for n in names if given[n])
        return [sim_time, *texts]

    if given["detections_topic"] and not given["tag_map"]:
        raise ValueError("detections_topic needs tag_map, the YAML file that lists the tags")
    started = [ours("filter_node", parameters("config", *passed("tag_map")))]
    if flag("stereo"):
        started.append(ours("stereo_node", parameters("camera_config", *passed("camera_file"))))
    if given["tag_map"]:
        own = passed("tag_map", "detections_topic", "camera_file")
        started.append(ours("tag_node", parameters("camera_config", *own)))
    if flag("rviz"):
        started.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=["-d", str(layout_for(filter_config(given)))],
                ros_arguments=["-p", sim_time],
                remappings=[(f"/{topic}", topic) for topic in RVIZ_TOPICS],
                **shared,
            )
        )
    if flag("rviz") and given["truth_topic"]:
        truth = [
            ("ground_truth", given["truth_topic"]),
            ("ground_truth_path", "/ground_truth_path"),
        ]
        started.append(ours("truth_path_node", [], truth))
    return started


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=nodes)])
