"""The paper's correction law, applied implicitly to a frame's pose fit."""

import math
from operator import truediv

import numpy as np

from . import covariance as cov
from . import rotation as rot
from .belief import Belief, Offset, offset_of
from .blocks import CROSS, MATRIX, SCALAR, BlockMatrix
from .config import Gains
from .funnel import Errors, attitude_angle, attitude_error, attitude_step, barrier, position_step
from .kalman import pose_jacobian
from .pose_fit import PoseFit
from .rotation import Array, Floats, Quat, Vec3

_SMALL_ANGLE = 0.05
"""Radians. Well beyond this, an error is a disturbance and teaches the biases almost nothing."""

_MAX_SIGMA = 10.0
"""At the funnel's edge the adaptive law has no limit, and would leave the filter stiff for long."""

_TURN, _SHIFT = slice(0, 3), slice(3, 6)
_DIAGONAL = np.array([np.diag(unit) for unit in np.eye(3)])
_GAIN = BlockMatrix(
    np.zeros((cov.SIZE, 6)),
    [(cov.ATTITUDE, _TURN, SCALAR)],
    [(cov.POSITION, _TURN, CROSS)],
    [(cov.VELOCITY, _TURN, -CROSS)],
    [(cov.POSITION, _SHIFT, _DIAGONAL)],
    [(cov.VELOCITY, _SHIFT, _DIAGONAL)],
    [(cov.GYRO_BIAS, _TURN, -MATRIX)],
    [(cov.ACCEL_BIAS, _SHIFT, -MATRIX)],
)


def apply_law(belief: Belief, fit: PoseFit, offset: Offset, bounds: Errors, gains: Gains) -> Errors:
    """Correct the belief, and return the errors that are left.

    The paper turns about the landmarks' centroid. The gyro's noise then reaches position and
    velocity through the whole lever to it, as the fit's noise would if we turned about the IMU. So
    while the attitude error is small, the law acts halfway between the two, and the barrier guards
    the centroid's error afterwards.
    """
    if offset.angle > _SMALL_ANGLE:
        gain = _step(belief, fit.pivot_map, offset, bounds, gains)
    else:
        back = rot.scaled(rot.rotate(fit.q_xyzw, fit.pivot_body), -0.5)
        arm = rot.scaled(offset.arm, 0.5)
        shift = rot.add(offset.shift, rot.add(back, arm))
        halfway = Offset(offset.turn, shift, arm, offset.angle, offset.errors)
        gain = _step(belief, rot.add(fit.pivot_map, back), halfway, bounds, gains)
        gain = gain.dot(pose_jacobian(back))
    belief.covariance = cov.joseph(
        belief.covariance, gain, pose_jacobian(offset.arm), fit.covariance
    )
    if offset.angle > _SMALL_ANGLE:
        return offset_of(belief.nav, fit).errors
    return hold_inside(belief, fit, bounds, gains, knee=0.8)


def _step(belief: Belief, pivot: Vec3, offset: Offset, bounds: Errors, gains: Gains) -> Array:
    """Correct attitude, then position and velocity, then the biases. Return the gain applied."""
    dt, nav, angle = belief.interval, belief.nav, offset.angle
    map_R_body = rot.matrix_entries(nav[:4])
    back = rot.conjugate(nav[:4])
    tx, ty, tz = turn_body = rot.rotate(back, offset.turn)
    # Squared components of the error's axis in the IMU's axes, where sigma lives.
    axis = rot.scaled((tx * tx, ty * ty, tz * tz), 1.0 / (angle * angle + 1e-30))
    sigma = axis[0] * belief.sigma[0] + axis[1] * belief.sigma[1] + axis[2] * belief.sigma[2]
    k_turn = attitude_step(angle, bounds[0], dt, gains.k_w, sigma)
    belief.sigma = _adapted(belief.sigma, axis, angle * (1.0 - k_turn), bounds[0], dt, gains)

    q_xyzw, position, velocity, (ex, ey, ez) = _turned(belief, pivot, offset, k_turn)
    px, vx = position_step(ex, bounds[1], dt, gains)
    py, vy = position_step(ey, bounds[2], dt, gains)
    pz, vz = position_step(ez, bounds[3], dt, gains)
    kick = vx * ex, vy * ey, vz * ez
    belief.nav = (
        *q_xyzw,
        *rot.add(position, (px * ex, py * ey, pz * ez)),
        *rot.add(velocity, kick),
    )

    turn_size = (angle / _SMALL_ANGLE) ** 4
    shift_size = ((ex * ex + ey * ey + ez * ez) * (2.0 / bounds[1]) ** 2) ** 2
    k_gyro = k_turn * gains.k_gyro_bias / ((1.0 + gains.k_gyro_bias * dt) * (1.0 + turn_size))
    k_accel = gains.k_accel_bias / (1.0 + gains.k_accel_bias * dt)
    k_accel /= 1.0 + turn_size + shift_size
    belief.gyro_bias = rot.add(belief.gyro_bias, turn_body, -k_gyro)
    belief.accel_bias = rot.add(belief.accel_bias, rot.rotate(back, kick), -k_accel)

    a, b, c, d, e, f, g, h, i = map_R_body
    ax, ay, az = k_accel * vx, k_accel * vy, k_accel * vz
    return _GAIN([
        k_turn, *rot.scaled(offset.arm, k_turn), *rot.scaled(nav[7:], k_turn),
        px, py, pz, vx, vy, vz,
        *[k_gyro * entry for entry in (a, d, g, b, e, h, c, f, i)],
        a * ax, d * ay, g * az, b * ax, e * ay, h * az, c * ax, f * ay, i * az,
    ])  # fmt: skip


