"""A sensor's path by its own samples, four times a second, with the IMU's readings between."""

from bisect import bisect_left
from collections import deque
from itertools import islice
from typing import NamedTuple

from ..calibration.extrinsics import Nominal
from ..ekf.prediction import Reading
from ..fusion.history import History
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Floats, Vec3
from ..types import NEVER

SPACING_NS = 240_000_000
_LONGEST_NS, _MOST = 700_000_000, 160
_UNREAD = (0.0,) * 6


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


class Keyframes:
    """One sensor's path."""

    def __init__(self) -> None:
        self.kept: deque[Keyframe] = deque(maxlen=_MOST)
        self.nominal: Nominal | None = None
        """The sensor's, unless the path is the base's by dead reckoning on a level floor."""
        self._chains, self._looked_ns = 0, NEVER

    def is_due(self, stamp_ns: int) -> bool:
        """Tell whether a sample is to be looked at, and if so, note that it is."""
        if is_due := abs(stamp_ns - self._looked_ns) >= SPACING_NS:
            self._looked_ns = stamp_ns
        return is_due

    def reading_until(self, stamp_ns: int, on_map: bool, history: History) -> Reading | None:
        """Return the mean reading since the last keyframe, if a new one would go on its chain."""
        before = self.kept[-1] if self.kept else None
        if before and before.on_map == on_map and stamp_ns - before.stamp_ns < _LONGEST_NS:
            return mean_reading(history, before.stamp_ns, stamp_ns)
        return None

    def add(self, stamp_ns: int, fit: Fit, reading: Reading | None, on_map: bool = True) -> None:
        self._chains += reading is None
        self.kept.append(Keyframe(stamp_ns, fit, reading or _UNREAD, self._chains, on_map))


def mean_reading(history: History, since_ns: int, until_ns: int) -> Reading | None:
    """Return None unless the history holds that time, with a sound IMU."""
    steps = history.steps
    first, end = (bisect_left(steps, (stamp_ns,)) for stamp_ns in (since_ns, until_ns))
    if not 0 < first < end or steps[end - 1].imu.is_frozen:
        return None
    columns = zip(*[step.reading for step in islice(steps, first, end)], strict=True)
    return tuple([sum(column) / (end - first) for column in columns])
