"""A frame's pose fit, as a measurement."""

import math
from dataclasses import dataclass

import numpy as np

from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, BlockMatrix
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array, Vec3
from ..state.blocks import ATTITUDE, POSE, POSITION
from ..state.covariance import Jacobian, layout_of
from .measurement import Measurement

SMALL_ANGLE = 0.05
"""Radians. Up to here, the arm to the pivot swings linearly."""

_AT = layout_of(POSE)
_LEVER = BlockMatrix(np.eye(_AT.size), [(_AT[POSITION], _AT[ATTITUDE], -CROSS)])


@dataclass(slots=True)
class FitError:
    """A fit seen from an estimate, in map axes.

    `turn` takes the estimated attitude to the fitted one. `arm` runs from the IMU to the pivot as
    the estimate sees it, and `shift` on from there to the pivot's true place.
    """

    turn: Vec3
    shift: Vec3
    arm: Vec3
    angle: float


def fit_error(estimate: ExtendedPose, fit: PoseFit) -> FitError:
    q_xyzw, (px, py, pz), _ = estimate
    turn = rot.log(rot.multiply(fit.q_xyzw, (-q_xyzw[0], -q_xyzw[1], -q_xyzw[2], q_xyzw[3])))
    arm = rot.rotate(q_xyzw, fit.pivot_body)
    x, y, z = fit.pivot_map
    shift = x - px - arm[0], y - py - arm[1], z - pz - arm[2]
    return FitError(turn, shift, arm, math.hypot(*turn))


def lever_jacobian(arm: Vec3) -> Array:
    """Return how the attitude, and the end of an arm, move with the attitude and its root."""
    return _LEVER(arm)


def at_pivot(fit: PoseFit, error: FitError) -> Measurement:
    """Measure attitude and pivot: (turn, shift) = (attitude, position - [arm]x attitude)."""
    residual = np.array(error.turn + error.shift)
    return Measurement(residual, {POSE: _LEVER(error.arm), **(fit.by_map or {})}, fit.covariance)


def fitted_pose(estimate: ExtendedPose, fit: PoseFit, error: FitError) -> Measurement:
    """Measure at the pivot where that is linear, and else at the IMU, where any error is exact."""
    if error.angle <= SMALL_ANGLE:
        return at_pivot(fit, error)
    residual = np.array(error.turn + rot.subtract(fit.pose.position, estimate.position))
    return Measurement(residual, {POSE: np.eye(6), **by_map_at_body(fit)}, fit.pose_covariance())


def by_map_at_body(fit: PoseFit) -> Jacobian:
    return {part: fit.to_body().dot(matrix) for part, matrix in (fit.by_map or {}).items()}
