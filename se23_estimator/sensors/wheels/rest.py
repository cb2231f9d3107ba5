"""Whether wheels rest."""

import math

from ...core.geometry import rotation as rot
from ...core.types import NEVER
from .model import WheelReading

_EXACTLY_ZERO, _NEARLY_ZERO, _NEARLY_NO_TURN = 1e-4, 0.003, 0.006
_EXACT_NS, _NEAR_NS = 200_000_000, 1_500_000_000


class RestDetector:
    def __init__(self) -> None:
        self._mean, self._is_exact = rot.ZERO, False
        self._last_ns, self._resting_ns = NEVER, -NEVER

    def is_at_rest(self, reading: WheelReading) -> bool:
        """Tell whether the wheels stand.

        Readings of exactly zero count soon, and noisy ones once their mean has long been zero.
        """
        (x, y, _), stamp_ns = reading.velocity, reading.stamp_ns
        twist = x, y, max(min(reading.turn_rate, 1.0), -1.0)
        share, self._last_ns = min(abs(stamp_ns - self._last_ns) * 1e-9, 0.2), stamp_ns
        mean = rot.add(self._mean, rot.subtract(twist, self._mean), share)
        if is_zero := max(map(abs, twist)) < _EXACTLY_ZERO:
            mean, self._resting_ns = rot.ZERO, min(self._resting_ns, stamp_ns + _EXACT_NS)
        elif (
            math.hypot(*mean[:2]) > _NEARLY_ZERO or abs(mean[2]) > _NEARLY_NO_TURN or self._is_exact
        ):
            self._resting_ns = -NEVER
        else:
            self._resting_ns = min(self._resting_ns, stamp_ns + _NEAR_NS)
        self._mean = mean
        self._is_exact = is_zero or (self._is_exact and math.hypot(*mean) < _NEARLY_NO_TURN)
        return stamp_ns >= self._resting_ns
