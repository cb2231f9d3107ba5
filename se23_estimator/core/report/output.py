"""The published estimate of the base frame, lever arm included, for one sample or for many.

It is the observer's, with the filter's covariance plus d d' for the distance d between the two.
"""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..ekf.blocks import (
    ACCEL_BIAS,
    ATTITUDE,
    BIASES,
    GYRO_BIAS,
    IMU_STATE,
    NAVIGATION,
    POSITION,
    VELOCITY,
)
from ..ekf.covariance import layout_of
from ..ekf.prediction import Navigation
from ..ekf.propagation import ProcessNoise, process_noise, transition, transitioned
from ..fusion.history import Step
from ..fusion.snapshot import Snapshot
from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, MATRIX, BlockMatrix, rows_of
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Floats, Quat, Vec3
from ..integrity.bound import bound, bounded_variances, protection_terms_of
from ..ppf.observer import carried
from ..types import Estimate
from .published import published

_AT = layout_of(IMU_STATE)
_POSITION, _ROTATION, _VELOCITY, _SPIN = (slice(i, i + 3) for i in range(0, 12, 3))
_REORDER = np.zeros((12, _AT.size))
_REORDER[np.arange(9), _AT.rows((POSITION, ATTITUDE, VELOCITY))] = 1.0
_TO_BASE = BlockMatrix(
    _REORDER,
    [(_POSITION, _AT[ATTITUDE], -CROSS)],
    [(_VELOCITY, _AT[ATTITUDE], -CROSS)],
    [(_SPIN, _AT[GYRO_BIAS], -MATRIX)],
)
_TO_BOTH = BlockMatrix(
    np.diag([1.0] * 9 + [0.0] * 6)[:, :12],
    [(slice(9, 12), _VELOCITY, MATRIX), (slice(12, 15), _SPIN, MATRIX)],
)
"""Keeps the position, the attitude and the velocity, and appends the twist in base axes."""

_GYRO_BIAS_DIAGONAL = _AT.rows(GYRO_BIAS)

_ANYWHERE = np.array([1e6, 1e6, 1e6, 0.0, 0.0, math.pi**2 / 3.0])
"""The variances of the position and the attitude of a vehicle that nothing has placed."""

COLUMNS = [
    *("px", "py", "pz", "qx", "qy", "qz", "qw", "vx", "vy", "vz"),
    *(name + axis for name in ("sd_p", "sd_r", "sd_v", "bg", "ba", "sigma_") for axis in "xyz"),
    *("bound_p", "bound_r", "bound_h", "bound_v"),
]


class _Motion(NamedTuple):
    """The base's motion. Each number is a float for one sample and an array for many."""

    position: Vec3
    q_xyzw: Quat
    velocity: Vec3
    spin: Vec3
    """The angular velocity, in map axes."""
    imu_q_xyzw: Quat
    arm: Vec3
    """From the IMU to the base, in map axes."""
    swing: Vec3
    """What the rotation adds to the IMU's velocity."""

    def jacobian(self) -> Array:
        """Return that of the first four fields, in their order, by the state's error."""
        jacobian = _TO_BASE([*self.arm, *self.swing, *rot.matrix_entries(self.imu_q_xyzw)])
        if jacobian.ndim > 2 or any(self.arm):
            jacobian[..., _VELOCITY, :] -= rot.skew(np.array(self.arm).T) @ jacobian[..., _SPIN, :]
        return jacobian


def _base_motion(navigation: ExtendedPose, gyro: Floats, imu_T_base: Pose) -> _Motion:
    q_xyzw, position, velocity = navigation
    arm = rot.rotate(q_xyzw, imu_T_base.position)
    spin = rot.rotate(q_xyzw, gyro)
    swing = rot.cross(spin, arm)
    map_q_base = rot.multiply(q_xyzw, imu_T_base.q_xyzw)
    return _Motion(
        rot.add(position, arm), map_q_base, rot.add(velocity, swing), spin, q_xyzw, arm, swing
    )


class _Update(NamedTuple):
    """What is published of one snapshot, and so changes only with a measurement."""

    snapshot: Snapshot
    offset: list[float]
    """What model averaging adds to the blocks of `IMU_STATE`."""
    covariance: Array
    gyro_bias: Vec3
    """What is taken off the gyro's readings, its scale errors at the operating point included."""
    own_biases: tuple[Vec3, Vec3]
    """The gyro's and the accelerometer's, without those errors."""
    protection_terms: Floats


class Mean(NamedTuple):
    """The estimate at one step, without its covariance."""

    motion: _Motion
    averaging_turn: float
    """The angle by which model averaging has moved the attitude."""
    observed: ExtendedPose
    """The observer's pose of the IMU."""
    update: _Update


