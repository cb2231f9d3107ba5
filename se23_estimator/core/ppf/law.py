"""The paper's correction law and its adaptive noise bound, applied to a frame's pose fit."""

import math

from ..config import Gains
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose_fit import PoseFit
from ..geometry.rotation import Vec3
from .funnel import (
    Errors,
    FitError,
    attitude_angle,
    attitude_error,
    barrier,
    fit_error,
    share_used,
)
from .implicit_step import attitude_step, position_step

_SMALL_ANGLE = 0.05
"""Radians. Below this the attitude error is noise, and no longer a matter of convergence."""

_MAX_SIGMA = 10.0
"""At the funnel's edge the adaptive law has no limit, and would leave the filter stiff for long."""


def law(
    estimate: ExtendedPose, error: FitError, bounds: Errors, sigma: Vec3, dt: float, gains: Gains
) -> tuple[ExtendedPose, Vec3]:
    """Return the corrected estimate, and the adapted noise bound σ̂.

    The paper turns about the landmarks' centroid. The gyro's noise then reaches position and
    velocity through the whole lever to it, as the fit's noise would if we turned about the IMU. So
    while the attitude error is small, the law acts halfway between the two, and `confine` must
    guard the centroid's error afterwards.
    """
    (q_xyzw, _, velocity), (turn, shift, arm, angle) = estimate, error
    if angle <= _SMALL_ANGLE:
        arm = rot.scaled(arm, 0.5)
        shift = rot.subtract(shift, rot.cross(turn, arm))
    x, y, z = rot.rotate(rot.conjugate(q_xyzw), turn)
    along = (x * x * sigma[0] + y * y * sigma[1] + z * z * sigma[2]) / (angle * angle + 1e-30)
    k_turn = attitude_step(angle, bounds[0], dt, gains.k_w, along)
    turn, left = rot.scaled(turn, k_turn), 1.0 - k_turn
    (mx, my, mz), (sx, sy, sz), (ex, ey, ez) = _turned_about_pivot(turn, arm, shift, velocity)
    px, vx = position_step(ex, bounds[1], dt, gains)
    py, vy = position_step(ey, bounds[2], dt, gains)
    pz, vz = position_step(ez, bounds[3], dt, gains)
    corrected = estimate.boxplus(
        turn, (mx + px * ex, my + py * ey, mz + pz * ez), (sx + vx * ex, sy + vy * ey, sz + vz * ez)
    )
    return corrected, _adapted(sigma, (left * x, left * y, left * z), bounds[0], dt, gains)


def confine(
    estimate: ExtendedPose, fit: PoseFit, bounds: Errors, dt: float, gains: Gains, knee: float
) -> tuple[ExtendedPose, Errors]:
    """Apply the law to the part of each error beyond the share `knee` of its bound.

    Return the estimate, which is mostly the same, and its errors, which are inside the bounds.
    """
    error = fit_error(estimate, fit)
    errors = error.errors
    if share_used(errors, bounds) <= knee:
        return estimate, errors
    k_turn = 0.0
    if errors[0] > knee * bounds[0]:
        free = attitude_angle(knee * bounds[0])
        room = attitude_error(attitude_angle(bounds[0]) - free)
        excess = error.angle - free
        k_turn = attitude_step(excess, room, dt, gains.k_w, 0.0) * excess / error.angle
    turn = rot.scaled(error.turn, k_turn)
    dp, dv, shift = _turned_about_pivot(turn, error.arm, error.shift, estimate.velocity)
    dp_barrier, dv_barrier = [], []
    for left, bound in zip(shift, bounds[1:], strict=True):
        excess = math.copysign(max(abs(left) - knee * bound, 0.0), left)
        k_position, k_velocity = position_step(excess, (1.0 - knee) * bound, dt, gains)
        dp_barrier.append(k_position * excess)
        dv_barrier.append(k_velocity * excess)
    confined = estimate.boxplus(turn, rot.add(dp, dp_barrier), rot.add(dv, dv_barrier))
    return confined, fit_error(confined, fit).errors


def _turned_about_pivot(
    turn: Vec3, arm: Vec3, shift: Vec3, velocity: Vec3
) -> tuple[Vec3, Vec3, Vec3]:
    """Return what a turn about the pivot adds to position and velocity, and the pivot's error."""
    a, b, c, d, e, f, g, h, i = rot.matrix_entries(rot.exp(turn))
    a, e, i = a - 1.0, e - 1.0, i - 1.0
    (x, y, z), (u, v, w) = shift, velocity
    r, s, t = -arm[0] - x, -arm[1] - y, -arm[2] - z
    return (
        (a * r + b * s + c * t, d * r + e * s + f * t, g * r + h * s + i * t),
        (a * u + b * v + c * w, d * u + e * v + f * w, g * u + h * v + i * w),
        (x + a * x + b * y + c * z, y + d * x + e * y + f * z, z + g * x + h * y + i * z),
    )


def _adapted(sigma: Vec3, turn_left: Vec3, bound: float, dt: float, gains: Gains) -> Vec3:
    """Step sigma' = k_R Upsilon^2 - k_sigma gamma sigma, with its leak taken implicitly."""
    x, y, z = turn_left
    angle = math.hypot(x, y, z)
    error = attitude_error(angle)
    transformed, slope = barrier(error, bound)
    k_r = gains.gamma_sigma * (error + 2.0) / 8.0 * slope * slope * math.exp(transformed)
    growth = dt * k_r * (math.sin(angle) / angle) ** 2 if angle else 0.0
    leak = 1.0 + dt * gains.k_sigma * gains.gamma_sigma
    return (
        min((sigma[0] + growth * x * x) / leak, _MAX_SIGMA),
        min((sigma[1] + growth * y * y) / leak, _MAX_SIGMA),
        min((sigma[2] + growth * z * z) / leak, _MAX_SIGMA),
    )
