"""The pose that a frame alone gives, with the calibration and the map as its update left them."""

import math

import numpy as np

from ..ekf.blocks import POSITION
from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, BlockMatrix
from ..geometry.pose_fit import MAX_ATTITUDE_VARIANCE, PoseFit
from .solving import Solution

lever_jacobian = BlockMatrix(np.eye(6), [(slice(3, 6), slice(0, 3), -CROSS)])
"""For an arm: how the attitude, and the arm's end, move with the attitude and the arm's root."""

_TINY = 1e-20 * np.eye(7)
_DAMPING = np.diag([1.0] * 3 + [1e-9] * 3)
"""Keeps the inverse finite where the frame leaves the attitude open."""


def fit_of(solution: Solution) -> PoseFit | None:
    """Take one Gauss-Newton step from the posterior, on the residuals that the update leaves."""
    observation, _, innovation, state, correction = solution
    sight, jacobian = observation.sight, innovation.jacobian
    if sight is None or correction is None or state.covariance.layout.ambiguous:
        return sight and sight.fit
    own = correction[innovation.columns]
    left = innovation.residual - jacobian.dot(own)
    q_xyzw, position, _ = state.navigation
    arm = rot.rotate(q_xyzw, sight.centroid)
    if sight.fit is not None:
        covariance = sight.fit.covariance
    else:
        by_pose, lever = jacobian[:, :6], lever_jacobian(rot.add(arm, own[3:6].tolist()))
        if sight.held is None and len(left) < 8:
            return None
        held = _DAMPING if sight.held is None else sight.held
        inverse = np.linalg.inv(by_pose.T.dot(by_pose) + held)
        if not inverse[:3, :3].trace() < MAX_ATTITUDE_VARIANCE:
            return None
        solver = lever.dot(inverse)
        left, covariance = solver.dot(left.dot(by_pose)), solver.dot(lever.T)
    a, b, c, x, y, z = left.tolist()
    pivot = position[0] + arm[0] + x, position[1] + arm[1] + y, position[2] + arm[2] + z
    turned = rot.multiply(rot.exp((a, b, c)), q_xyzw)
    return PoseFit(turned, pivot, sight.centroid, covariance, 0.0)


def recalibration_of(solution: Solution) -> list[float]:
    """Return the δθ and δp of the IMU by which the update of the calibration has moved the fit."""
    view, correction = solution.observation.view, solution.correction
    if view is None or correction is None:
        return [0.0] * 6
    own = correction[solution.state.covariance.layout[view.parts[-2:]]]
    return view.equivalent[:, -len(own) :].dot(-own).tolist()


def position_stddev_of(solution: Solution) -> float:
    """Return the filter's RMS error of position, but for what the sensor's calibration adds."""
    assert solution.observation.view is not None
    covariance, blocks = solution.state.covariance, solution.observation.view.parts[-2:]
    cross_cov = covariance.of(blocks, POSITION)
    explained = (
        np.linalg.solve(covariance.of(blocks) + _TINY, cross_cov).ravel().dot(cross_cov.ravel())
    )
    return math.sqrt(abs(sum(covariance.variances(POSITION).tolist()) - explained))