def _update_of(snapshot: Snapshot) -> _Update:
    state = snapshot.state
    offsets, (covariance,), errors = published([state])
    (offset,), (errors,) = offsets.tolist(), errors.tolist()
    gyro_bias = rot.add(state.gyro_bias, offset[_AT[GYRO_BIAS]])
    accel_bias = rot.add(state.accel_bias, offset[_AT[ACCEL_BIAS]])
    own = rot.subtract(gyro_bias, errors), rot.subtract(accel_bias, errors[3:])
    return _Update(snapshot, offset, covariance, gyro_bias, own, protection_terms_of(snapshot))


def _rate_variance(step: Step, rate_hz: float) -> float:
    """Return a gyro reading's variance: as the filter has learnt it, or as the samples show it."""
    _, _, _, latest, imu = step
    assert latest is not None
    return max(latest.noise.gyro, imu.white_noise[0]) * rate_hz


def _noise(
    noise: ProcessNoise, start: ExtendedPose, end: ExtendedPose, dt: Any, rate_variance: Any
) -> Array:
    """Return the process noise over dt, with a gyro reading's variance.

    The reading's own noise enters the angular velocity just as the bias's error does.
    """
    matrix = process_noise(noise, start, end, dt)
    matrix[..., _GYRO_BIAS_DIAGONAL, _GYRO_BIAS_DIAGONAL] += np.asarray(rate_variance)[..., None]
    return matrix


def _gyro_of(step: Step) -> Floats:
    """Return the reading, or what stands in for that of a frozen IMU."""
    _, reading, _, latest, imu = step
    assert latest is not None
    return rot.add(latest.turning.spin, latest.state.gyro_bias) if imu.is_frozen else reading[:3]


