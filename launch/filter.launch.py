"""The filter, and optionally a camera front end and RViz."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

PACKAGE = "se23_estimator"
CONFIG = Path(get_package_share_directory(PACKAGE)) / "config"

ARGUMENTS = {
    "config": (str(CONFIG / "default.yaml"), "The filter's parameter file."),
    "use_sim_time": ("false", "Take the time from /clock."),
    "imu_topic": ("imu", "sensor_msgs/Imu."),
    "features_topic": ("features", "The feature cloud, sensor_msgs/PointCloud2."),
    "namespace": ("", "For the nodes and their relative topics."),
    "rviz": ("false", "Start RViz."),
    "stereo": ("false", "Start the stereo front end."),
    "tag_map": ("", "Start the tag front end, with this YAML map."),
    "camera_config": ("", "A parameter file for the nodes se23_stereo and se23_tags."),
    "left_camera": ("cam0", "Where image_raw and camera_info are; the tags' camera too."),
    "right_camera": ("cam1", "The same for the right camera."),
}
RVIZ_TOPICS = ("odometry", "path", "markers", "initialpose")


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations

    def flag(name: str) -> bool:
        if given[name].lower() not in ("true", "false", "1", "0"):
            raise ValueError(f"{name} must be true or false, not {given[name]!r}")
        return given[name].lower() in ("true", "1")

    def parameters(name: str, *assignments: str) -> list[str]:
        # Passed as arguments, since launch only warns of a missing file and goes on without it.
        files = ["--params-file", given[name]] if given[name] else []
        return files + [word for each in assignments for word in ("-p", each)]

    sim_time = f"use_sim_time:={str(flag('use_sim_time')).lower()}"
    topics = [("imu", given["imu_topic"]), ("features", given["features_topic"])]
    for camera, name in (("cam0", "left_camera"), ("cam1", "right_camera")):
        topics += [
            (f"{camera}/{leaf}", f"{given[name]}/{leaf}") for leaf in ("image_raw", "camera_info")
        ]
    shared = {"namespace": given["namespace"] or None, "output": "screen"}

    def ours(executable: str, arguments: list[str]) -> Node:
        return Node(
            package=PACKAGE,
            executable=executable,
            ros_arguments=arguments,
            remappings=topics,
            **shared,
        )

    started = [ours("filter_node", parameters("config", sim_time))]
    if flag("stereo"):
        started.append(ours("stereo_node", parameters("camera_config", sim_time)))
    if given["tag_map"]:
        tag_map = f"tag_map:={given['tag_map']}"
        started.append(ours("tag_node", parameters("camera_config", sim_time, tag_map)))
    if flag("rviz"):
        remappings = [(f"/{topic}", topic) for topic in RVIZ_TOPICS]
        started.append(
            Node(
                package="rviz2",
                executable="rviz2",
                arguments=["-d", str(CONFIG / "se23.rviz")],
                ros_arguments=["-p", sim_time],
                remappings=[*remappings, ("/features", given["features_topic"])],
                **shared,
            )
        )
    return started


def generate_launch_description() -> LaunchDescription:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=nodes)])
