"""From the IMU's state to the base frame's, lever arm included, for one sample or for many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..config import Config
from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, MATRIX, BlockMatrix
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Floats, Quat, Vec3
from ..motion.prediction import Navigation
from ..motion.propagation import process_noise, transition
from ..state.blocks import (
    ATTITUDE,
    BIASES,
    GYRO_BIAS,
    MOVING,
    NAVIGATION,
    POSITION,
    VELOCITY,
)
from ..state.covariance import layout_of
from ..steps.filter_state import FilterState
from ..types import Estimate
from .history import Step
from .published import Published, published, published_once

_AT = layout_of(MOVING)
_POSITION, _ROTATION, _VELOCITY, _SPIN = (slice(i, i + 3) for i in range(0, 12, 3))
_REORDER = np.zeros((12, _AT.size))
_REORDER[np.arange(9), _AT.rows((POSITION, ATTITUDE, VELOCITY))] = 1.0
_TO_BASE = BlockMatrix(
    _REORDER,
    [(_POSITION, _AT[ATTITUDE], -CROSS)],
    [(_VELOCITY, _AT[ATTITUDE], -CROSS)],
    [(_SPIN, _AT[GYRO_BIAS], -MATRIX)],
)
_TO_TWIST = BlockMatrix(
    np.zeros((6, 12)), [(slice(0, 3), _VELOCITY, MATRIX), (slice(3, 6), _SPIN, MATRIX)]
)
_GYRO_BIAS_DIAGONAL = _AT.rows(GYRO_BIAS)


@dataclass(slots=True, eq=False)
class _Motion:
    """The base's motion. Each number is a float for one sample and an array for many."""

    position: Vec3
    q_xyzw: Quat
    velocity: Vec3
    spin: Vec3
    """The angular velocity, in map axes."""
    jacobian: Array
    """Of the four, in that order, by the state's error."""


def _base_motion(navigation: ExtendedPose, gyro: Floats, imu_T_base: Pose) -> _Motion:
    q_xyzw, position, velocity = navigation
    arm = rot.rotate(q_xyzw, imu_T_base.position)
    spin = rot.rotate(q_xyzw, gyro)
    swing = rot.cross(spin, arm)
    jacobian = _TO_BASE([*arm, *swing, *rot.matrix_entries(q_xyzw)])
    if any(imu_T_base.position):
        jacobian[..., _VELOCITY, :] -= rot.skew(np.array(arm).T) @ jacobian[..., _SPIN, :]
    return _Motion(
        rot.add(position, arm),
        rot.multiply(q_xyzw, imu_T_base.q_xyzw),
        rot.add(velocity, swing),
        spin,
        jacobian,
    )


def _sigma(now: FilterState) -> Vec3:
    return now.funnel.sigma if now.funnel else rot.ZERO


def _noise(
    at_start: Published,
    ends: tuple[ExtendedPose, ExtendedPose],
    dt: Any,
    rate: float,
    config: Config,
) -> Array:
    """The reading's own noise enters the angular velocity just as the bias's error does."""
    noise = process_noise(config.imu, at_start.imu_noise, *ends, dt)
    noise[..., _GYRO_BIAS_DIAGONAL, _GYRO_BIAS_DIAGONAL] += config.imu.gyro_noise_density**2 * rate
    return noise


def estimate_at(step: Step, imu_T_base: Pose, imu_rate: float, config: Config) -> Estimate:
    stamp_ns, reading, predicted, latest = step
    assert latest is not None
    state, end = latest.state, ExtendedPose._make(predicted)
    dt, at_start = (stamp_ns - state.stamp_ns) * 1e-9, published_once(latest, config)
    moving = transition(state.navigation, end, dt, state.gravity)
    turn, move, kick, *biases = moving.dot(at_start.offset)[_AT.inertial].reshape(-1, 3).tolist()
    gyro_bias, accel_bias = map(rot.add, (state.gyro_bias, state.accel_bias), biases)
    motion = _base_motion(end.plus(turn, move, kick), rot.subtract(reading, gyro_bias), imu_T_base)
    covariance = _noise(at_start, (state.navigation, end), dt, imu_rate, config)
    covariance += moving.dot(at_start.covariance).dot(moving.T)
    covariance = motion.jacobian.dot(covariance).dot(motion.jacobian.T)
    if config.estimator == "paper":
        covariance[:] = 0.0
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
        gyro_bias,
        accel_bias,
        _sigma(latest),
        covariance[:9, :9],
        to_twist.dot(covariance).dot(to_twist.T),
    )


COLUMNS = [
    *("px", "py", "pz", "qx", "qy", "qz", "qw", "vx", "vy", "vz"),
    *(name + axis for name in ("sd_p", "sd_r", "sd_v", "bg", "ba", "sigma_") for axis in "xyz"),
]


def table_of(steps: Sequence[Step], imu_T_base: Pose, imu_rate: float, config: Config) -> Array:
    """Return a row of `COLUMNS` for each step: the numbers of `estimate_at`, far faster."""
    held: list[FilterState] = []
    owners, ages = [], []
    stamps_ns, readings, predicted, states = zip(*steps, strict=True)
    for stamp_ns, latest in zip(stamps_ns, states, strict=True):
        if not held or latest is not held[-1]:
            held.append(latest)
        owners.append(len(held) - 1)
        ages.append(stamp_ns - latest.state.stamp_ns)
    start = _stacked([each.state.navigation for each in held], owners)
    end = _stacked(predicted, slice(None))
    slow = np.array([(*f.state.gyro_bias, *f.state.accel_bias, *_sigma(f)) for f in held])[owners]
    at_start = published(held, config).of_rows(owners)
    dt = np.array(ages) * 1e-9
    moving = transition(start, end, dt, at_start.gravity)
    noise = _noise(at_start, (start, end), dt, imu_rate, config)
    offset = np.einsum("nij,nj->ni", moving[:, _AT[NAVIGATION]], at_start.offset)
    slow[:, :6] += at_start.offset[:, _AT[BIASES]]
    turns, moves, kicks = (offset[:, _AT[block]] for block in NAVIGATION)
    q_xyzw = rot.multiply(rot.exp_each(turns).T, end.q_xyzw)
    end = ExtendedPose(q_xyzw, rot.add(end.position, moves.T), rot.add(end.velocity, kicks.T))
    gyro = np.array(readings)[:, :3] - slow[:, :3]
    motion = _base_motion(end, gyro.T, imu_T_base)
    rows = motion.jacobian[:, :9]
    by_start = rows @ moving
    variances = np.einsum("nij,nij->ni", by_start @ at_start.covariance, by_start)
    stddevs = np.sqrt(variances + np.einsum("nij,nij->ni", rows @ noise, rows))
    if config.estimator == "paper":
        stddevs[:] = 0.0
    return np.column_stack([*motion.position, *motion.q_xyzw, *motion.velocity, stddevs, slow])


def _stacked(poses: Sequence[Navigation], rows: Any) -> ExtendedPose:
    """Return one pose that has an array, over these rows, for each of its numbers."""
    numbers: Any = np.array([q + p + v for q, p, v in poses])[rows].T.copy()
    return ExtendedPose(numbers[:4], numbers[4:7], numbers[7:])
