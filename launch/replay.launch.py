"""Play a bag into the filter, and watch in RViz. Takes filter.launch.py's arguments too."""

from pathlib import Path

from ament_index_python.packages import (
    PackageNotFoundError,
    get_package_prefix,
    get_package_share_directory,
)
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    LogInfo,
    OpaqueFunction,
    RegisterEventHandler,
    TimerAction,
)
from launch.event_handlers import OnProcessIO
from launch.events.process import ProcessIO
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

PACKAGE = "se23_estimator"
LONGEST_WAIT_S = 15.0
DISCOVERY_S = 3


def installed(package: str) -> bool:
    try:
        get_package_prefix(package)
    except PackageNotFoundError:
        return False
    return True


def actions(context: LaunchContext) -> list[Action]:
    given = context.launch_configurations
    bag = Path(given["bag"]).expanduser()
    if not bag.exists():
        raise FileNotFoundError(f"the bag {bag} does not exist")
    options = [str(bag), "--rate", given["rate"]]
    options += ["--loop"] if given["loop"].lower() in ("true", "1") else []
    notes, rviz = [], given["rviz"]
    if rviz.lower() in ("true", "1") and not installed("rviz2"):
        notes, rviz = [LogInfo(msg="rviz2 is not installed, so nothing is shown")], "false"
    if installed("ros2bag"):
        # The delay lets discovery finish, so that the filter misses no sample.
        command = ["ros2", "bag", "play", *options, "--delay", str(DISCOVERY_S), "--clock"]
        player = ExecuteProcess(cmd=command, output="screen")
    else:
        player = Node(
            package=PACKAGE, executable="se23", arguments=["play", *options], output="screen"
        )

    source = Path(get_package_share_directory(PACKAGE)) / "launch" / "filter.launch.py"
    arguments = {"use_sim_time": "true", "rviz": rviz, "truth_topic": ""}
    # A bag's topics are absolute, whatever namespace the nodes are in.
    defaults = {
        "imu_topic": "/imu",
        "features_topic": "/features",
        "pose_topic": "/pose",
        "left_camera": "/cam0",
        "right_camera": "/cam1",
    }
    arguments.update({name: given.get(name, topic) for name, topic in defaults.items()})
    truth = [("ground_truth", given.get("truth_topic") or "/ground_truth")]
    unstarted = [player]

    def play(*_: object) -> list[Action]:
        return [unstarted.pop()] if unstarted else []

    def play_once_the_filter_is_up(event: ProcessIO) -> list[Action]:
        return play() if event.cmd[0].endswith("filter_node") and b"waiting" in event.text else []

    return [
        *notes,
        RegisterEventHandler(
            OnProcessIO(on_stdout=play_once_the_filter_is_up, on_stderr=play_once_the_filter_is_up)
        ),
        IncludeLaunchDescription(
            PythonLaunchDescriptionSource(str(source)), launch_arguments=arguments.items()
        ),
        Node(package=PACKAGE, executable="truth_path_node", remappings=truth, output="screen"),
        # A raised log level hides the filter's first line.
        TimerAction(period=LONGEST_WAIT_S, actions=[OpaqueFunction(function=play)]),
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The bag to play."),
            DeclareLaunchArgument("rate", default_value="1.0", description="The playing speed."),
            DeclareLaunchArgument(
                "loop", default_value="false", description="Play it over and over."
            ),
            DeclareLaunchArgument("rviz", default_value="true", description="Start RViz."),
            OpaqueFunction(function=actions),
        ]
    )
