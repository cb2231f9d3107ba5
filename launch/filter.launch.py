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
from se23_estimator.files.parameter_files import (
    FILTER_NODE,
    listed_files,
    read_sources,
    settings_from,
)

PACKAGE, TAG_NODE, MONO_NODE = "se23_estimator", "se23_tags", "se23_mono"
CONFIG = Path(get_package_share_directory(PACKAGE)) / "config"

ARGUMENTS = {
    "config": (
        str(CONFIG / "default.yaml"),
        "Parameter files, or names such as wheeled, with commas.",
    ),
    "use_sim_time": ("false", "Take the time from /clock."),
    "imu_topic": ("imu", "sensor_msgs/Imu."),
    "accel_topic": ("imu_accel", "sensor_msgs/Imu, where imu_topic has the gyro alone."),
    "features_topic": ("features", "The feature cloud, sensor_msgs/PointCloud2."),
    "wheel_topic": ("wheel_odometry", "nav_msgs/Odometry, whose twist is the wheels'."),
    "pose_topic": ("pose", "PoseWithCovarianceStamped, PoseStamped or Odometry, in the map frame."),
    "odometry_topic": ("odometry", "Where the estimate goes, as nav_msgs/Odometry."),
    "truth_topic": ("ground_truth", "nav_msgs/Odometry for RViz to draw, or none."),
    "namespace": ("", "For the nodes and their relative topics."),
    "namespace_tf": ("false", "Use tf and tf_static in the namespace, as Nav2 does."),
    "rviz": ("false", "Start RViz."),
    "mono": ("false", "Track features in each of left_camera, as rays."),
    "stereo": ("false", "Start the stereo front end."),
    "tag_map": ("", "Start the tag front end, with this map."),
    "tag_size": ("", "In metres, for tags whose map gives none."),
    "detections_topic": ("", "A running detector's apriltag_msgs; a list with commas for several."),
    "camera_config": ("", "A parameter file for the nodes se23_mono, se23_stereo and se23_tags."),
    "left_camera": (
        "cam0",
        "Where image_raw and camera_info are; for tags and mono, a list with commas.",
    ),
    "right_camera": ("cam1", "The same for the right camera."),
    "image": ("image_raw", "The pictures' topic under each camera; it may end in /compressed."),
    "camera_file": (
        "",
        "A Kalibr camchain or ROS camera YAML, where camera_info is missing; or a list.",
    ),
}
RVIZ_TOPICS = ("path", "markers", "measured_features", "initialpose")


def listed(text: str) -> list[str]:
    return [each.strip() for each in text.split(",") if each.strip()]


def told(given: dict, file: str, node: str) -> list:
    """Return what a node will be told, by its own file and then by a parent launch file."""
    sources = [*listed_files(given[file])]
    for each in given.get("global_params", []):
        sources.append(f"{each[0]}:={each[1]}" if isinstance(each, tuple) else Path(each))
    namespace = prefix_namespace(given.get("ros_namespace"), given["namespace"] or None)
    try:
        return read_sources(sources, make_namespace_absolute(prefix_namespace(namespace, node)))
    except InputError:
        return []  # The node says what is wrong.


def filter_config(given: dict) -> Config:
    try:
        return settings_from(Config(), told(given, "config", FILTER_NODE))[0]
    except InputError:
        return Config()


