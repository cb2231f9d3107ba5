"""How the error of the inertial blocks grows over an interval.

The transition needs only the states at the interval's two ends. So the covariance moves once a
frame instead of once a sample, and a whole flight's can be computed in one batch: give
`transition` and `process_noise` an array where they take a float.
"""

from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, ROTATION, SCALAR, BlockMatrix
from ..geometry.extended_pose import ExtendedPose, force_increment
from ..geometry.rotation import Array, Floats, Vec3
from .blocks import BIASES, GRAVITY, IMU_STATE, INERTIAL, Part
from .covariance import layout_of
from .state import State

MAX_INTERVAL_NS = 95_000_000
"""`transition` takes the attitude as the mean of its two ends, which holds for about this long."""


class ProcessNoise(NamedTuple):
    """Squared noise densities, as `imu.*` names them."""

    gyro: Any
    accel: Any
    gyro_turn: Any = 0.0
    gyro_walk: Any = 0.0
    accel_walk: Any = 0.0


UNSEEN = ProcessNoise(gyro=0.5**2, accel=3.0**2)
"""What a vehicle may do while its IMU gives nothing."""

_AT = layout_of(IMU_STATE)
_FALL = np.array([np.eye(3, 2), np.eye(3, 2, -2) * (1.0, 0.0), np.eye(3, 2, -1) * (0.0, 1.0)])
"""For t, and t times the slopes of gravity's z by its x and y: what those two add in that time."""

_ATTITUDE, _POSITION, _VELOCITY, _GYRO_BIAS, _ACCEL_BIAS = _BLOCKS = [_AT[b] for b in INERTIAL]
_BY_BLOCK = itemgetter(*_BLOCKS, _AT[GRAVITY])
_HALF_OF_BIASES = [(_ATTITUDE, _GYRO_BIAS, -ROTATION), (_VELOCITY, _ACCEL_BIAS, -ROTATION)]
_BEFORE = BlockMatrix(np.eye(_AT.size), _HALF_OF_BIASES)
_MOTION = BlockMatrix(
    np.eye(_AT.size),
    [(_POSITION, _VELOCITY, SCALAR)],
    [(_POSITION, _ATTITUDE, -CROSS)],
    [(_VELOCITY, _ATTITUDE, -CROSS)],
    [(_POSITION, _AT[GRAVITY], _FALL)],
    [(_VELOCITY, _AT[GRAVITY], _FALL)],
    _HALF_OF_BIASES,
)
_COASTING = BlockMatrix(np.eye(_AT.size), [(_POSITION, _VELOCITY, SCALAR)])
_NOISE = BlockMatrix(
    np.zeros((_AT.size, _AT.size)),
    *([(block, block, SCALAR)] for block in _BLOCKS),
    [(_POSITION, _VELOCITY, SCALAR), (_VELOCITY, _POSITION, SCALAR)],
)


def transition(start: ExtendedPose, end: ExtendedPose, dt: Any, gravity: Floats) -> Array:
    """Return the error's transition over dt.

    With dv and dp what the accelerometer added to velocity and position, and B the integral of R:

        attitude+ = attitude - B gyro_bias
        velocity+ = velocity - [dv]x attitude - B accel_bias + dt gravity
        position+ = position + dt velocity - [dp]x attitude + dt^2 gravity / 2

    The biases' further effects come from applying half of theirs before the motion, half after.
    """
    (x, y, z, w), (a, b, c, d) = start[0], end[0]
    dp, dv = force_increment(start, end, dt, gravity)
    (gx, gy, gz), k, h = gravity, 0.25 * dt, 0.5 * dt * dt
    sx, sy = -gx / (gz + 1e-300), -gy / (gz + 1e-300)
    half = (
        k * (x * x + a * a), k * (y * y + b * b), k * (z * z + c * c), k * (w * w + d * d),
        k * (x * y + a * b), k * (x * z + a * c), k * (y * z + b * c),
        k * (w * x + d * a), k * (w * y + d * b), k * (w * z + d * c),
    )  # fmt: skip
    motion = _MOTION((dt, *dp, *dv, h, h * sx, h * sy, dt, dt * sx, dt * sy, *half))
    before = _BEFORE(half)
    return motion.dot(before) if motion.ndim == 2 else motion @ before


def transitioned(
    error: Floats, start: ExtendedPose, end: ExtendedPose, dt: float, gravity: Floats
) -> tuple[Vec3, Vec3, Vec3]:
    """Return the attitude, position and velocity of `transition` times an error, in plain floats.

    The error is over the blocks of `IMU_STATE`.
    """
    q_0, q_1, (gx, gy, gz) = start[0], end[0], gravity
    turn, (px, py, pz), (vx, vy, vz), gyro, accel, (ex, ey) = _BY_BLOCK(error)
    k, h, ez = 0.25 * dt, 0.5 * dt * dt, -(gx * ex + gy * ey) / (gz + 1e-300)
    by_gyro = rot.add(rot.rotate(q_0, gyro), rot.rotate(q_1, gyro))
    ax, ay, az = rot.add(rot.rotate(q_0, accel), rot.rotate(q_1, accel))
    turn, vx, vy, vz = rot.add(turn, by_gyro, -k), vx - k * ax, vy - k * ay, vz - k * az
    dp, dv = force_increment(start, end, dt, gravity)
    (a, b, c), (d, e, f) = rot.cross(turn, dp), rot.cross(turn, dv)
    return (
        rot.add(turn, by_gyro, -k),
        (px + vx * dt + a + ex * h, py + vy * dt + b + ey * h, pz + vz * dt + c + ez * h),
        (vx + d - k * ax + ex * dt, vy + e - k * ay + ey * dt, vz + f - k * az + ez * dt),
    )


def process_noise(noise: ProcessNoise, start: ExtendedPose, end: ExtendedPose, dt: Any) -> Array:
    """Return the noise over dt. The gyro's grows with the rate of turn, as its scale error does."""
    a, b = start.q_xyzw, end.q_xyzw
    cosine = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
    turn_squared = 4.0 * abs(1.0 - cosine * cosine)
    gyro, accel, gyro_turn, gyro_walk, accel_walk = noise
    accel = accel * dt
    return _NOISE([
        gyro * dt + gyro_turn * turn_squared / (dt + 1e-6),
        accel * dt * dt / 3.0,
        accel,
        gyro_walk * dt,
        accel_walk * dt,
        0.5 * accel * dt,
    ])  # fmt: skip


def propagate(
    state: State,
    stamp_ns: int,
    end: ExtendedPose,
    noise: ProcessNoise,
    coasted: bool = False,
    biases_by: tuple[Part, Array] | None = None,
) -> State:
    """Return the state at a later stamp, where `predict`, or else `coast`, has reached `end`.

    With `biases_by`, the biases' errors first gain a Jacobian times another part's.
    """
    dt, start = (stamp_ns - state.stamp_ns) * 1e-9, state.navigation
    step = _COASTING([dt]) if coasted else transition(start, end, dt, state.gravity)
    others = biases_by and (biases_by[0], step[:, _AT[BIASES]].dot(biases_by[1]))
    covariance = state.covariance.propagated(step, process_noise(noise, start, end, dt), others)
    return State(stamp_ns, end, covariance, *state[3:])
