"""Clouds that wait for their transform, as in tf2's message filter."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.headers import frame_of, stamp_of
from ..core.wording import missing_transform
from ..estimator import Estimator
from ..messages.frame_tree import LATEST
from ..messages.frames import Frames

PATIENCE_NS = 300_000_000
"""A transform is missed aloud after this long, since /tf_static may come a moment later."""

_MOST_WAITING = 200
_RESTING_WAIT_NS, _RESTING_AGE_NS = 50_000_000, 1_000_000_000
"""The latest transform of a sensor at rest serves after this wait, and up to this age."""


class CloudQueue:
    """Each sensor has a queue of its own, so that one without a transform holds up no other.

    Waits are timed by the IMU's stamps, so the node and `run` decide alike.
    """

    def __init__(
        self, estimator: Estimator, frames: Frames, deliver: Callable[[Any, Pose], None]
    ) -> None:
        self._estimator, self._frames, self._deliver = estimator, frames, deliver
        self._health, self._base = estimator.health, estimator.config.base_frame
        self.waiting: dict[str, deque[tuple[Any, int]]] = {}
        self._too_early = 0

    def add(self, cloud: Any, now_ns: int) -> None:
        if sum(map(len, self.waiting.values())) >= _MOST_WAITING:
            frame = max(self.waiting, key=lambda frame: len(self.waiting[frame]))
            self.waiting[frame].popleft()
            self._health.drops["no_features_transform"] += 1
        self.waiting.setdefault(frame_of(cloud), deque()).append((cloud, now_ns))

    def release(self, now_ns: float) -> None:
        """Deliver the clouds whose transform has come, and drop those that it is too late for."""
        for frame, queue in list(self.waiting.items()):
            while queue and self._settle(queue[0][0], frame, now_ns - queue[0][1]):
                queue.popleft()
            if not queue:
                del self.waiting[frame]

    def hold(self, now_ns: int) -> None:
        """Deliver nothing, as the IMU's own transform is missing, but say if theirs is too."""
        for frame, queue in self.waiting.items():
            if queue and self._frames.lookup(self._base, frame, LATEST) is None:
                self._miss(frame, now_ns - queue[0][1])

    def _settle(self, cloud: Any, frame: str, waited_ns: float) -> bool:
        """Return False if the cloud must wait on."""
        stamp_ns = stamp_of(cloud)
        expired = waited_ns >= 0.8e9 * self._estimator.config.features.history
        saved = self._estimator.config.calibration.saved.get(frame)
        if saved is not None and saved.mount is not None:
            self._deliver(cloud, saved.mount)
            return True
        found = self._frames.lookup(self._base, frame, stamp_ns)
        if found is None and self._frames.lookup(self._base, frame, LATEST) is None:
            self._miss(frame, waited_ns)
            self._health.drops["no_features_transform"] += expired
            return expired
        if found is None:
            self._health.drops["no_features_transform"] += 1
            self._too_early += 1
            if self._too_early > 2:  # A frame or two lead the first transform in any start.
                self._say_outside(frame, "before the oldest")
            return True
        self._too_early, age_ns = 0, stamp_ns - found[1]
        may_serve = 0 < age_ns <= _RESTING_AGE_NS and waited_ns >= _RESTING_WAIT_NS
        if age_ns <= 0 or (may_serve and self._rests(frame, *found, if_unknown=expired)):
            self._deliver(cloud, found[0])
            return True
        self._health.drops["no_features_transform"] += expired
        # A recording may end between a cloud and its transform.
        if expired and (waited_ns < math.inf or age_ns > PATIENCE_NS):
            self._say_outside(frame, f"{age_ns * 1e-9:.3f} s after the latest")
        return expired

    def _rests(self, frame: str, pose: Pose, stamp_ns: int, if_unknown: bool) -> bool:
        """Tell whether the latest transform is the same as the one before."""
        earlier = self._frames.lookup(self._base, frame, max(stamp_ns - 1_000_000, 1))
        if earlier is None:
            return if_unknown
        turn = rot.turn_between(earlier[0].q_xyzw, pose.q_xyzw)
        return math.hypot(*turn, *rot.subtract(earlier[0].position, pose.position)) < 1e-7

    def _miss(self, frame: str, waited_ns: float) -> None:
        if waited_ns >= PATIENCE_NS or len(self.waiting[frame]) >= 10:
            message = missing_transform(self._base, "features", frame)
            self._health.warn("no_features_transform", message)

    def _say_outside(self, frame: str, when: str) -> None:
        self._health.warn(
            "no_features_transform",
            f"dropped a cloud stamped {when} transform from {self._base!r} to {frame!r}; publish"
            " that steadily, and on the clouds' clock",
        )
