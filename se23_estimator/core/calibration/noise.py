"""Noise that was declared too small, or not at all, as the innovations show it."""

import math
from typing import NamedTuple

import numpy as np

from ..config import ImuSettings
from ..ekf.gate import chi2
from ..ekf.propagation import ProcessNoise
from ..geometry.rotation import Array

_FORGETTING = 0.98
_NOISELESS = 1e-4
_CAUTION_DOF = 60.0
"""A variance that rests on so few degrees of freedom is used at twice its estimate."""


class NoiseScale(NamedTuple):
    """A source's variance over the declared one, and the degrees of freedom behind that."""

    value: float = 1.0
    dof: float = 3.0

    @property
    def cautious(self) -> float:
        return self.value * (1.0 + _CAUTION_DOF / self.dof)

    def after(self, shown: float, dof: float) -> "NoiseScale":
        """Return the running mean with one more variance factor, of `dof` degrees of freedom.

        An outlying factor is clipped, and that of noiseless points is ignored.
        """
        if not (dof > 0.0 and shown > _NOISELESS):
            return self
        if self.dof > 100.0:
            shown = min(shown, (4.0 + 16.0 / dof) * self.value)
        total = self.dof * _FORGETTING + dof
        return NoiseScale(self.value + (shown - self.value) * dof / total, total)


class Persistence(NamedTuple):
    """How much of a landmark's residual returns in the next frame, as that of a poor lens does."""

    products: float = 0.0
    dof: float = 10.0
    ids: Array = np.empty(0, dtype=np.int64)
    residuals: Array = np.empty((0, 0))

    @property
    def correlation(self) -> float:
        return max(self.products / self.dof, 0.0)

    def factor(self, most_correlation: float) -> float:
        """Return the variance of white noise that averages out as slowly, over this noise's."""
        correlation = min(self.correlation, most_correlation)
        return (1.0 + correlation) / (1.0 - correlation)

    def after(self, ids: Array, residuals: Array, dof: float) -> "Persistence":
        new, old = np.nonzero(ids[:, None] == self.ids)
        a, b = residuals[new].ravel(), self.residuals[old].ravel()
        if not (squares := float(a.dot(a) + b.dot(b))) > 0.0:
            return Persistence(self.products, self.dof, ids, residuals)
        dof *= len(new) / len(ids)
        products = _FORGETTING * self.products + dof * 2.0 * float(a.dot(b)) / squares
        return Persistence(products, _FORGETTING * self.dof + dof, ids, residuals)


class Jitter(NamedTuple):
    """The variance of a sensor's stamps about their offset, by Fisher scoring."""

    estimate: float = 0.003**2
    information: float = 0.003**-4

    @property
    def variance(self) -> float:
        return max(self.estimate, 0.0)

    def after(self, gradient: float, weight: float) -> "Jitter":
        """Return the level after a scalar Kalman update by one innovation ratio.

        Take in H' S^-1 r and H' S^-1 H, for the Jacobian by time.
        """
        if not weight > 0.0:
            return self
        shown = self.variance + (min(gradient * gradient / weight, chi2(1)) - 1.0) / weight
        information = 0.995 * self.information + 0.5 * weight * weight
        estimate = self.estimate + (shown - self.estimate) * 0.5 * weight * weight / information
        return Jitter(estimate, information)


class SourceNoise(NamedTuple):
    scale: NoiseScale = NoiseScale()
    persistence: Persistence = Persistence()
    jitter: Jitter = Jitter()

    def factor(self, most_correlation: float) -> float:
        """Return what to multiply the declared variances by."""
        return self.scale.cautious * self.persistence.factor(most_correlation)


_WINDOW_NS = 500_000_000
_FIRST_VARIANCE, _DRIFT, _LARGEST = 1.0, 5e-3, math.log(1e6)
_LARGEST_STEP, _LARGEST_FALL = 1.5, 0.3
_WALK_OVER_NOISE, _LEAST_WALK = 0.1, 3e-5
"""In 1/s and rad/s²/√Hz. The ADIS16448 and the BMI160 have about that ratio."""

_CHANGE_VARIANCE_RATIO = 3.0
"""A window with so many times its variance shows that the noise has changed."""


class Level(NamedTuple):
    """The logarithm of a variance over its first guess, tracked by a scalar Kalman filter."""

    value: float = 0.0
    variance: float = _FIRST_VARIANCE

    def least_of(self, density: float) -> float:
        """Return a noise density that rests on this level, less the level's own deviation."""
        return density * math.exp(-0.5 * math.sqrt(self.variance))

    def after(self, ratio: float, reach: float, may_fall: bool) -> "Level":
        """`ratio` is of squared innovations, with some six degrees of freedom, to their variance.

        `reach` is the variance that this noise adds in a window, over that of its measurements.
        """
        sensitivity = 0.5 / (1.0 + reach**-0.5) if reach > 0.0 else 0.0
        variance = self.variance + _DRIFT
        if ratio > _CHANGE_VARIANCE_RATIO:
            variance = max(variance, 2.0)
        gain = variance * sensitivity / (variance * sensitivity**2 + 0.2)
        step = min(max(gain * (ratio - 1.0), -_LARGEST_FALL if may_fall else 0.0), _LARGEST_STEP)
        return Level(min(self.value + step, _LARGEST), variance * (1.0 - gain * sensitivity))


