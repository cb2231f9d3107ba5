"""Admitting the wheels' messages, and giving their covariances a meaning."""

import math

from ..config import WheelSettings
from ..errors import InputError
from ..geometry import rotation as rot
from ..geometry.rotation import Vec3
from ..health import Health
from ..sources.wheels import WheelReading
from ..types import NEVER, WheelSample, whole_stamp
from .history import History

_NOT_MEASURED = 100.0
"""A variance, in (m/s)^2. Drivers give more than this for what they do not measure."""

_FASTEST, _SHORTEST_NS, _MOST_WAITING = 200.0, 8_000_000, 200
_AVERAGED_NS = 50_000_000
_WAIT_NS = 1_000_000_000
"""For a first frame, before the wheels start the filter by themselves."""


class WheelInput:
    def __init__(self, history: History, health: Health) -> None:
        self._history, self._health = history, health
        self.samples = 0
        self.clear()

    def clear(self) -> None:
        self._last_ns = NEVER
        self._first_ns: int | None = None
        self._gathered: list[WheelReading] = []
        self._before_ns = NEVER

    def admit(self, sample: WheelSample, alone: bool) -> WheelReading | None:
        """`alone` tells that no landmark is to be expected."""
        history, config = self._history, self._history.config
        stamp_ns = whole_stamp(sample.stamp_ns)
        try:
            (x, y, z), (_, _, rate) = map(float, sample.linear), map(float, sample.angular)
            a, b, c = map(float, sample.variances)
        except (TypeError, ValueError) as error:
            raise InputError(
                "a wheel sample's linear, angular and variances take three numbers each"
            ) from error
        variances = _variances((x, y, z), (a, b, c), config.wheels)
        stamp_ns += round(config.wheels.time_offset * 1e9)
        lead = (stamp_ns - history.newest_ns) * 1e-9 if history.steps else 0.0
        if fault := self._fault(math.hypot(x, y, z, rate), variances[0], lead):
            self._health.drop(*fault)
            return None
        if not history.steps or abs(stamp_ns - self._last_ns) < _SHORTEST_NS:
            return None
        if stamp_ns <= history.stamp_of(0):
            return None
        self._last_ns, self._first_ns = stamp_ns, self._first_ns or stamp_ns
        self.samples += 1
        mount = history.base_T_imu.inverse() @ sample.base_T_wheels
        may_start = alone and stamp_ns - self._first_ns >= _WAIT_NS
        return WheelReading(stamp_ns, mount, (x, y, z), rate, variances, may_start)

    def averaged(self, reading: WheelReading) -> WheelReading | None:
        """Return the mean of the readings of about 50 ms, once this one completes it.

        That holds all that they tell, at the cost of one update.
        """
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
        stamp_ns = sum(each.stamp_ns for each in gathered) // count
        variances = rot.scaled(means, 1.0 / count)
        flags = reading.may_start, reading.at_rest
        return WheelReading(stamp_ns, reading.mount, (x, y, z), rate, variances, *flags, count)

    def _fault(self, size: float, variance: float, lead: float) -> tuple[str, str] | None:
        config = self._history.config
        if config.estimator == "paper":
            return "wheels_unused", "estimator paper takes no wheels; use estimator ppf"
        if not size < _FASTEST:
            return "invalid_wheels", "dropped wheels with NaN or an absurd speed; check the driver"
        if not math.isfinite(variance):
            return "wheels_unmeasured", (
                "dropped wheel odometry whose covariance says that the forward speed is not"
                " measured; give the driver a true figure, or zeros"
            )
        if abs(lead) > config.features.history or len(self._history.pending) > _MOST_WAITING:
            side = "ahead of" if lead > 0 else "behind"
            return "wheels_untimely", (
                f"wheel odometry is stamped {abs(lead):.3f} s {side} the IMU; put both on one"
                " clock, or set wheels.time_offset"
            )
        return None


def _variances(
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
