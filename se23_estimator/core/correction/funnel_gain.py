"""The paper's correction law, applied implicitly to a frame's pose fit, as a gain."""

import math

import numpy as np

from ..config import Gains
from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, MATRIX, SCALAR, BlockMatrix
from ..geometry.rotation import Vec3
from ..measurements.fitted_pose import SMALL_ANGLE, FitError, lever_jacobian
from ..state.blocks import INERTIAL
from ..state.covariance import Layout, layout_of
from ..state.state import State
from .funnel import Errors, attitude_error, attitude_step, barrier, position_step
from .update import Gain

_MAX_SIGMA = 10.0
"""At the funnel's edge the adaptive law has no limit, and would leave the filter stiff for long."""

_AT = layout_of(INERTIAL)
_ATTITUDE, _POSITION, _VELOCITY, _GYRO_BIAS, _ACCEL_BIAS = (_AT[block] for block in INERTIAL)
_TURN, _SHIFT = slice(0, 3), slice(3, 6)
_DIAGONAL = np.array([np.diag(unit) for unit in np.eye(3)])
_GAIN = BlockMatrix(
    np.zeros((_AT.size, 6)),
    [(_ATTITUDE, _TURN, SCALAR)],
    [(_POSITION, _TURN, CROSS)],
    [(_VELOCITY, _TURN, -CROSS)],
    [(_POSITION, _SHIFT, _DIAGONAL)],
    [(_VELOCITY, _SHIFT, _DIAGONAL)],
    [(_GYRO_BIAS, _TURN, -MATRIX)],
    [(_ACCEL_BIAS, _SHIFT, -MATRIX)],
)


def funnel_gain(
    state: State, fit: PoseFit, error: FitError, bounds: Errors, sigma: Vec3, dt: float, k: Gains
) -> tuple[Gain, Vec3]:
    """Return the gain for `at_pivot`'s measurement, and the turn it leaves, in the IMU's axes.

    The paper turns about the landmarks' centroid. The gyro's noise then reaches position and
    velocity through the whole lever to it, as the fit's noise would if we turned about the IMU. So
    while the attitude error is small, the law acts halfway between the two, and the barrier guards
    the centroid's error afterwards. Well beyond that angle, or half the position bound, an error
    is a disturbance and teaches the biases almost nothing.
    """
    q_xyzw, _, velocity = state.navigation
    angle, arm, shift, (tx, ty, tz) = error.angle, error.arm, error.shift, error.turn
    hx = hy = hz = 0.0
    if angle <= SMALL_ANGLE:
        (hx, hy, hz), (ax, ay, az) = rot.rotate(fit.q_xyzw, fit.pivot_body), arm
        hx, hy, hz, arm = -0.5 * hx, -0.5 * hy, -0.5 * hz, (0.5 * ax, 0.5 * ay, 0.5 * az)
        shift = shift[0] + hx + arm[0], shift[1] + hy + arm[1], shift[2] + hz + arm[2]

    a, b, c, d, e, f, g, h, i = rot.matrix_entries(q_xyzw)
    bx, by, bz = a * tx + d * ty + g * tz, b * tx + e * ty + h * tz, c * tx + f * ty + i * tz
    along = (bx * bx * sigma[0] + by * by * sigma[1] + bz * bz * sigma[2]) / (angle * angle + 1e-30)
    k_turn = attitude_step(angle, bounds[0], dt, k.k_w, along)
    turn = k_turn * tx, k_turn * ty, k_turn * tz
    (mx, my, mz), (sx, sy, sz), (ex, ey, ez) = turned_about_pivot(turn, arm, shift, velocity)
    px, vx = position_step(ex, bounds[1], dt, k)
    py, vy = position_step(ey, bounds[2], dt, k)
    pz, vz = position_step(ez, bounds[3], dt, k)

    turn_size = (angle / SMALL_ANGLE) ** 4
    shift_size = ((ex * ex + ey * ey + ez * ez) * (2.0 / bounds[1]) ** 2) ** 2
    k_gyro = k_turn * k.k_gyro_bias / ((1.0 + k.k_gyro_bias * dt) * (1.0 + turn_size))
    k_accel = k.k_accel_bias / ((1.0 + k.k_accel_bias * dt) * (1.0 + turn_size + shift_size))
    ax, ay, az = k_accel * vx, k_accel * vy, k_accel * vz
    ux, uy, uz = -ax * ex, -ay * ey, -az * ez
    correction = np.array((
        *turn,
        mx + px * ex, my + py * ey, mz + pz * ez,
        sx + vx * ex, sy + vy * ey, sz + vz * ez,
        -k_gyro * bx, -k_gyro * by, -k_gyro * bz,
        a * ux + d * uy + g * uz, b * ux + e * uy + h * uz, c * ux + f * uy + i * uz,
    ))  # fmt: skip
    matrix = _GAIN((
        k_turn, k_turn * arm[0], k_turn * arm[1], k_turn * arm[2],
        k_turn * velocity[0], k_turn * velocity[1], k_turn * velocity[2],
        px, py, pz, vx, vy, vz,
        k_gyro * a, k_gyro * d, k_gyro * g, k_gyro * b, k_gyro * e, k_gyro * h,
        k_gyro * c, k_gyro * f, k_gyro * i,
        a * ax, d * ay, g * az, b * ax, e * ay, h * az, c * ax, f * ay, i * az,
    )).dot(lever_jacobian((hx, hy, hz)))  # fmt: skip
    left = 1.0 - k_turn
    return Gain(correction, matrix), (left * bx, left * by, left * bz)


def padded(law: Gain, layout: Layout) -> Gain:
    """Return the law's gain with rows of zeros for all other blocks."""
    correction, matrix = np.zeros(layout.size), np.zeros((layout.size, 6))
    correction[layout.inertial], matrix[layout.inertial] = law
    return Gain(correction, matrix)


def turned_about_pivot(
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


def adapted(sigma: Vec3, turn_left: Vec3, bound: float, dt: float, gains: Gains) -> Vec3:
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
