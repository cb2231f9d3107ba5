"""Which parts of a sensor's calibration the recent motion makes observable.

Where it is not, the Jacobians hold only noise, which is correlated with the residual. An extended
Kalman filter would then wander off, and grow sure of it. This looks at the IMU's readings alone,
which no estimate can bend.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array

AVERAGING_S = 0.1
"""A reading is averaged over this long, to quiet vibration."""

_MEMORY_S = 2.0
LEAST_TURN, LEAST_FORCE = 0.02, 0.1
"""Changes of rad/s and m/s^2 that count as motion, beyond three deviations of the noise."""

_ENOUGH, _SMOOTHING = 2.0, 500.0
_STEADY_SHARE = 0.4
"""While a reading changes by less than this share of those, earlier motion counts for nothing."""

_EYE, _ALL = np.eye(3), np.eye(6)


class Excitation(NamedTuple):
    """The readings' running mean, and their scatter about it in units of the least that counts."""

    mean: Array | None = None
    scatter: Array = np.zeros((2, 3, 3))
    hidden: Array | None = _ALL
    """Columns of the unobservable rotations and translations of a sensor, in the IMU's axes."""
    shows_time_offset: bool = False
    last: Array = np.zeros((2, 3))
    wobble: float = 0.0
    """The mean square of the rate's change from one reading to the next."""
    smoothing_s: float = 0.0
    """Averaged over this long, the gyro's noise is a twentieth of that change."""

    @property
    def is_turning(self) -> bool:
        return self.hidden is None or self.scatter[0].trace() > 1.0

    @property
    def shows_all(self) -> bool:
        return self.hidden is None and self.shows_time_offset

    def hidden_of(self, imu_T_sensor: Pose) -> Array | None:
        """Return `hidden` in a sensor's own axes."""
        if self.hidden is None:
            return None
        back = rot.to_matrix(rot.conjugate(imu_T_sensor.q_xyzw))
        return (back @ self.hidden.reshape(2, 3, -1)).reshape(6, -1)

    def after(
        self, reading: Array, dt: float, gyro: float, accel: float, gyro_floor: float
    ) -> "Excitation":
        """Take in a mean reading, whose noise has these squared densities."""
        values = reading.reshape(2, 3)
        if self.mean is None:
            return self._replace(mean=values, last=values)
        least = (
            (math.sqrt(LEAST_TURN**2 + 9.0 * gyro / AVERAGING_S),),
            (math.sqrt(LEAST_FORCE**2 + 9.0 * accel / AVERAGING_S),),
        )
        share, change = min(dt / _MEMORY_S, 0.25), values - self.mean
        scaled = change / least
        scatter = self.scatter + share * (scaled[:, :, None] * scaled[:, None] - self.scatter)
        turn, force = (math.hypot(*each) for each in (values - self.last).tolist())
        wobble = self.wobble + share * (turn * turn - self.wobble)
        smoothing_s = _SMOOTHING * 3.0 * gyro_floor / (wobble + 1e-12)
        mean = self.mean + share * change
        is_steady = math.hypot(turn / least[0][0], force / least[1][0]) < _STEADY_SHARE
        hidden, shows_time_offset = (_ALL, False) if is_steady else _observability(scatter)
        return Excitation(mean, scatter, hidden, shows_time_offset, values, wobble, smoothing_s)


def _observability(scatter: Array) -> tuple[Array | None, bool]:
    """Return the extrinsics' unobservable directions, and whether the time offset is observable.

    A turn shows the extrinsics in the two directions across it; a force, their rotation.
    """
    (a, b, c), (_, d, e), (_, _, f) = scatter[0].tolist()
    if min(d + f - abs(b) - abs(c), a + f - abs(b) - abs(e), a + d - abs(c) - abs(e)) > _ENOUGH:
        return None, True
    totals = np.einsum("ijj->i", scatter)
    by_turn, by_force = totals[:, None, None] * _EYE - scatter
    strengths, axes = np.linalg.eigh(np.array([by_turn + by_force, by_turn]))
    directions = np.zeros((6, 6))
    directions[:3, :3], directions[3:, 3:] = axes
    weak = strengths.ravel() < _ENOUGH
    return directions[:, weak] if weak.any() else None, bool(totals.sum() > 1.5 * _ENOUGH)
