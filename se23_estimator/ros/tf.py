"""The node's use of TF: through tf2's buffer where it can be imported, and otherwise without it."""

from collections import deque
from importlib.util import find_spec
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from ..core.config import Config
from ..core.geometry.pose import Pose
from ..core.health import Health
from ..core.sources.snapshot import Epochs, Snapshot
from ..core.types import Estimate
from ..messages.common import frame_of
from ..messages.frame_tree import FrameTree, Link
from ..messages.frames import Buffer, Frames
from ..messages.odometry import fill_transform
from .inputs import LATCHED, polled, take_all

_QUEUED = 1000
_STALE_ODOM_NS = 1_000_000_000
_SURVEYS = 3


def _buffer() -> Buffer:
    if find_spec("tf2_ros") is None:
        return FrameTree()
    from .tf2_buffer import Tf2Buffer

    return Tf2Buffer()


class Transforms:
    """Listens to TF, and publishes the estimate's transform.

    /tf waits in its subscription's queue until a look-up needs a moving frame. Decoding all of it,
    our own transforms included, would be a third of the load of a node whose sensors are fixed.
    """

    def __init__(self, node: Node, config: Config, health: Health) -> None:
        self._config, self._health = config, health
        self.frames = Frames(health, _buffer(), self._fetch)
        self._moving = polled(node, TFMessage, "/tf", _QUEUED)
        self._static = polled(node, TFMessage, "/tf_static", LATCHED)
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._stamped = TransformStamped(child_frame_id=config.odom_frame or config.base_frame)
        self._stamped.header.frame_id = config.map_frame
        self._message = TFMessage(transforms=[self._stamped])
        self._own_poses = FrameTree()
        self._first_ns = self._last_ns = 0
        self._held: Pose | None = None
        self._correction = 0, 0
        self._corrections: deque[int] = deque(maxlen=1000)
        """When our pose first held each correction that the odometry has yet to reach."""
        self._rival: str | None = None
        self._surveys = 0

    def publish(self, estimate: Estimate, latest: Snapshot | None, config: Config) -> None:
        assert latest is not None
        pose = self._map_T_odom(estimate, latest.epochs) if config.odom_frame else estimate
        if pose is not None:
            stamp_ns = max(estimate.stamp_ns + round(config.transform_time_offset * 1e9), 0)
            fill_transform(self._stamped, stamp_ns, pose)
            self._publisher.publish(self._message)

    def fetch_static(self) -> None:
        self._take(self._static, True)

    def check_parents(self, publishing: bool) -> None:
        """Say if the frame that we publish has another parent. Call this twice a second."""
        if publishing and self._surveys < _SURVEYS:
            self._surveys += 1
            self._fetch()
        if publishing and self._rival is not None:
            self._health.warn(
                "two_parents",
                f"{self._stamped.child_frame_id!r} already has the parent {self._rival!r} in TF:"
                " set odom_frame to the root of that tree, or publish_tf to false",
            )

    def _fetch(self) -> None:
        self._take(self._static, True)
        self._take(self._moving, False)

    def _take(self, subscription: Any, static: bool) -> None:
        for message, _ in take_all(subscription):
            self.frames.add(message, static)
            for stamped in message.transforms:
                same_child = stamped.child_frame_id.lstrip("/") == self._stamped.child_frame_id
                if same_child and frame_of(stamped) != self._config.map_frame:
                    self._rival = frame_of(stamped)

    def _map_T_odom(self, estimate: Estimate, epochs: Epochs) -> Pose | None:
        """Pair the odometry's latest transform with our own pose at that same time.

        Between one correction and the next it holds still, and the odometry alone moves the robot.
        """
        config, stamp_ns = self._config, estimate.stamp_ns
        odom, base = config.odom_frame, config.base_frame
        if not 0 < self._last_ns <= stamp_ns:
            self._own_poses.forget_moving()
            self._first_ns, self._held = stamp_ns, None
            self._corrections.clear()
        self._last_ns = stamp_ns
        own = Link(stamp_ns, config.map_frame, Pose(estimate.q_xyzw, estimate.position))
        self._own_poses.add(base, own, False)
        found = self.frames.lookup(odom, base, stamp_ns)
        if found is not None and stamp_ns - found[1] < _STALE_ODOM_NS:
            self._health.clear("no_odom_transform")
            if (correction := (epochs.started_ns, epochs.corrected_ns)) != self._correction:
                self._correction = correction
                self._corrections.append(stamp_ns)
            if self._held is None or (self._corrections and self._corrections[0] <= found[1]):
                while self._corrections and self._corrections[0] <= found[1]:
                    self._corrections.popleft()
                then = self._own_poses.at(config.map_frame, base, max(found[1], self._first_ns))
                self._held = then[0] @ found[0].inverse() if then else self._held
            return self._held
        if stamp_ns - self._first_ns > _STALE_ODOM_NS // 2:
            self._health.warn(
                "no_odom_transform",
                f"no recent transform from {odom!r} to {base!r}, so no TF is published; start the"
                " odometry, or clear odom_frame",
            )
        return None
