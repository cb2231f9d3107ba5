"""From the IMU's state to the base frame's, lever arm included, for one sample or for many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import covariance as cov
from . import rotation as rot
from .belief import Belief
from .blocks import CROSS, MATRIX, BlockMatrix
from .config import Config
from .pose import Pose
from .rotation import Array, Floats, Quat, Vec3
from .timeline import Step
from .types import Estimate

_POSITION, _ROTATION, _VELOCITY, _SPIN = (slice(i, i + 3) for i in range(0, 12, 3))
_REORDER = np.zeros((12, cov.SIZE))
_REORDER[np.arange(9), [3, 4, 5, 0, 1, 2, 6, 7, 8]] = 1.0
_TO_BASE = BlockMatrix(
    _REORDER,
    [(_POSITION, cov.ATTITUDE, -CROSS)],
    [(_VELOCITY, cov.ATTITUDE, -CROSS)],
    [(_SPIN, cov.GYRO_BIAS, -MATRIX)],
)
_TO_TWIST = BlockMatrix(
    np.zeros((6, 12)), [(slice(0, 3), _VELOCITY, MATRIX), (slice(3, 6), _SPIN, MATRIX)]
)
_GYRO_BIAS_DIAGONAL = np.arange(9, 12)


@dataclass(slots=True, eq=False)
class _Motion:
    """The base's motion. Each number is a float for one sample and an array for many."""

    position: Vec3
    q_xyzw: Quat
    velocity: Vec3
    spin: Vec3
    """The angular velocity, in map axes."""
    covariance: Array
    """Of the four, in that order."""


def _base_motion(
    nav: Floats, gyro: Floats, covariance: Array, imu_T_base: Pose, gyro_variance: float
) -> _Motion:
    arm = rot.rotate(nav[:4], imu_T_base.position)
    spin = rot.rotate(nav[:4], gyro)
    swing = rot.cross(spin, arm)
    jacobian = _TO_BASE([*arm, *swing, *rot.matrix_entries(nav[:4])])
    if any(imu_T_base.position):
        jacobian[..., _VELOCITY, :] -= rot.skew(np.array(arm).T) @ jacobian[..., _SPIN, :]
    # The reading's own noise enters the angular velocity just as the bias's error does.
    covariance[..., _GYRO_BIAS_DIAGONAL, _GYRO_BIAS_DIAGONAL] += gyro_variance
    return _Motion(
        rot.add(nav[4:7], arm),
        rot.multiply(nav[:4], imu_T_base.q_xyzw),
        rot.add(nav[7:], swing),
        spin,
        jacobian @ covariance @ jacobian.swapaxes(-1, -2),
    )


def _vehicle_covariance(belief: Belief) -> Array:
    covariance = belief.covariance[: cov.SIZE, : cov.SIZE]
    if belief.doubt is not None:
        covariance = covariance.copy()
        covariance[:6, :6] += np.outer(belief.doubt.offset, belief.doubt.offset)
    return covariance


def _predicted(covariance: Array, start: Any, end: Any, dt: Any, config: Config) -> Array:
    step = cov.transition(start, end, dt, config.gravity)
    return step @ covariance @ step.swapaxes(-1, -2) + cov.process_noise(config.imu, start, end, dt)


def estimate_at(step: Step, imu_T_base: Pose, imu_rate: float, config: Config) -> Estimate:
    stamp_ns, reading, nav, belief = step
    assert belief is not None
    dt = (stamp_ns - belief.stamp_ns) * 1e-9
    covariance = _predicted(_vehicle_covariance(belief), belief.nav, nav, dt, config)
    gyro = rot.subtract(reading, belief.gyro_bias)
    noise = config.imu.gyro_noise_density**2 * imu_rate
    motion = _base_motion(nav, gyro, covariance, imu_T_base, noise)
    if config.estimator == "paper":
        motion.covariance[:] = 0.0
    back = rot.conjugate(motion.q_xyzw)
    to_twist = _TO_TWIST(rot.matrix_entries(back))
    to_twist[:3, _ROTATION] = to_twist[:3, _VELOCITY].dot(rot.skew(motion.velocity))
    return Estimate(
        stamp_ns,
        motion.position,
        motion.q_xyzw,
        motion.velocity,
        rot.rotate(back, motion.velocity),
        rot.rotate(back, motion.spin),
        belief.gyro_bias,
        belief.accel_bias,
        belief.sigma,
        motion.covariance[:9, :9],
        to_twist.dot(motion.covariance).dot(to_twist.T),
    )


COLUMNS = [
    *("px", "py", "pz", "qx", "qy", "qz", "qw", "vx", "vy", "vz"),
    *(name + axis for name in ("sd_p", "sd_r", "sd_v", "bg", "ba", "sigma_") for axis in "xyz"),
]


def table_of(steps: Sequence[Step], imu_T_base: Pose, imu_rate: float, config: Config) -> Array:
    """Return a row of `COLUMNS` for each step: the numbers of `estimate_at`, far faster."""
    beliefs: list[Belief] = []
    owners, ages = [], []
    for stamp_ns, _, _, belief in steps:
        assert belief is not None
        if not beliefs or belief is not beliefs[-1]:
            beliefs.append(belief)
        owners.append(len(beliefs) - 1)
        ages.append(stamp_ns - belief.stamp_ns)
    nav = np.array([step[2] for step in steps]).T.copy()
    held = np.array([(*b.nav, *b.gyro_bias, *b.accel_bias, *b.sigma) for b in beliefs])[owners]
    gyro = np.array([step[1] for step in steps])[:, :3] - held[:, 10:13]
    covariance = np.array([_vehicle_covariance(belief) for belief in beliefs])[owners]
    covariance = _predicted(covariance, held[:, :10].T, nav, np.array(ages) * 1e-9, config)
    noise = config.imu.gyro_noise_density**2 * imu_rate
    motion = _base_motion(nav, gyro.T, covariance, imu_T_base, noise)
    stddevs = np.sqrt(np.einsum("ijj->ij", motion.covariance)[:, :9])
    if config.estimator == "paper":
        stddevs[:] = 0.0
    return np.column_stack(
        [*motion.position, *motion.q_xyzw, *motion.velocity, stddevs, held[:, 10:]]
    )
