"""A sensor's path by its frames' own fits, four times a second, with the IMU's readings between."""

import math
from bisect import bisect_left
from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..ekf.prediction import Reading
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Floats, Vec3
from ..input.history import History
from ..landmarks.consensus import Consensus, find_consensus
from ..landmarks.frame import Frame
from ..landmarks.pose_fit import matches_of
from ..sources.frame_source import Stamped
from ..sources.poses import PoseReading
from ..sources.wheels import WheelReading
from ..types import NEVER

SPACING_NS = 240_000_000
_LONGEST_NS, _MOST, _MOST_TRACKS = 700_000_000, 160, 32
_UNREAD = (0.0,) * 6
_VAGUEST, _VAGUEST_STEP = 0.15**2, 0.45**2
"""The largest variance of a fit's attitude that is of use. Two nearby views share most errors."""


class Fit(NamedTuple):
    """The IMU's pose by the declared extrinsics."""

    pose: Pose
    covariance: Floats = (0.0,) * 9
    """Of the attitude, in map axes, row by row. Zero where nothing is known of it."""
    pivot: Vec3 = rot.ZERO
    """The point in the IMU's frame about which that error turns the pose."""


class Keyframe(NamedTuple):
    """A `chain` of keyframes has no gap."""

    stamp_ns: int
    fit: Fit
    reading: Reading
    """The mean since the keyframe before."""
    chain: int
    on_map: bool
    """Otherwise the pose is in the frame where the chain began."""


class WheelKeyframes:
    """The same by the wheels' dead reckoning, on a level floor."""

    def __init__(self) -> None:
        self.kept: deque[Keyframe] = deque(maxlen=_MOST)
        self._stamp_ns, self._chains, self._place = NEVER, 0, (0.0, 0.0, 0.0)

    def add(self, reading: WheelReading, history: History) -> None:
        (u, v, _), (x, y, yaw), stamp_ns = reading.velocity, self._place, reading.stamp_ns
        dt, self._stamp_ns = min((stamp_ns - self._stamp_ns) * 1e-9, 1.0), stamp_ns
        turn = reading.turn_rate * dt
        cosine, sine = dt * math.cos(yaw + 0.5 * turn), dt * math.sin(yaw + 0.5 * turn)
        x, y, yaw = self._place = x + cosine * u - sine * v, y + sine * u + cosine * v, yaw + turn
        since_ns = self.kept[-1].stamp_ns if self.kept else NEVER
        if stamp_ns - since_ns >= SPACING_NS:
            mean = (
                mean_reading(history, since_ns, stamp_ns)
                if stamp_ns - since_ns < _LONGEST_NS
                else None
            )
            pose = Pose(rot.exp((0.0, 0.0, yaw)), (x, y, 0.0)) @ reading.mount.inverse()
            self._chains += mean is None
            self.kept.append(Keyframe(stamp_ns, Fit(pose), mean or _UNREAD, self._chains, True))


class Keyframes:
    def __init__(self) -> None:
        self.kept: deque[Keyframe] = deque(maxlen=_MOST)
        self.last: Stamped | None = None
        """The last frame or pose that was looked at."""
        self._chains = 0
        self._tracked: Frame | None = None

    def is_due(self, sample: Stamped) -> bool:
        return self.last is None or abs(sample.stamp_ns - self.last.stamp_ns) >= SPACING_NS

    def add(self, sample: Frame | PoseReading, history: History) -> None:
        self.last, before, stamp_ns = sample, self.kept[-1] if self.kept else None, sample.stamp_ns
        on_map, reading = isinstance(sample, PoseReading) or bool(sample.mapped), None
        if before and before.on_map == on_map and stamp_ns - before.stamp_ns < _LONGEST_NS:
            reading = mean_reading(history, before.stamp_ns, stamp_ns)
        fit: Fit | None = Fit(Pose())
        if isinstance(sample, PoseReading):
            fit = Fit(sample.map_T_sensor @ sample.nominal.imu_T_sensor.inverse())
        elif on_map:
            fit = _fit_of(sample.consensus(1.0), sample, _VAGUEST)
        elif before and reading:
            step = self._step_to(sample)
            fit = None if step is None else Fit(before.fit.pose @ step)
        if fit is not None:
            self._chains += reading is None
            self._tracked = sample if isinstance(sample, Frame) else None
            self.kept.append(Keyframe(stamp_ns, fit, reading or _UNREAD, self._chains, on_map))

    def _step_to(self, frame: Frame) -> Pose | None:
        """Take the last keyframe's tracks for the map."""
        assert self._tracked is not None
        old, new = self._tracked.tracks, frame.tracks
        if old is None or new is None or old.ids is None or new.ids is None:
            return None
        _, before, after = (
            each[:_MOST_TRACKS] for each in np.intersect1d(old.ids, new.ids, True, True)
        )
        if len(before) < 4:
            return None
        # Each covariance is along its own ray, so their sum would hide which way that is.
        noise = 2.0 * new.noise(frame.stddev)[after]
        noise += (
            0.1 * np.einsum("nii->n", old.noise(frame.stddev)[before])[:, None, None] * np.eye(3)
        )
        found = find_consensus(matches_of(new.points[after], old.points[before], noise))
        fit = _fit_of(found, frame, _VAGUEST_STEP)
        return fit and self._tracked.nominal.imu_T_sensor @ fit.pose


def mean_reading(history: History, since_ns: int, until_ns: int) -> Reading | None:
    """Return None unless the history holds that time, with a sound IMU."""
    steps = history.steps
    first, end = (bisect_left(steps, (stamp_ns,)) for stamp_ns in (since_ns, until_ns))
    if not 0 < first < end or steps[end - 1][4].is_frozen:
        return None
    columns = zip(*[step[1] for step in islice(steps, first, end)], strict=True)
    return tuple([sum(column) / (end - first) for column in columns])


def _fit_of(found: Consensus | None, frame: Frame, vaguest: float) -> Fit | None:
    if found is None or (fit := found.fit) is None or sum(fit.variances[:3]) > vaguest:
        return None
    fit = fit.carried(frame.nominal.imu_T_sensor)
    return Fit(fit.pose, fit.covariance[:3, :3].ravel().tolist(), fit.pivot_body)
