"""Corrections whose gain comes from the covariance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from . import covariance as cov
from . import rotation as rot
from .belief import Belief, Offset
from .blocks import CROSS, BlockMatrix
from .pose_fit import Matches, PoseFit, linearise
from .rotation import Array

SURPRISE = 35.0
"""A squared normalised innovation that an honest filter exceeds in one frame of 200,000."""

_POSE_JACOBIAN = BlockMatrix(np.eye(6), [(cov.POSITION, cov.ATTITUDE, -CROSS)])


@dataclass(slots=True, eq=False)
class Innovation:
    """At most six measurements of attitude and position, weighed against a covariance."""

    residual: Array
    jacobian: Array
    noise: Array
    inverse: Array
    size: float
    """The squared normalised innovation."""


def _weighed(belief: Belief, residual: Array, jacobian: Array, noise: Array) -> Innovation:
    inverse = np.linalg.inv(jacobian.dot(belief.covariance[:6, :6]).dot(jacobian.T) + noise)
    return Innovation(
        residual, jacobian, noise, inverse, float(inverse.dot(residual).dot(residual))
    )


def pose_jacobian(arm: rot.Vec3) -> Array:
    """Return how the attitude, and the end of an arm, move with the attitude and its root."""
    return _POSE_JACOBIAN(arm)


def is_unremarkable(fit: PoseFit, offset: Offset) -> bool:
    """Tell whether the fit's own noise explains the offset, which needs no matrix inverted."""
    a, b, c, d, e, f = fit.variances
    (u, v, w), (x, y, z) = offset.turn, offset.shift
    return u * u / a + v * v / b + w * w / c + x * x / d + y * y / e + z * z / f < SURPRISE


def pose_innovation(belief: Belief, fit: PoseFit, offset: Offset) -> Innovation:
    """Take the fit as the measurement."""
    if offset.angle > 0.05:
        # The arm to the pivot no longer swings linearly. Measured at the IMU, any error is exact.
        residual = np.array(offset.turn + rot.subtract(fit.pose.position, belief.nav[4:7]))
        return _weighed(belief, residual, np.eye(6), fit.pose_covariance())
    residual = np.array(offset.turn + offset.shift)
    return _weighed(belief, residual, pose_jacobian(offset.arm), fit.covariance)


def point_innovation(belief: Belief, matches: Matches) -> Innovation:
    """Take the points as the measurement, where they fix the pose poorly or not at all."""
    pose = belief.pose
    system = linearise(matches, pose.q_xyzw, np.array(pose.position), np.zeros(3))
    reduced = np.asarray(np.linalg.qr(system, mode="r"))[:6]
    return _weighed(belief, reduced[:, 6], reduced[:, :6], np.eye(len(reduced)))


def apply_kalman(belief: Belief, innovation: Innovation) -> None:
    gain = belief.covariance[:, :6].dot(innovation.jacobian.T.dot(innovation.inverse))
    belief.covariance = cov.joseph(belief.covariance, gain, innovation.jacobian, innovation.noise)
    inject(belief, gain.dot(innovation.residual))


def inject(belief: Belief, correction: Array) -> None:
    """Add a correction of the error state to the belief."""
    values, nav = correction[: cov.SIZE].tolist(), belief.nav
    q_xyzw = rot.multiply(rot.exp(values[:3]), nav[:4])
    belief.gyro_bias = rot.add(belief.gyro_bias, values[9:12])
    belief.accel_bias = rot.add(belief.accel_bias, values[12:])
    belief.nav = (*q_xyzw, *rot.add(nav[4:7], values[3:6]), *rot.add(nav[7:], values[6:9]))
    if belief.placed is not None:
        _inject_with_landmarks(belief, np.array(nav[4:]), correction)


def _inject_with_landmarks(belief: Belief, before: Array, correction: Array) -> None:
    """Turn velocity and landmarks rigidly with the attitude, and carry the covariance along.

    Nothing observes the heading of placed landmarks. Keeping the error invariant in this way stops
    the filter from coming to believe otherwise, as a plain extended Kalman filter does.
    """
    placed = belief.placed
    assert placed is not None
    turn = correction[:3]
    remainder = rot.to_matrix(rot.exp(turn.tolist())) - np.eye(3) - rot.skew(turn)
    moves = correction.reshape(-1, 3).copy()
    moves[2] += remainder @ before[3:]
    moves[5:] += (placed.positions - before[:3]) @ remainder.T
    belief.nav = (*belief.nav[:7], *(before[3:] + moves[2]).tolist())
    belief.placed = replace(placed, positions=placed.positions + moves[5:])
    moves[[0, 3, 4]] = 0.0
    shear = -rot.skew(moves).reshape(-1, 3)
    covariance = belief.covariance + shear @ belief.covariance[:3]
    covariance += covariance[:, :3] @ shear.T
    belief.covariance = 0.5 * (covariance + covariance.T)


def admit_surprise(belief: Belief, offset: Offset) -> None:
    """Widen a covariance that frames keep contradicting, so that the biases are not blamed."""
    shift = math.hypot(*offset.shift)
    moved = math.hypot(*rot.subtract(offset.shift, rot.cross(offset.turn, offset.arm)))
    speed = min(shift, moved) / max(2.0 * belief.interval, 0.1)
    belief.covariance = cov.widened(belief.covariance, 0.6 * offset.angle, 0.6 * moved, 0.6 * speed)
