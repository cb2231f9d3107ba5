"""The node's use of TF: through tf2_ros where it can be imported, and otherwise without it."""

import time
from contextlib import suppress
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from tf2_msgs.msg import TFMessage

from ..core.config import Config
from ..core.errors import InputError
from ..core.health import Health
from ..core.pose import Pose
from ..core.types import Estimate
from ..messages.common import frame_of, stamp_of, transform_of
from ..messages.frame_tree import FrameTree, PoseHistory
from ..messages.odometry import fill_transform

try:
    import tf2_ros
except ImportError:
    tf2_ros = None

LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_IDLE_S = 2.0
_REWIND_NS = 5_000_000_000
_STALE_ODOM_NS = 1_000_000_000


class Transforms:
    """Looks frames up, and publishes the estimate's transform.

    Listening to /tf costs a wake-up for each message on it, our own included, which is a third of
    the node's load. So the listener runs only while the static transforms are not enough.
    """

    def __init__(self, node: Node, config: Config, health: Health) -> None:
        self._node, self._config, self._health = node, config, health
        self._static = FrameTree()
        self._static_poses: dict[tuple[str, str], Pose] = {}
        self._listener: _Tf2Listener | _OwnListener | None = None
        self._needed_at = 0.0
        self._poses = PoseHistory()
        self._message = TransformStamped(child_frame_id=config.odom_frame or config.base_frame)
        self._message.header.frame_id = config.map_frame
        self._rival: str | None = None
        self._survey_age = 0
        self._survey = node.create_subscription(TFMessage, "/tf", self._look_for_rival, 100)
        node.create_subscription(TFMessage, "/tf_static", self._on_static, LATCHED)
        if tf2_ros is not None:
            self._send = tf2_ros.TransformBroadcaster(node).sendTransform
        else:
            publisher = node.create_publisher(TFMessage, "/tf", 100)
            self._send = lambda stamped: publisher.publish(TFMessage(transforms=[stamped]))

    def lookup(self, target: str, source: str, stamp_ns: int) -> tuple[Pose, int] | None:
        """As `FrameTree.lookup`."""
        if (target, source) in self._static_poses:
            return self._static_poses[target, source], stamp_ns
        if found := self._static.lookup(target, source, stamp_ns):
            self._static_poses[target, source] = found[0]
            return found
        self._needed_at = time.monotonic()
        if self._listener is None:
            self._listener = (_OwnListener if tf2_ros is None else _Tf2Listener)(self._node)
        return self._listener.lookup(target, source, stamp_ns) if source else None

    def publish(self, estimate: Estimate) -> None:
        pose = self._map_T_odom(estimate) if self._config.odom_frame else estimate
        if pose is not None:
            fill_transform(self._message, estimate.stamp_ns, pose)
            self._send(self._message)

    def tidy(self, publishing: bool) -> None:
        """Stop the listening that is no longer needed. Call this a few times a second."""
        if self._listener is not None and time.monotonic() - self._needed_at > _IDLE_S:
            self._listener.close()
            self._listener = None
        self._survey_age += publishing
        if self._survey is not None and self._survey_age > 2:
            self._node.destroy_subscription(self._survey)
            self._survey = None
        if self._rival is not None and publishing:
            child = self._message.child_frame_id
            self._health.warn(
                "two_parents",
                f"{child!r} already has the parent {self._rival!r} in TF: set odom_frame to the"
                " root of that tree, or publish_tf to false",
            )

    def _map_T_odom(self, estimate: Estimate) -> Pose | None:
        """Pair the odometry's latest transform with our own pose at that same time."""
        odom, base, stamp_ns = self._config.odom_frame, self._config.base_frame, estimate.stamp_ns
        self._poses.add(stamp_ns, Pose(estimate.q_xyzw, estimate.position))
        found = self.lookup(odom, base, stamp_ns)
        if found is not None and stamp_ns - found[1] < _STALE_ODOM_NS:
            self._health.clear("no_odom_transform")
            return self._poses.at(found[1]) @ found[0].inverse()
        if stamp_ns - self._poses.oldest_ns > _STALE_ODOM_NS // 2:
            self._health.warn(
                "no_odom_transform",
                f"no recent transform from {odom!r} to {base!r}, so no TF is published; start the"
                " odometry, or clear odom_frame",
            )
        return None

    def _on_static(self, message: TFMessage) -> None:
        self._static_poses.clear()
        self._look_for_rival(message)
        for stamped in message.transforms:
            try:
                self._static.add(stamped, True)
            except InputError as error:
                self._health.drop("bad_transform", f"{error}; fix what publishes it")

    def _look_for_rival(self, message: TFMessage) -> None:
        for stamped in message.transforms:
            same_child = stamped.child_frame_id.lstrip("/") == self._message.child_frame_id
            if same_child and frame_of(stamped) != self._config.map_frame:
                self._rival = frame_of(stamped)


class _Tf2Listener:
    def __init__(self, node: Node) -> None:
        self._buffer = tf2_ros.Buffer()
        self._listener = tf2_ros.TransformListener(self._buffer, node)
        self._asked_ns = 0

    def lookup(self, target: str, source: str, stamp_ns: int) -> tuple[Pose, int] | None:
        if self._asked_ns - stamp_ns > _REWIND_NS:
            # Time went back, and tf2 would refuse everything older than what it holds.
            self._buffer.clear()
            self._asked_ns = 0
        self._asked_ns = max(self._asked_ns, stamp_ns)
        try:
            found = self._buffer.lookup_transform(target, source, Time())
            latest_ns = stamp_of(found) or stamp_ns
            if latest_ns > stamp_ns:
                found = self._buffer.lookup_transform(target, source, Time(nanoseconds=stamp_ns))
            return transform_of(found), min(latest_ns, stamp_ns)
        except (tf2_ros.TransformException, InputError):
            return None

    def close(self) -> None:
        self._listener.unregister()


class _OwnListener:
    def __init__(self, node: Node) -> None:
        self._node, self._tree = node, FrameTree()
        self.lookup = self._tree.lookup
        self._subscriptions = [
            node.create_subscription(TFMessage, "/tf", lambda each: self._add(each, False), 100),
            node.create_subscription(
                TFMessage, "/tf_static", lambda each: self._add(each, True), LATCHED
            ),
        ]

    def _add(self, message: Any, static: bool) -> None:
        for stamped in message.transforms:
            with suppress(InputError):  # The lookup then fails, and that is said.
                self._tree.add(stamped, static)

    def close(self) -> None:
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
