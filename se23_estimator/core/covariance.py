"""The covariance of the error state, and how it moves.

The error is (attitude, position, velocity, gyro bias, accelerometer bias), then any placed
landmarks, three entries each. The attitude error is in map axes, R = exp([e]x) R_est, and the
others are plain differences, so that nothing depends on how far away the map's origin is.

The transition over an interval needs only the states at its two ends. So the covariance moves
once a frame instead of once a sample, and a whole flight's can be computed in one batch: give
`transition` and `process_noise` an array where they take a float.
"""

from operator import add
from typing import Any

import numpy as np

from .blocks import CROSS, MATRIX, SCALAR, BlockMatrix
from .config import ImuSettings
from .predict import Nav
from .rotation import NO_ROTATION, Array, matrix_entries

SIZE = 15
ATTITUDE, POSITION, VELOCITY, GYRO_BIAS, ACCEL_BIAS = (slice(i, i + 3) for i in range(0, SIZE, 3))

MAX_INTERVAL_NS = 100_000_000
"""`transition` takes the attitude as the mean of its two ends, which holds for this long."""

# What a vehicle may do unseen in a gap of the IMU, as noise densities.
_UNSEEN_MOTION = ImuSettings(gyro_noise_density=0.5, accel_noise_density=3.0)


_HALF_OF_BIASES = [(ATTITUDE, GYRO_BIAS, -MATRIX), (VELOCITY, ACCEL_BIAS, -MATRIX)]
_BEFORE = BlockMatrix(np.eye(SIZE), _HALF_OF_BIASES)
_MOTION = BlockMatrix(
    np.eye(SIZE),
    [(POSITION, VELOCITY, SCALAR)],
    [(POSITION, ATTITUDE, -CROSS)],
    [(VELOCITY, ATTITUDE, -CROSS)],
    _HALF_OF_BIASES,
)
_NOISE = BlockMatrix(
    np.zeros((SIZE, SIZE)),
    *([(part, part, SCALAR)] for part in (ATTITUDE, POSITION, VELOCITY, GYRO_BIAS, ACCEL_BIAS)),
    [(POSITION, VELOCITY, SCALAR), (VELOCITY, POSITION, SCALAR)],
)


def transition(start: Nav | Array, end: Nav | Array, dt: Any, gravity: float) -> Array:
    """Return the error's transition over dt.

    With dv and dp what the accelerometer added to velocity and position, and B the integral of R:

        attitude+ = attitude - B gyro_bias
        velocity+ = velocity - [dv]x attitude - B accel_bias
        position+ = position + dt velocity - [dp]x attitude

    The biases' further effects come from applying half of theirs before the motion, half after.
    """
    fall = gravity * dt
    quarter = 0.25 * dt
    terms = [
        dt,
        end[4] - start[4] - start[7] * dt,
        end[5] - start[5] - start[8] * dt,
        end[6] - start[6] - (start[9] - 0.5 * fall) * dt,
        end[7] - start[7],
        end[8] - start[8],
        end[9] - start[9] + fall,
    ]
    half = [
        quarter * entry for entry in map(add, matrix_entries(start[:4]), matrix_entries(end[:4]))
    ]
    return _MOTION(terms + half) @ _BEFORE(half)


def process_noise(imu: ImuSettings, start: Nav | Array, end: Nav | Array, dt: Any) -> Array:
    """Return the noise over dt. The gyro's grows with the rate of turn, as its scale error does."""
    cosine = start[0] * end[0] + start[1] * end[1] + start[2] * end[2] + start[3] * end[3]
    turn_squared = 4.0 * abs(1.0 - cosine * cosine)
    accel = imu.accel_noise_density**2 * dt
    return _NOISE([
        imu.gyro_noise_density**2 * dt + imu.gyro_turn_noise**2 * turn_squared / (dt + 1e-6),
        accel * dt * dt / 3.0,
        accel,
        imu.gyro_bias_walk**2 * dt,
        imu.accel_bias_walk**2 * dt,
        0.5 * accel * dt,
    ])  # fmt: skip


def propagate(covariance: Array, step: Array, noise: Array) -> Array:
    """Move the vehicle's part of a covariance. Landmarks stand still."""
    if len(covariance) == SIZE:
        return step.dot(covariance).dot(step.T) + noise
    moved = covariance.copy()
    moved[:SIZE] = step @ moved[:SIZE]
    moved[:, :SIZE] = moved[:, :SIZE] @ step.T
    moved[:SIZE, :SIZE] += noise
    return moved


def across_gap(covariance: Array, dt: float) -> Array:
    step = np.eye(SIZE)
    step[POSITION, VELOCITY] = dt * np.eye(3)
    return propagate(covariance, step, process_noise(_UNSEEN_MOTION, NO_ROTATION, NO_ROTATION, dt))


def joseph(covariance: Array, gain: Array, jacobian: Array, noise: Array) -> Array:
    """Return (I - K H) P (I - K H)' + K R K', true for any gain. H spans attitude and position."""
    half = covariance - gain.dot(jacobian.dot(covariance[:6]))
    half += (gain.dot(noise) - half[:, :6].dot(jacobian.T)).dot(gain.T)
    half *= 0.5
    return half + half.T


def widened(covariance: Array, attitude: float, position: float, velocity: float) -> Array:
    """Add independent errors of the given standard deviations."""
    wider = covariance.copy()
    diagonal = np.arange(9)
    wider[diagonal, diagonal] += np.repeat([attitude, position, velocity], 3) ** 2
    return wider