def tag_cameras(given: dict) -> list[dict[str, str]]:
    """Return the arguments of each tag node. Each list goes in the order of the cameras."""
    lists = {name: listed(given[name]) for name in ("detections_topic", "left_camera")}
    files = given["camera_file"]
    lists["camera_file"] = [files] if Path(files).expanduser().is_file() else listed(files)
    count = max(len(lists["detections_topic"]), len(lists["left_camera"]), 1)
    if len(lists["camera_file"]) not in (0, 1, count):
        raise ValueError(
            f"camera_file must name a camchain, or one file for each of {count} cameras"
        )
    lists["camera_file"] *= count
    return [{name: (each[i:] or [""])[0] for name, each in lists.items()} for i in range(count)]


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
        files = [
            word for each in listed_files(given[name]) for word in ("--params-file", str(each))
        ]
        return files + [word for each in assignments for word in ("-p", each)]

    sim_time = f"use_sim_time:={str(flag('use_sim_time')).lower()}"
    tf = [("/tf", "tf"), ("/tf_static", "tf_static")] if flag("namespace_tf") else []
    topics = [
        ("imu", given["imu_topic"]),
        ("imu_accel", given["accel_topic"]),
        ("features", given["features_topic"]),
        ("wheel_odometry", given["wheel_topic"]),
        ("pose", given["pose_topic"]),
        ("odometry", given["odometry_topic"]),
        *tf,
    ]
    shared = {"namespace": given["namespace"] or None, "output": "screen"}

    def with_cameras(*folders: str) -> list[tuple[str, str]]:
        names = ("image_raw", given["image"]), ("camera_info", "camera_info")
        return topics + [
            (f"cam{index}/{own}", f"{folder.rstrip('/')}/{name}")
            for index, folder in enumerate(folders)
            for own, name in names * bool(folder)
        ]

    def ours(
        executable: str, arguments: list[str], remappings: list, name: str | None = None
    ) -> Node:
        return Node(
            package=PACKAGE,
            executable=executable,
            name=name,
            ros_arguments=arguments,
            remappings=remappings,
            **shared,
        )

    def passed(values: dict, *names: str) -> list[str]:
        texts = (f"{n}:={json.dumps(values[n], ensure_ascii=False)}" for n in names if values[n])
        return [sim_time, *texts]

    if given["detections_topic"] and not given["tag_map"]:
        raise ValueError("detections_topic needs tag_map, the YAML file that lists the tags")
    cameras = tag_cameras(given)
    of_tags = {each.name: each.value for each in told(given, "camera_config", TAG_NODE)}
    size = given["tag_size"] or filter_config(given).tag_size or of_tags.get("tag_size")
    tags = passed({**given, "tag_size": size}, "tag_map", "tag_size")
    started = [ours("filter_node", parameters("config", *tags), topics)]
    if flag("stereo"):
        pair = with_cameras(cameras[0]["left_camera"], given["right_camera"])
        arguments = parameters("camera_config", *passed(cameras[0], "camera_file"))
        started.append(ours("stereo_node", arguments, pair))

    def front_end(kind: str, name: str, number: int, told_by_file: dict, *own: str) -> Node:
        # The further nodes have other names, so the file's section does not reach them by itself.
        copied = [f"{key}:={json.dumps(value)}" for key, value in told_by_file.items() if value]
        arguments = parameters("camera_config", *copied, *own)
        remappings = with_cameras(cameras[number - 1]["left_camera"])
        return ours(kind, arguments, remappings, f"{name}_{number}" if number > 1 else None)

    of_mono = {each.name: each.value for each in told(given, "camera_config", MONO_NODE)}
    for number, camera in enumerate(cameras, 1):
        lens = passed(camera, "camera_file")
        is_tracked = flag("mono") and bool(camera["left_camera"])
        # One node serves both where the tags are in the same pictures, so each is decoded once.
        is_shared = is_tracked and not (
            camera["detections_topic"] or of_tags.get("detections_topic")
        )
        if is_tracked:
            by_file = (of_tags if is_shared else {}) | of_mono
            own = *lens, *tags[1:] * is_shared
            started.append(front_end("mono_node", MONO_NODE, number, by_file, *own))
        if given["tag_map"] and not is_shared:
            own = *tags, *passed(camera, "detections_topic", "camera_file")[1:]
            by_file = of_tags if number > 1 else {}
            started.append(front_end("tag_node", TAG_NODE, number, by_file, *own))
    if flag("rviz"):
        started.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=["-d", str(layout_for(filter_config(given)))],
                ros_arguments=["-p", sim_time],
                remappings=[(f"/{topic}", topic) for topic in RVIZ_TOPICS] + tf,
                **shared,
            )
        )
    if flag("rviz") and given["truth_topic"].lower() not in ("", "none"):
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
