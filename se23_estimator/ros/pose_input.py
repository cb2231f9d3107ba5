"""The `pose` topic, which takes the type that its publisher has."""

import struct
from collections.abc import Callable

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node

from ..core.health import Health
from ..messages.poses import POSE_TYPES, PoseMessage, read_pose
from .inputs import Input

_TYPES = dict(zip(POSE_TYPES, (PoseWithCovarianceStamped, PoseStamped, Odometry), strict=True))
_DEPTH = 200


class PoseInput:
    """DDS allows a node one type on a topic, so there is no subscription until that is known."""

    def __init__(self, node: Node, health: Health, on_loss: Callable[[int], None]) -> None:
        self._node, self._health, self._on_loss = node, health, on_loss
        self._name, self._kind = node.resolve_topic_name("pose"), ""
        self.source: Input | None = None

    def follow_publishers(self) -> None:
        if self.source is not None or not self._node.count_publishers(self._name):
            return
        kinds = [each.topic_type for each in self._node.get_publishers_info_by_topic(self._name)]
        if kind := next((each for each in kinds if each in _TYPES), ""):
            self._kind = kind
            self.source = Input(self._node, _TYPES[kind], "pose", _DEPTH, self._on_loss)
        elif kinds:
            message = f"{self._name} carries {kinds[0]}; publish one of {', '.join(_TYPES)}"
            self._health.warn("invalid_pose", message)

    def take(self) -> list[PoseMessage]:
        poses = []
        for data in self.source.take() if self.source else ():
            try:
                poses.append(read_pose(data, self._kind))
            except (struct.error, IndexError, ValueError):
                self._health.drop("invalid_pose", "dropped a pose that cannot be decoded")
        return poses