def hold_inside(
    belief: Belief, fit: PoseFit, bounds: Errors, gains: Gains, knee: float = 0.5
) -> Errors:
    """Apply the barrier to any error beyond the share `knee` of its bound; return the errors.

    With honest noise figures this never acts. When it does, the covariance was too small, and
    grows by the correction.
    """
    offset = offset_of(belief.nav, fit)
    errors = offset.errors
    if max(map(abs, map(truediv, errors, bounds))) <= knee:
        return errors
    dt, before = belief.interval, belief.nav
    k_turn = 0.0
    if errors[0] > knee * bounds[0]:
        free = attitude_angle(knee * bounds[0])
        room = attitude_error(attitude_angle(bounds[0]) - free)
        excess = offset.angle - free
        k_turn = attitude_step(excess, room, dt, gains.k_w, 0.0) * excess / offset.angle
    q_xyzw, position, velocity, shift = _turned(belief, fit.pivot_map, offset, k_turn)
    moves, kicks = [], []
    for error, bound in zip(shift, bounds[1:], strict=True):
        excess = math.copysign(max(abs(error) - knee * bound, 0.0), error)
        k_position, k_velocity = position_step(excess, (1.0 - knee) * bound, dt, gains)
        moves.append(k_position * excess)
        kicks.append(k_velocity * excess)
    belief.nav = (*q_xyzw, *rot.add(position, moves), *rot.add(velocity, kicks))
    belief.covariance = cov.widened(
        belief.covariance,
        k_turn * offset.angle,
        math.dist(before[4:7], belief.nav[4:7]),
        math.dist(before[7:], belief.nav[7:]),
    )
    return offset_of(belief.nav, fit).errors


def _turned(
    belief: Belief, pivot: Vec3, offset: Offset, share: float
) -> tuple[Quat, Vec3, Vec3, Vec3]:
    """Turn the estimate about the pivot. Return attitude, position, velocity and pivot error."""
    nav = belief.nav
    step = rot.exp(rot.scaled(offset.turn, share))
    position = rot.add(pivot, rot.rotate(step, rot.subtract(nav[4:7], pivot)))
    q_xyzw = rot.multiply(step, nav[:4])
    return q_xyzw, position, rot.rotate(step, nav[7:]), rot.rotate(step, offset.shift)


def _adapted(
    sigma: Vec3, axis: Floats, angle: float, bound: float, dt: float, gains: Gains
) -> Vec3:
    """Step sigma' = k_R Upsilon^2 - k_sigma gamma sigma, with its leak taken implicitly."""
    error = attitude_error(angle)
    transformed, slope = barrier(error, bound)
    k_r = gains.gamma_sigma * (error + 2.0) / 8.0 * slope * slope * math.exp(transformed)
    grown = rot.add(sigma, axis, dt * k_r * math.sin(angle) ** 2)
    x, y, z = rot.scaled(grown, 1.0 / (1.0 + dt * gains.k_sigma * gains.gamma_sigma))
    return min(x, _MAX_SIGMA), min(y, _MAX_SIGMA), min(z, _MAX_SIGMA)
