"""The node's use of TF: through tf2's buffer where it can be imported, and otherwise without it."""

import math
import struct
import time
from collections import deque
from importlib.util import find_spec
from itertools import islice
from types import SimpleNamespace
from typing import Any, NamedTuple

from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from ..core.config import Config
from ..core.fusion.snapshot import Snapshot
from ..core.geometry.pose import Pose
from ..core.headers import frame_of
from ..core.health import Health
from ..core.types import Estimate, LocalEstimate
from ..messages import cdr
from ..messages.cdr_objects import read_transforms
from ..messages.frame_tree import FrameTree, Link
from ..messages.frames import Buffer, Frames
from .inputs import LATCHED, polled, take_all

_QUEUED, _OWN_KEPT = 1000, 4096
_STALE_ODOM_NS = 1_000_000_000
_RIVAL_LASTS_S = 3.0


def _buffer() -> Buffer:
    if find_spec("tf2_ros") is None:
        return FrameTree()
    from .tf2_buffer import Tf2Buffer

    return Tf2Buffer()


def _decoded(data: bytes) -> Any:
    try:
        return read_transforms(data)
    except (struct.error, ValueError, IndexError):
        return SimpleNamespace(transforms=[])


class _Rival(NamedTuple):
    """Another publisher's transform to a frame that we publish."""

    parent: str
    until_s: float


class Transforms:
    """Listens to TF, and publishes the estimate's transforms.

    /tf stays as bytes until a look-up needs a moving frame. Decoding all of it would be a third of
    the load of a node whose sensors are fixed.
    """

    def __init__(self, node: Node, config: Config, health: Health) -> None:
        self._config, self._health = config, health
        self.frames = Frames(health, _buffer(), self._fetch)
        self._moving = polled(node, TFMessage, "/tf", _QUEUED)
        self._static = polled(node, TFMessage, "/tf_static", LATCHED)
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._undecoded: deque[bytes] = deque(maxlen=_QUEUED)
        self._own: dict[bytes, None] = {}
        """Our latest messages, by which they are told from others' when they come back."""
        self._has_links = False
        self._parents = {config.odom_frame or config.base_frame: config.map_frame}
        if config.publish_odom_tf:
            self._parents[config.base_frame] = config.odom_frame
        self._rivals: dict[str, _Rival] = {}
        self._own_poses = FrameTree()
        self._first_ns = self._last_ns = 0
        self._held: Pose | None = None
        self._correction = 0, 0
        self._corrections: deque[int] = deque(maxlen=1000)
        """When our pose first held each correction that the odometry has yet to reach."""

    def publish(
        self,
        estimate: Estimate | None,
        local: LocalEstimate | None,
        latest: Snapshot,
        config: Config,
    ) -> None:
        links, base, odom = [], config.base_frame, config.odom_frame
        is_heard = self._publisher.get_subscription_count() > 1  # One is this node's own.
        if self._has_links and not is_heard and (config.publish_odom_tf or not odom):
            return
        odom_T_base = None if local is None else Pose(local.q_xyzw, local.position)
        if local is not None and odom_T_base is not None:
            links.append((local.stamp_ns, odom, base, odom_T_base))
        if estimate is not None and config.publish_tf:
            pose: Pose | None = Pose(estimate.q_xyzw, estimate.position)
            if config.publish_odom_tf:
                is_placed = latest.epochs.on_map or latest.epochs.is_resumed
                pose = pose @ odom_T_base.inverse() if pose and odom_T_base and is_placed else None
            elif odom:
                pose = self._map_T_odom(estimate, latest)
            if pose is not None:
                stamp_ns = max(estimate.stamp_ns + round(config.transform_time_offset * 1e9), 0)
                links.append((stamp_ns, config.map_frame, odom or base, pose))
        self._has_links = self._has_links or bool(links)
        if links and is_heard:
            data = cdr.write_transforms(links)
            self._own[data] = None
            if len(self._own) > _OWN_KEPT:
                self._own = dict.fromkeys(islice(self._own, _OWN_KEPT // 2, None))
            self._publisher.publish(data)

    def fetch_static(self) -> None:
        for message, _ in take_all(self._static):
            self.frames.add(message, True)
            self._note_rivals(message, math.inf)

    def check_rivals(self, config: Config) -> None:
        """Say if another node publishes a frame that we do. Call this twice a second."""
        self._collect()
        for child, (parent, until_s) in self._rivals.items():
            is_odom = config.publish_odom_tf and child == config.base_frame
            if until_s < time.monotonic() or not (
                self._has_links and (is_odom or config.publish_tf)
            ):
                continue
            switch = "publish_odom_tf" if is_odom else "publish_tf"
            if parent != self._parents[child]:
                cure = "set base_frame to" if is_odom else "set odom_frame to"
                self._health.warn(
                    "two_parents",
                    f"{child!r} already has the parent {parent!r} in TF: {cure} the root of that"
                    f" tree, or {switch} to false",
                )
                continue
            theirs = "the base's driver" if is_odom else "AMCL (tf_broadcast) or slam_toolbox"
            self._health.warn(
                "two_publishers",
                f"another node also publishes {parent!r} -> {child!r} in TF, so the robot jumps"
                f" between the two; switch that off in {theirs}, or set {switch} to false",
                source=child,
            )

    def _collect(self) -> None:
        for data, _ in take_all(self._moving, raw=True):
            if data not in self._own:
                self._undecoded.append(data)
                if any(child.encode() in data for child in self._parents):
                    self._note_rivals(_decoded(data), time.monotonic() + _RIVAL_LASTS_S)

    def _fetch(self) -> None:
        self.fetch_static()
        self._collect()
        while self._undecoded:
            self.frames.add(_decoded(self._undecoded.popleft()), False)

    def _note_rivals(self, message: Any, until_s: float) -> None:
        for stamped in message.transforms:
            if (child := stamped.child_frame_id.lstrip("/")) in self._parents:
                self._rivals[child] = _Rival(frame_of(stamped), until_s)

    def _map_T_odom(self, estimate: Estimate, latest: Snapshot) -> Pose | None:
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
            corrected_ns = latest.provided_ns("position", "height", "heading", "motion")
            correction = latest.epochs.started_ns, max(corrected_ns, latest.epochs.corrected_ns)
            if correction != self._correction:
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