class ImuNoise(NamedTuple):
    """The IMU's errors as the innovations show them: of scale, alignment, timing and aliasing too.

    They show as innovations that are large or keep one sign, so the gradients of the likelihood
    are summed over half a second, plain and squared. Those by the attitude speak for the gyro,
    and those by position and velocity for the accelerometer.
    """

    gyro: Level = Level()
    accel: Level = Level()
    since_ns: int = 0
    window: tuple[Array, ...] = ()
    """The gradient and the information of each measurement since then, by turns."""
    by_frames: bool = False
    by_fixes: bool = False
    """Whether the window holds whole poses, and whether it holds positions."""

    def after(
        self,
        stamp_ns: int,
        gradient: Array,
        information: Array,
        is_frame: bool,
        is_fix: bool,
        used: ProcessNoise,
        declared: ImuSettings,
    ) -> "ImuNoise":
        """Take in the nine numbers of H' S^-1 r, and the diagonal of H' S^-1 H."""
        gyro, accel, since_ns, window, by_frames, by_fixes = self
        latest = gradient, information
        if stamp_ns - since_ns < _WINDOW_NS:
            return ImuNoise(
                gyro, accel, since_ns, window + latest, by_frames or is_frame, by_fixes or is_fix
            )
        gradients, weights = np.reshape(window, (-1, 2, 9)).swapaxes(0, 1)
        sums = np.add.reduce([gradients, gradients * gradients, weights], axis=1)
        seconds, least = _WINDOW_NS * 1e-9, _least(declared)
        turns, moves, speeds = sums[:, :3], sums[:, 3:6], sums[:, 6:]
        # Speed sensors declare generous noise, so they show a rough ride but no quiet IMU.
        if by_frames:
            gyro = gyro.after(
                _ratio(turns),
                used.gyro * seconds * sum(turns[2].tolist()) / 3.0,
                used.gyro > least.gyro,
            )
        speeds = speeds + moves * [[0.5 * seconds], [0.25 * seconds**2], [0.25 * seconds**2]]
        # Positions alone may take back what was learnt, but do not vouch for less than that.
        accel = accel.after(
            _ratio(speeds),
            used.accel * seconds * sum(speeds[2].tolist()) / 3.0,
            used.accel > least.accel if by_frames else by_fixes and accel.value > 0.0,
        )
        return ImuNoise(gyro, accel, stamp_ns, latest, is_frame, is_fix)

    def process_noise(self, declared: ImuSettings, white: tuple[float, float]) -> ProcessNoise:
        """Return the figures to use, given the measured white noise.

        The first guess is the largest of that, the declared figure and the default, since
        calibration that is estimated under too little noise goes wrong. Vibration counts as white
        noise though it mostly integrates to nothing, so the innovations may bring that guess down.
        """
        gyro, accel = math.exp(self.gyro.value), math.exp(self.accel.value)
        own, least, usual = as_declared(declared), _least(declared), _USUAL_NOISE
        gyro_white = max(gyro * max(own.gyro, usual.gyro, white[0]), least.gyro)
        accel_white = max(accel * max(own.accel, usual.accel, white[1]), least.accel)
        own = least
        gyro, accel = gyro_white / usual.gyro, accel_white / usual.accel
        return ProcessNoise(
            gyro_white,
            accel_white,
            max(min(gyro, max(math.exp(self.gyro.value), 1.0)) * usual.gyro_turn, own.gyro_turn),
            max(min(gyro, 1.0) * usual.gyro_walk, own.gyro_walk),
            max(min(accel, 1.0) * usual.accel_walk, own.accel_walk),
        )


def with_own_gyro_walk(noise: ProcessNoise, gyro_floor: float, imu: ImuSettings) -> ProcessNoise:
    """Replace the default walk of the gyro's bias by that which goes with its measured noise.

    The default is ten times a MEMS gyro's, so that a camera can follow the errors of lively motion.
    Positions show the tilt too slowly for that. They would only leave their noise in the bias.
    """
    if imu.gyro_bias_walk**2 != _USUAL_NOISE.gyro_walk:
        return noise
    walk = max(_WALK_OVER_NOISE**2 * gyro_floor, _LEAST_WALK**2)
    return noise._replace(gyro_walk=min(walk, noise.gyro_walk))


def _ratio(sums: Array) -> float:
    limit = chi2(1)
    return (
        sum(
            min(total * total / (weight + 1e-30), limit) + min(squares / (weight + 1e-30), limit)
            for total, squares, weight in sums.T.tolist()
        )
        / 6.0
    )


def as_declared(imu: ImuSettings) -> ProcessNoise:
    return ProcessNoise(
        imu.gyro_noise_density**2,
        imu.accel_noise_density**2,
        imu.gyro_turn_noise**2,
        imu.gyro_bias_walk**2,
        imu.accel_bias_walk**2,
    )


def _least(imu: ImuSettings) -> ProcessNoise:
    return ProcessNoise(*(_LEAST_SHARE * each for each in as_declared(imu)))


_LEAST_SHARE = 1 / 9
_USUAL_NOISE = as_declared(ImuSettings())