class Output:
    """`paper` has no covariance, and gives zeros and infinite bounds."""

    def __init__(self, has_covariance: bool) -> None:
        self.imu_T_base, self._has_covariance = Pose(), has_covariance
        self._update: _Update | None = None
        self._made: tuple[Step, Estimate] | None = None

    def made_at(self, step: Step) -> Estimate | None:
        """Return the last estimate that was made, if it is of this step."""
        return self._made[1] if self._made is not None and self._made[0] is step else None

    def estimate_at(self, step: Step, rate_hz: float, is_unplaced: bool = False) -> Estimate:
        mean = self.mean_at(step)
        covariances = self.covariances_at(step, mean, rate_hz, is_unplaced)
        return self.assemble(step, mean, covariances, self.bounds_of(mean, covariances))

    def mean_at(self, step: Step) -> Mean:
        """Return the observer's prediction with the model average added, in plain floats."""
        stamp_ns, _, predicted, latest, _ = step
        assert latest is not None
        state, end = latest.state, ExtendedPose._make(predicted)
        if (update := self._update) is None or update.snapshot is not latest:
            update = self._update = _update_of(latest)
        dt = (stamp_ns - state.stamp_ns) * 1e-9
        dtheta, dp, dv = transitioned(update.offset, state.navigation, end, dt, state.gravity)
        if (own := latest.observer.navigation) is not None:
            end = carried(own, state.navigation, end, dt, state.gravity)
        spin = rot.subtract(_gyro_of(step), update.gyro_bias)
        motion = _base_motion(end.boxplus(dtheta, dp, dv), spin, self.imu_T_base)
        return Mean(motion, math.hypot(*dtheta), end, update)

    def covariances_at(self, step: Step, mean: Mean, rate_hz: float, is_unplaced: bool) -> Array:
        """Return `Estimate.covariance` and `twist_covariance` as the two blocks of one matrix."""
        latest, motion = mean.update.snapshot, mean.motion
        filtered = ExtendedPose._make(step.predicted)
        dt, start = (step.stamp_ns - latest.state.stamp_ns) * 1e-9, latest.state.navigation
        covariance = _noise(latest.noise, start, filtered, dt, _rate_variance(step, rate_hz))
        moving = transition(start, filtered, dt, latest.state.gravity)
        covariance += moving.dot(mean.update.covariance).dot(moving.T)
        if latest.observer.navigation is not None:
            turn = rot.turn_between(filtered.q_xyzw, mean.observed.q_xyzw)
            apart = np.array(sum(map(rot.subtract, mean.observed[1:], filtered[1:]), turn))
            covariance[:9, :9] += apart[:, None] * apart
        to_both = _TO_BOTH(rot.matrix_entries(rot.conjugate(motion.q_xyzw)))
        to_both[9:12, _ROTATION] = to_both[9:12, _VELOCITY].dot(rot.skew(motion.velocity))
        jacobian = to_both.dot(motion.jacobian())
        both: Array = jacobian.dot(covariance).dot(jacobian.T) * self._has_covariance
        if is_unplaced:
            both[:6, :6] += np.diag(_ANYWHERE)
        return both

    def bounds_of(self, mean: Mean, covariances: Array) -> list[float]:
        """Return the bounds on the position, the attitude, x and y together, and the height."""
        terms = mean.update.protection_terms
        variances = bounded_variances(covariances.diagonal().tolist()[:6], covariances.item(0, 1))
        variances = variances if self._has_covariance else (math.inf,) * 4
        separations = terms[4], terms[5] + mean.averaging_turn, *terms[6:]
        return list(map(bound, variances, terms, separations))

    def assemble(
        self, step: Step, mean: Mean, covariances: Array, bounds: Sequence[float]
    ) -> Estimate:
        motion = mean.motion
        back = rot.conjugate(motion.q_xyzw)
        estimate = Estimate(
            step.stamp_ns,
            motion.position,
            motion.q_xyzw,
            motion.velocity,
            rot.rotate(back, motion.velocity),
            rot.rotate(back, motion.spin),
            *mean.update.own_biases,
            mean.update.snapshot.observer.sigma,
            covariances[:9, :9],
            covariances[9:, 9:],
            *bounds,
        )
        self._made = step, estimate
        return estimate

    def table_of(self, steps: Sequence[Step], rate_hz: float, unplaced: Any = False) -> Array:
        """Return a row of `COLUMNS` for each step: the numbers of `estimate_at`, far faster."""
        held: list[Snapshot] = []
        indices, ages = [], []
        for stamp_ns, _, _, latest, _ in steps:
            assert latest is not None
            if not held or latest is not held[-1]:
                held.append(latest)
            indices.append(len(held) - 1)
            ages.append(stamp_ns - latest.state.stamp_ns)
        states, dt, owners = [each.state for each in held], np.array(ages) * 1e-9, np.array(indices)
        start = _stacked([state.navigation for state in states], owners)
        own = _stacked([each.observer.navigation or each.state.navigation for each in held], owners)
        end = _stacked([step.predicted for step in steps], slice(None))
        figures = [
            (
                *s.gyro_bias,
                *s.accel_bias,
                *h.observer.sigma,
                *s.gravity,
                *h.noise,
                *protection_terms_of(h),
            )
            for s, h in zip(states, held, strict=True)
        ]
        slow, gravity, densities, terms = np.split(rows_of(figures, 25)[owners], [9, 12, 17], 1)
        offsets, covariances, by_scale = (each[owners] for each in published(states))
        moving = transition(start, end, dt, gravity.T)
        rate_variances = [_rate_variance(step, rate_hz) for step in steps]
        noise = _noise(ProcessNoise(*densities.T), start, end, dt, rate_variances)

        q_xyzw, *translations = carried(own, start, end, dt, gravity.T)
        turns = rot.turns_between(np.transpose(end.q_xyzw), np.transpose(q_xyzw))
        apart = np.hstack([turns, (np.array(translations) - end[1:]).reshape(6, -1).T])
        offset = np.einsum("nij,nj->ni", moving[:, _AT[NAVIGATION]], offsets)
        slow[:, :6] += offsets[:, _AT[BIASES]]
        turns, dps, dvs = (offset[:, _AT[block]] for block in NAVIGATION)
        q_xyzw = rot.multiply(rot.exp_each(turns).T, q_xyzw)
        end = ExtendedPose(q_xyzw, *map(rot.add, translations, (dps.T, dvs.T)))
        gyro = rows_of([_gyro_of(s) if s.imu.is_frozen else s.reading[:3] for s in steps], 3)
        motion = _base_motion(end, (gyro - slow[:, :3]).T, self.imu_T_base)
        slow[:, :6] -= by_scale
        rows = motion.jacobian()[:, :9]
        by_start = rows @ moving
        of_start, of_noise = by_start @ covariances, rows @ noise
        of_apart = np.einsum("nij,nj->ni", rows[..., :9], apart)
        variances, xy = of_apart**2, of_apart[:, 0] * of_apart[:, 1]
        for left, right in ((of_start, by_start), (of_noise, rows)):
            variances += np.einsum("nij,nij->ni", left, right)
            xy += np.einsum("nj,nj->n", left[:, 0], right[:, 1])
        variances[:, :6] += np.multiply.outer(unplaced, _ANYWHERE)
        stddevs = np.sqrt(variances) * self._has_covariance
        terms[:, 5] += np.linalg.norm(turns, axis=1)
        bounded = np.transpose(bounded_variances(variances[:, :6].T, xy))
        bounds = bound(bounded, terms[:, :4], terms[:, 4:])
        bounds += 0.0 if self._has_covariance else math.inf
        motions = *motion.position, *motion.q_xyzw, *motion.velocity
        return np.column_stack([*motions, stddevs, slow, bounds])


def _stacked(poses: Sequence[Navigation], rows: Any) -> ExtendedPose:
    """Return one pose that has an array, over these rows, for each of its numbers."""
    numbers: Any = rows_of(chain.from_iterable(poses), 10)[rows].T.copy()
    return ExtendedPose(numbers[:4], numbers[4:7], numbers[7:])
