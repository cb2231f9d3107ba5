"""The true scale of the features' noise, and of the IMU's."""

import math
from operator import getitem
from typing import NamedTuple

from ..config import ImuSettings
from ..correction.update import Innovation
from ..state.state import ImuNoiseScale

_LEAST_FEATURE_SCALE = 1.0 / 9.0
"""Residuals do not show an error that all points share, so they cannot vouch for much less."""

_FRAMES_REMEMBERED = 100.0
_NOISELESS = 1e-4


class FeatureNoise(NamedTuple):
    """The variance that residuals show, over the declared one, and their degrees of freedom."""

    shown: float = 1.0
    freedom: float = 10.0

    @property
    def scale(self) -> float:
        return max(self.shown, _LEAST_FEATURE_SCALE)

    def after(self, shown: float, freedom: int) -> "FeatureNoise":
        """One wild frame counts for little, and points computed from a pose for nothing."""
        if freedom <= 0 or not shown > _NOISELESS:
            return self
        if self.freedom > 100.0:
            shown = min(shown, (4.0 + 16.0 / freedom) * self.shown)
        total = self.freedom * (1.0 - 1.0 / _FRAMES_REMEMBERED) + freedom
        return FeatureNoise(self.shown + (shown - self.shown) * freedom / total, total)


_BATCH = 10
_SENSITIVITY = 0.2
"""About how much the innovations' variance changes with the IMU's, both relative."""

_FIRST_VARIANCE, _DRIFT, _MOST_PER_FRAME = 0.3, 2e-3, 6.0
_FAR_TOO_SMALL, _CAUTIOUS, _FAR_TOO_LARGE = 0.45, 0.8, 2.0
_LARGEST = math.log(1e6)
_USUAL = ImuSettings()


class LogScale(NamedTuple):
    """The logarithm of a variance over the usual one, tracked by a scalar Kalman filter.

    An IMU's slow errors hardly show from one frame to the next, and a calibration that is learnt
    under too little noise goes wrong. So this begins no lower than the usual figure, comes down
    from there only on clear evidence, and never goes below both that and the declared figure.
    """

    value: float | None = None
    variance: float = _FIRST_VARIANCE

    def at(self, declared: float) -> float:
        return max(declared, 0.0) if self.value is None else max(self.value, min(declared, 0.0))

    def after(self, ratio: float, declared: float) -> "LogScale":
        """`ratio` is a batch's mean squared innovation over its variance."""
        noise, variance, value = 2.0 / (3 * _BATCH), self.variance + _DRIFT, self.at(declared)
        if not _FAR_TOO_SMALL < ratio < _FAR_TOO_LARGE:
            variance = max(variance, 1.0)
        gain = variance * _SENSITIVITY / (variance * _SENSITIVITY**2 + noise)
        step = gain * (ratio - (_CAUTIOUS if value < 0.0 else 1.0))
        return LogScale(
            min(value + min(step, 1.5), _LARGEST), variance * (1.0 - gain * _SENSITIVITY)
        )


class ImuNoise(NamedTuple):
    """The gyro answers for innovations that turn the IMU, the accelerometer for moves."""

    gyro: LogScale = LogScale()
    accel: LogScale = LogScale()
    frames: int = 0
    turns: float = 0.0
    moves: float = 0.0

    def after(self, innovation: Innovation, declared: ImuSettings) -> "ImuNoise":
        (a, b, c, x, y, z), weights = innovation.on_pose()
        d, e, f, u, v, w = map(getitem, weights, range(6))
        if not min(d, e, f, u, v, w) > 0.0:
            return self
        turns = self.turns + min(a * a / d + b * b / e + c * c / f, 3.0 * _MOST_PER_FRAME)
        moves = self.moves + min(x * x / u + y * y / v + z * z / w, 3.0 * _MOST_PER_FRAME)
        if self.frames + 1 < _BATCH:
            return ImuNoise(self.gyro, self.accel, self.frames + 1, turns, moves)
        gyro, accel = _logs_of(declared)
        count = 3 * _BATCH
        return ImuNoise(
            self.gyro.after(turns / count, gyro), self.accel.after(moves / count, accel)
        )

    def after_speeds(self, ratio: float, declared: ImuSettings) -> "ImuNoise":
        """Take in the wheels' mean squared innovation, over its variance.

        Their noise figures are generous, so they can show a rough ride but no quiet accelerometer.
        """
        moves = self.moves + 3.0 * min(ratio, _MOST_PER_FRAME)
        if self.frames + 1 < _BATCH:
            return self._replace(frames=self.frames + 1, turns=self.turns + 3.0, moves=moves)
        log = _logs_of(declared)[1]
        accel = self.accel.after(moves / (3 * _BATCH), log)
        least = min(self.accel.at(log), max(log, 0.0))
        return ImuNoise(self.gyro, accel._replace(value=max(accel.at(log), least)))

    def growth(self, declared: ImuSettings) -> tuple[float, float]:
        """Return the two variances over those that the learning began with."""
        gyro, accel = _logs_of(declared)
        return (
            math.exp(self.gyro.at(gyro) - max(gyro, 0.0)),
            math.exp(self.accel.at(accel) - max(accel, 0.0)),
        )

    def scale(self, declared: ImuSettings) -> ImuNoiseScale:
        """The other figures grow with the white noise, up to their usual ones.

        Only the noise of turning grows beyond that.
        """
        gyro_log, accel_log = _logs_of(declared)
        gyro = math.exp(self.gyro.at(gyro_log) - gyro_log)
        accel = math.exp(self.accel.at(accel_log) - accel_log)

        def along(scale: float, name: str) -> float:
            room = (getattr(_USUAL, name) / (getattr(declared, name) + 1e-30)) ** 2
            return max(min(scale, room), 1.0)

        beyond = max(gyro * math.exp(min(gyro_log, 0.0)), 1.0)
        turn = along(gyro / beyond, "gyro_turn_noise") * beyond
        walks = along(gyro, "gyro_bias_walk"), along(accel, "accel_bias_walk")
        return ImuNoiseScale(gyro, accel, *walks, turn)


def _logs_of(declared: ImuSettings) -> tuple[float, float]:
    return (
        2.0 * math.log(declared.gyro_noise_density / _USUAL.gyro_noise_density),
        2.0 * math.log(declared.accel_noise_density / _USUAL.accel_noise_density),
    )
