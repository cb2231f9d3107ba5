"""The gyro's white noise, which passes for motion in the calibration's Jacobians.

It is also in the residual. In gentle motion, the product of the two would drag a mount by
decimetres and a time offset by tens of milliseconds. So the noise is measured and its pull taken
out, and what would still rest mostly on that is not learnt.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..config import ImuSettings
from ..correction.update import Innovation
from ..geometry import rotation as rot
from ..geometry.rotation import Array, Floats
from ..measurements.sensor_view import SensorView
from ..state.state import ImuNoiseScale, State
from .excitation import AVERAGING_S

FLOOR_WINDOW_S = 0.24

_SMOOTH_TERMS, _ROUGH_TERMS = 4, 4
"""Over a window, a cubic stands for the motion, and the next polynomials show the noise."""

_GEOMETRIC_MEAN = 0.92
"""Of a chi-square of twelve degrees, over its mean."""

_MOVING, _QUIETER, _WINDOWS_REMEMBERED = 3.0, 1.0 / 6.0, 200
_MOST_BEYOND_LEARNT = 2.5
_SHARED_POWER = 0.65
"""Of the noise in `steady_rate`, a residual holds that since the last frame, and some of the rest.

This power of the former's share fits simulations with frames at 5 to 50 Hz.
"""

_PULL_ERROR = 0.2
"""The pull is known to about this share."""

_DRAG_MEMORY_S = 4.0
_MOST_DRAG = np.repeat([math.inf, 0.3, 0.03], (3, 3, 1))
"""Radians, metres and seconds. The gain is shut at this drag, and whole below half of it."""


class GyroFloor(NamedTuple):
    """The squared density of the readings' noise where they were quietest.

    Vibration is real motion, and must not be counted. So this never rises to a rougher stretch.
    """

    variance: float = math.inf
    windows: int = 0

    def after(self, rates: Array) -> "GyroFloor":
        """Take in the rates of the last `FLOOR_WINDOW_S`."""
        if len(rates) < _SMOOTH_TERMS + _ROUGH_TERMS:
            return self
        terms = _rough_terms(len(rates)).dot(rates).ravel()
        shown = float(terms.dot(terms)) / len(terms) * FLOOR_WINDOW_S / len(rates) / _GEOMETRIC_MEAN
        if not 0.0 < shown < _MOVING * self.variance:
            return self
        if not self.windows:
            return GyroFloor(shown, 1)
        windows = min(self.windows + 1, _WINDOWS_REMEMBERED)
        windows = 2 if shown < _QUIETER * self.variance else windows
        return GyroFloor(self.variance * (shown / self.variance) ** (1.0 / windows), windows)

    def borne_out(self, imu: ImuSettings, scale: ImuNoiseScale, rate: float) -> float:
        """Return the squared density whose pull to take out.

        A floor far above the noise that the frames show is vibration: the vehicle never rested, or
        the IMU is too slow to tell. The declared figure then serves, as the learnt one holds the
        gyro's other errors too. One a little above counts only where the frames ask for more.
        """
        declared = imu.gyro_noise_density**2
        learnt = declared * scale.gyro + (imu.gyro_turn_noise * rate) ** 2 * scale.gyro_turn
        if self.variance > _MOST_BEYOND_LEARNT * learnt:
            return declared
        return min(self.variance, max(scale.gyro, 1.0) * learnt)

    def caution(self, borne_out: float) -> float:
        """Return by how much to overstate the drag on a time offset, given what is taken out.

        The rest may be noise too, and would throw the offset far before the frames show that.
        """
        rest = max(self.variance / borne_out - 1.0, 0.0) if self.windows else 0.0
        return 1.0 + rest / _PULL_ERROR


@lru_cache(maxsize=16)
def _rough_terms(count: int) -> Array:
    powers = np.linspace(-1.0, 1.0, count)[:, None] ** np.arange(_SMOOTH_TERMS + _ROUGH_TERMS)
    return np.linalg.qr(powers)[0].T[_SMOOTH_TERMS:]


def steady_rate(rates: Array, newest: Floats) -> Floats:
    """Return the newest rate, drawn to the mean of the last ones as far as noise explains the gap.

    A noisy rate would make the filter sure of a time offset that it has hardly moved.
    """
    if len(rates) < 4:
        return newest
    steps = (rates[1:] - rates[:-1]).ravel()
    noise = float(steps.dot(steps)) / (4.0 * (len(rates) - 1))
    mean = rot.scaled(rates.sum(axis=0).tolist(), 1.0 / len(rates))
    gap = rot.subtract(newest, mean)
    return rot.add(mean, gap, max(1.0 - 2.0 * noise / (math.hypot(*gap) ** 2 + 1e-30), 0.0))


def jitter_pull(state: State, innovation: Innovation, sensor: SensorView, interval: float) -> Array:
    """Return a frame's mean pull on a mount and time offset, as information, for a density of 1."""
    _, weights = innovation.on_pose()
    (xx, _, _, _, xy, xz), (_, yy, _, yx, _, yz), (_, _, zz, zx, zy, _), *_ = weights
    back = rot.conjugate(rot.multiply(state.navigation.q_xyzw, sensor.mount.q_xyzw))
    pull = rot.scaled(rot.rotate(back, (yz - zy, zx - xz, xy - yx)), interval)
    shared = min(interval / AVERAGING_S, 1.0) ** _SHARED_POWER
    return np.array((0.0, 0.0, 0.0, *pull, -shared * (xx + yy + zz)))


class Drag(NamedTuple):
    """Running means of that pull, and of what frames tell of the same seven numbers.

    Their ratio is how far the noise would drag each in the end. What the pull is wrong by
    remains of that drag.
    """

    pull: Array = np.zeros(7)
    information: Array = np.zeros(7)

    def after(self, pull: Array, variances: Array, drops: Array, dt: float) -> "Drag":
        """`drops` are what the Kalman gain would take off the variances."""
        information = drops / (variances * np.abs(variances - drops) + 1e-60)
        keep = math.exp(-dt / _DRAG_MEMORY_S)
        return Drag(keep * self.pull + pull, keep * self.information + information)

    def opening(self) -> Array | None:
        """Return the share of the gain that each number may have, or None for all of it."""
        drags = np.abs(self.pull) / (np.abs(self.information) + 1e-30)
        shares = 2.0 - 2.0 * drags / _MOST_DRAG
        return None if shares.min() >= 1.0 else shares.clip(0.0, 1.0)
