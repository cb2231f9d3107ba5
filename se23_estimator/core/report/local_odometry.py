"""odom -> base: the estimate's own increments, integrated outside the rewind.

No correction of the pose enters it. The attitude follows the gyro, less its estimated bias, and
leans toward the estimated vertical. The position follows the estimated velocity in body axes.
"""

import math

import numpy as np

from ..ekf.blocks import ATTITUDE, GYRO_BIAS, VELOCITY
from ..ekf.clones import ZUPT_CLONE
from ..fusion.history import History
from ..fusion.snapshot import Snapshot
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import ZERO, Array, Quat, Vec3
from ..types import NEVER

_UP = (0.0, 0.0, 1.0)
_LEVELLING_S = 0.5
"""The time constant with which a correction of the tilt is taken over."""


class LocalOdometry:
    def __init__(self, history: History) -> None:
        self._history = history
        self.stamp_ns = NEVER
        self._position, self._q_xyzw = ZERO, rot.NO_ROTATION
        """The base's position and the IMU's attitude."""
        self._velocity = self._spin = ZERO
        """The base's velocity in odom axes, and the angular velocity in the IMU's."""
        self._is_aided = False
        self._drift_m = self._drift_rad = self._tilt_variance = 0.0

    @property
    def pose(self) -> Pose:
        back = rot.conjugate(self._history.base_T_imu.q_xyzw)
        return Pose(rot.multiply(self._q_xyzw, back), self._position)

    def covariance(self) -> Array:
        """Return that of position and rotation, as if the errors of the rates had all added up."""
        tilt = self._tilt_variance
        return np.diag([self._drift_m**2] * 3 + [tilt, tilt, min(self._drift_rad, math.pi) ** 2])

    def advance(self, imu_T_base: Pose) -> None:
        """Go on to the newest step. While the filter restarts, the pose stays where it is."""
        stamp_ns, reading, (q_xyzw, _, velocity), now, imu = self._history.steps[-1]
        if now is None:
            return
        state, back, dt = now.state, rot.conjugate(q_xyzw), (stamp_ns - self.stamp_ns) * 1e-9
        up = rot.rotate(back, rot.scaled(state.gravity, -1.0) if any(state.gravity) else _UP)
        is_blind = imu.is_frozen or not 0.0 < dt <= self._history.config.imu.max_gap
        spin = now.turning.spin if is_blind else rot.subtract(reading, state.gyro_bias)
        if self.stamp_ns == NEVER:
            level = rot.aligning(rot.rotate(rot.conjugate(imu_T_base.q_xyzw), up), _UP)
            self._q_xyzw = rot.multiply(level, rot.conjugate(imu_T_base.q_xyzw))
        if not now.epochs.started_ns <= self.stamp_ns < stamp_ns:
            dt, self._is_aided = 0.0, False
        if is_parked := state.has(ZUPT_CLONE):
            spin = ZERO
        mean = spin if is_blind else rot.scaled(rot.add(spin, self._spin), 0.5)
        q_local = self._turned(mean, up, dt)
        self._is_aided = self._is_aided or _is_aided(now)
        own = ZERO
        if self._is_aided and not is_parked:
            own = rot.add(rot.rotate(back, velocity), rot.cross(spin, imu_T_base.position))
        velocity = rot.rotate(q_local, own)
        self._position = rot.add(self._position, rot.add(velocity, self._velocity), 0.5 * dt)
        self.stamp_ns, self._q_xyzw, self._velocity, self._spin = stamp_ns, q_local, velocity, spin

    def keep_house(self, seconds: float) -> None:
        if (now := self._history.latest) is None:
            return
        covariance, (_, _, velocity) = now.state.covariance, now.state.navigation
        self._tilt_variance = float(covariance.variances(ATTITUDE)[:2].max())
        if not now.state.has(ZUPT_CLONE):
            own = covariance.through({ATTITUDE: rot.skew(velocity), VELOCITY: np.eye(3)})
            sideways = min(self._drift_rad, 1.0) * math.hypot(*velocity)
            self._drift_m += seconds * (math.sqrt(abs(own.trace()) / 3.0) + sideways)
            self._drift_rad += seconds * math.sqrt(covariance.variances(GYRO_BIAS).max())

    def _turned(self, spin: Vec3, up: Vec3, dt: float) -> Quat:
        q_xyzw = rot.multiply(self._q_xyzw, rot.exp(rot.scaled(spin, dt)))
        share = min(dt / _LEVELLING_S, 1.0) / math.hypot(*up)
        lean = rot.scaled(rot.cross(rot.rotate(q_xyzw, up), _UP), share)
        return rot.normalised(rot.multiply(rot.exp(lean), q_xyzw))


def _is_aided(now: Snapshot) -> bool:
    """Tell whether anything has measured the motion. The IMU alone would carry the pose off."""
    return now.epochs.saw_map or now.provided_ns("position", "velocity", "motion") != NEVER
