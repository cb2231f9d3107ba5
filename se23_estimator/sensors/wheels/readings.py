"""The wheels' twists: their covariances' meaning, and their mean over a short time."""

import math
from collections import deque
from typing import Any

import numpy as np

from ...core.config import WheelSettings
from ...core.geometry import rotation as rot
from ...core.geometry.rotation import Vec3
from ...core.headers import stamp_of
from ...core.types import NEVER
from ...legacy import WheelSample
from ...messages.common import twist_in
from .model import WheelReading

_NOT_MEASURED = 100.0
"""A variance, in (m/s)^2. Drivers give more than this for what they do not measure."""

_AVERAGED_NS = 50_000_000
_NOISY_SAMPLES, _STUCK_SAMPLES = 20, 5


def sample_of(message: Any) -> WheelSample:
    """Read an Odometry, a TwistStamped or a TwistWithCovarianceStamped."""
    return WheelSample(stamp_of(message), *twist_in(message))


def used_variances(
    speeds: tuple[float, ...], given: tuple[float, ...], settings: WheelSettings
) -> Vec3:
    """Return each axis's variance, never below the settings', or infinity if it is of no use.

    A zero that is said to be no measurement, sideways or upward, is still what wheels enforce.
    """
    least = settings.speed_stddev**2, settings.speed_stddev**2, settings.vertical_stddev**2
    x, y, z = (
        max(variance, floor) if 0.0 <= variance < _NOT_MEASURED
        else floor if axis and not speed
        else math.inf
        for axis, (speed, variance, floor) in enumerate(zip(speeds, given, least, strict=True))
    )  # fmt: skip
    return x, y, z


class Averager:
    """The mean of 50 ms of readings holds all that they tell, at the cost of one update."""

    def __init__(self) -> None:
        self._gathered: list[WheelReading] = []
        self._before_ns = NEVER

    def mean_with(self, reading: WheelReading) -> WheelReading | None:
        """Return the mean, if this reading completes it."""
        stamp_ns, slot = reading.stamp_ns, reading.stamp_ns // _AVERAGED_NS
        if self._gathered and not 0 <= slot - self._gathered[0].stamp_ns // _AVERAGED_NS <= 1:
            self._gathered.clear()
        self._gathered.append(reading)
        next_ns, self._before_ns = 2 * stamp_ns - self._before_ns, stamp_ns
        if next_ns // _AVERAGED_NS == self._gathered[0].stamp_ns // _AVERAGED_NS:
            return None
        gathered, self._gathered = self._gathered, []
        if (count := len(gathered)) == 1:
            return reading
        rows = ((*each.velocity, each.turn_rate, *each.variances) for each in gathered)
        x, y, z, rate, *means = (sum(column) / count for column in zip(*rows, strict=True))
        return reading._replace(
            stamp_ns=sum(each.stamp_ns for each in gathered) // count,
            velocity=(x, y, z),
            turn_rate=rate,
            variances=rot.scaled(means, 1.0 / count),
            samples=count,
        )


class StuckDetector:
    """Speeds that have been noisy do not repeat to the last digit.

    The gate would not tell: the wheels weigh so much that the estimate goes along with them. A
    base that echoes its commands has no such noise, and may repeat itself.
    """

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=_NOISY_SAMPLES + _STUCK_SAMPLES)

    def is_stuck(self, speed: float) -> bool:
        recent = self._recent
        recent.append(speed)
        if len(recent) != recent.maxlen or not speed or recent[-_STUCK_SAMPLES] != speed:
            return False
        changes = np.diff(recent)
        before, since = changes[: _NOISY_SAMPLES - 1], changes[_NOISY_SAMPLES:]
        is_noisy = before.all() and np.mean(before[1:] * before[:-1] < 0.0) > 0.25
        return bool(is_noisy and not since.any())
