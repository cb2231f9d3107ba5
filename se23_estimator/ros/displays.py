"""What RViz shows: a bounded path, and markers. Nothing is built while nobody listens."""

import math
from collections import deque

from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from ..core.estimator import Estimator
from ..core.funnel import attitude_angle
from ..core.pose import Pose
from ..core.types import Estimate
from ..messages.common import set_stamp
from ..messages.odometry import fill_pose

_PATH_STEP_NS = 100_000_000
_MOST_LANDMARKS = 1000
_GREEN, _AMBER = (0.2, 0.8, 0.3), (1.0, 0.6, 0.1)


class PathDisplay:
    def __init__(self, node: Node, topic: str, length: int) -> None:
        self._publisher = node.create_publisher(Path, topic, 1)
        self._poses: deque[PoseStamped] = deque(maxlen=length)
        self._last_ns = 0

    def add(self, stamp_ns: int, frame: str, pose: Pose | Estimate) -> None:
        if stamp_ns < self._last_ns:
            self.clear()
        if self._poses and stamp_ns - self._last_ns < _PATH_STEP_NS:
            return
        self._last_ns = stamp_ns
        stamped = PoseStamped()
        stamped.header.frame_id = frame
        set_stamp(stamped, stamp_ns)
        fill_pose(stamped.pose, pose)
        self._poses.append(stamped)

    def clear(self) -> None:
        self._poses.clear()

    def publish(self) -> None:
        if self._poses and self._publisher.get_subscription_count():
            self._publisher.publish(Path(header=self._poses[-1].header, poses=list(self._poses)))


class MarkerDisplay:
    def __init__(self, node: Node, estimator: Estimator) -> None:
        self._publisher = node.create_publisher(MarkerArray, "markers", 1)
        self._estimator = estimator

    def publish(self, estimate: Estimate | None) -> None:
        if estimate is None or not self._publisher.get_subscription_count():
            return
        known, placed = self._estimator.landmarks_to_show(_MOST_LANDMARKS)
        markers = []
        for name, positions, colour in (("landmarks", known, _GREEN), ("placed", placed, _AMBER)):
            marker = self._marker(name, Marker.SPHERE_LIST, estimate, (*colour, 1.0))
            marker.scale.x = marker.scale.y = marker.scale.z = 0.1
            marker.points = [Point(x=x, y=y, z=z) for x, y, z in positions]
            marker.action = Marker.ADD if positions else Marker.DELETE
            markers.append(marker)
        self._publisher.publish(MarkerArray(markers=markers + self._funnel(estimate)))

    def _funnel(self, estimate: Estimate) -> list[Marker]:
        """A box of the position bounds around the vehicle, and the state in words."""
        state, bounds = self._estimator.state(), self._estimator.ledger.verdict.bounds
        colour = _GREEN if state == "tracking" else _AMBER
        box = self._marker("funnel", Marker.CUBE, estimate, (*colour, 0.25))
        label = self._marker("state", Marker.TEXT_VIEW_FACING, estimate, (*colour, 1.0))
        fill_pose(box.pose, Pose(position=estimate.position))
        fill_pose(label.pose, Pose(position=estimate.position))
        label.pose.position.z += 0.5
        label.scale.z, label.text = 0.2, state
        if bounds is None or state == "coasting":
            box.action = Marker.DELETE
        else:
            box.scale.x, box.scale.y, box.scale.z = (2.0 * bound for bound in bounds[1:])
            label.text += (
                f"\n{max(bounds[1:]):.2f}m\n{math.degrees(attitude_angle(bounds[0])):.0f}deg"
            )
        return [box, label]

    def _marker(self, name: str, kind: int, estimate: Estimate, rgba: tuple[float, ...]) -> Marker:
        marker = Marker(ns=name, type=kind, color=ColorRGBA(**dict(zip("rgba", rgba, strict=True))))
        marker.header.frame_id = self._estimator.config.map_frame
        set_stamp(marker, estimate.stamp_ns)
        return marker
