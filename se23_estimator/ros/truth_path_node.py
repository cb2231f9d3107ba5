"""Turns `ground_truth` odometry into `ground_truth_path`, which RViz can draw as a line."""

from collections.abc import Sequence

from nav_msgs.msg import Odometry
from rclpy.node import Node

from ..core.config import Config
from ..core.geometry.pose import Pose
from ..files.parameter_files import Sources
from ..messages import cdr
from .displays import DISPLAY_PERIOD_S, PathDisplay
from .inputs import best_effort, polled, take_all
from .session import Schedule, run_node


class TruthPathNode(Node):
    """In a namespace it falls back on /ground_truth, since a bag's topics are absolute."""

    def __init__(self, _: Sources) -> None:
        super().__init__("truth_path")
        self._path = PathDisplay(self, "ground_truth_path", Config().path_length)
        own = polled(self, Odometry, "ground_truth", best_effort(5))
        self._inputs = [own]
        if self.get_namespace() != "/" and own.topic_name != "/ground_truth":
            self._inputs.append(polled(self, Odometry, "/ground_truth", best_effort(5)))
        self.schedule = Schedule()
        self.schedule.every(DISPLAY_PERIOD_S, self._tick)

    def _tick(self) -> None:
        for rank, subscription in enumerate(self._inputs):
            if taken := take_all(subscription, raw=True):
                stamp_ns, _, (x, y, z, qx, qy, qz, qw, *_) = cdr.read_odometry(taken[-1][0])
                pose = Pose((qx, qy, qz, qw), (x, y, z))
                self._path.add(stamp_ns, cdr.read_frame(taken[-1][0]), pose)
                del self._inputs[rank + 1 :]
        self._path.publish()


def main(arguments: Sequence[str]) -> None:
    run_node(TruthPathNode, arguments)
