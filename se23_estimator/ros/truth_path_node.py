"""Turns `ground_truth` odometry into `ground_truth_path`, which RViz can draw as a line."""

from collections.abc import Sequence

from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from ..core.config import Config
from ..core.pose import Pose
from ..messages.common import frame_of, stamp_of, xyz, xyzw
from .base import Sources, best_effort, run_node
from .displays import PathDisplay


class TruthPathNode(Node):
    def __init__(self, _: Sources) -> None:
        super().__init__("truth_path")
        self._path = PathDisplay(self, "ground_truth_path", Config().path_length)
        self.create_subscription(Odometry, "ground_truth", self._on_truth, best_effort(10))
        self.create_timer(0.5, self._path.publish, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _on_truth(self, message: Odometry) -> None:
        pose = Pose(xyzw(message.pose.pose.orientation), xyz(message.pose.pose.position))
        self._path.add(stamp_of(message), frame_of(message), pose)


def main(arguments: Sequence[str]) -> None:
    run_node(TruthPathNode, arguments)
