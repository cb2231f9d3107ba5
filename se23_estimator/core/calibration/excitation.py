"""Which parts of a sensor's calibration the recent motion shows.

Where it shows nothing, the Jacobians hold only noise, and that noise is correlated with the
residual. An extended Kalman filter would then wander off, and grow sure of it. So the gain is shut
in those directions. This looks at the IMU's readings alone, which no estimate can bend.
"""

import math
from typing import NamedTuple

import numpy as np

from ..config import ImuSettings
from ..geometry.rotation import Array
from ..motion.prediction import Reading

AVERAGING_S = 0.1
"""A reading is averaged over this long, to quiet vibration."""

_MEMORY_S = 2.0
_LEAST_TURN, _LEAST_FORCE = 0.02, 0.1
"""Changes of rad/s and m/s^2 that count as motion, beyond three deviations of the noise."""

_EYE = np.eye(3)


class Excitation(NamedTuple):
    """The readings' running mean, and their scatter about it in units of the least that counts."""

    mean: Array | None = None
    scatter: Array = np.zeros((2, 3, 3))
    gate: Array | None = np.zeros((7, 7))
    """Projects a correction of mount and time offset, in the IMU's axes. None leaves it whole."""

    @property
    def is_moving(self) -> bool:
        return self.gate is None or self.gate.item(-1) > 0.0

    def after(self, reading: Reading, dt: float, imu: ImuSettings) -> "Excitation":
        values = np.array(reading).reshape(2, 3)
        if self.mean is None:
            return self._replace(mean=values)
        noise = 3.0 / math.sqrt(AVERAGING_S)
        least = (
            (math.hypot(_LEAST_TURN, noise * imu.gyro_noise_density),),
            (math.hypot(_LEAST_FORCE, noise * imu.accel_noise_density),),
        )
        share, change = min(dt / _MEMORY_S, 0.25), values - self.mean
        scaled = change / least
        scatter = self.scatter + share * (scaled[:, :, None] * scaled[:, None] - self.scatter)
        return Excitation(self.mean + share * change, scatter, _gate(scatter))


def _gate(scatter: Array) -> Array | None:
    """A turn shows the mount in the two directions across it. So does a force, for its rotation."""
    (a, b, c), (_, d, e), (_, _, f) = scatter[0].tolist()
    if min(d + f - abs(b) - abs(c), a + f - abs(b) - abs(e), a + d - abs(c) - abs(e)) > 3.0:
        return None
    totals = np.einsum("ijj->i", scatter)
    by_turn, by_force = totals[:, None, None] * _EYE - scatter
    strengths, axes = np.linalg.eigh(np.array([by_turn + by_force, by_turn]))
    gate = np.zeros((7, 7))
    gate[:3, :3], gate[3:6, 3:6] = (axes * _opening(strengths)[:, None]) @ axes.swapaxes(1, 2)
    gate[6, 6] = _opening(totals.sum() / 1.5)
    return gate


def _opening(strength: Array) -> Array:
    return np.minimum(np.maximum(0.5 * (strength - 1.0), 0.0), 1.0)
