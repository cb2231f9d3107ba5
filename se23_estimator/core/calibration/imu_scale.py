"""The scale and skew of the gyro and of the accelerometer: reading = (I + E) true + bias.

The bias blocks hold the whole error at an operating point u, that is bias + E u. So the prediction
and every measurement correct a reading by its bias alone, and E enters only when u moves.
"""

from operator import add, sub

import numpy as np

from ..config import CalibrationSettings, Config
from ..ekf.blocks import BIASES, Block, Part
from ..ekf.state import Prior, State
from ..geometry import rotation as rot
from ..geometry.block_matrix import LinearMatrix
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array, Floats, Vec3
from .observability import LEAST_FORCE, LEAST_TURN


def _declared(_: State, config: Config) -> Floats:
    return (np.eye(6) if config.imu_correction is None else config.imu_correction).ravel().tolist()


GYRO_SCALE, ACCEL_SCALE = (
    Block(name, 9, needs_motion=True, absorbs_offset_of="*", declared=_declared)
    for name in ("the gyro's scale and skew", "the accelerometer's scale and skew")
)
IMU_SCALES = (GYRO_SCALE, ACCEL_SCALE)

SCALE_TOLERANCE = np.full(9, 5e-4**2)
_SPIKE_STDDEV = 0.002
"""An IMU that counts as right still has errors of this deviation."""
_NOISE_STDDEVS = 4.0
"""A smaller change of a reading may be noise, which would drag E as it is in the residual too."""

by_scales = LinearMatrix(
    np.zeros((6, 18)),
    np.array([
        np.kron(np.diag(np.arange(6) // 3 == axis // 3), np.eye(3)[axis % 3]) for axis in range(6)
    ]),
)  # fmt: skip
"""For the six numbers of u: the Jacobian of E u by both matrices, row by row."""


def scale_stddevs(settings: CalibrationSettings) -> Array:
    """Return the prior's deviations (2, 9), of the gyro and of the accelerometer."""
    scales = settings.gyro_scale_stddev, settings.accel_scale_stddev
    skews = settings.gyro_skew_stddev, settings.accel_skew_stddev
    return np.outer(scales, np.eye(3)) + np.outer(skews, 1.0 - np.eye(3))


def with_imu_scales(state: State, settings: CalibrationSettings) -> State:
    """Start to estimate both, or start again."""
    stddevs = scale_stddevs(settings)
    for block, own in zip(IMU_SCALES * bool(stddevs.any()), stddevs, strict=False):
        spike_variance = np.minimum(own, _SPIKE_STDDEV) ** 2
        state = state.calibrating(block, Prior(own**2, spike_variance, SCALE_TOLERANCE))
    return state


def steps_toward(mean: Floats, point: Floats, dt: float, gyro: float, accel: float) -> list[float]:
    """Return how u moves for a mean reading over dt: in those numbers that have clearly changed.

    `gyro` and `accel` are the squared densities of the noise.
    """
    turn = LEAST_TURN**2 + _NOISE_STDDEVS**2 * gyro / dt
    force = LEAST_FORCE**2 + _NOISE_STDDEVS**2 * accel / dt
    a, b, c, x, y, z = map(sub, mean, point)
    return [
        a * (a * a > turn), b * (b * b > turn), c * (c * c > turn),
        x * (x * x > force), y * (y * y > force), z * (z * z > force),
    ]  # fmt: skip


def at_operating_point(
    state: State, end: ExtendedPose, dt: float, *noise: float
) -> tuple[State, ExtendedPose, tuple[Part, Array] | None]:
    """Move u to the mean rate and force on the way to `end`, and correct that prediction for it.

    Return also what `propagate` must add to the biases' errors.
    """
    ((i, j, k, h), _, (u, v, w)), (q_xyzw, _, (x, y, z)) = state.navigation, end
    (a, b, c), (n, o, p, q) = state.gravity, q_xyzw
    back = rot.normalised((i + n, j + o, k + p, -h - q))
    force = rot.rotate(back, ((x - u) / dt - a, (y - v) / dt - b, (z - w) / dt - c))
    now = rot.scaled(rot.log(rot.multiply((i, j, k, -h), q_xyzw)), 1.0 / dt) + force
    if (point := state.nominal.get(GYRO_SCALE)) is None:
        return state.with_nominal(GYRO_SCALE, now), end, None
    if not any(steps := steps_toward(now, point, dt, *noise)):
        return state, end, None
    jacobian, layout, mean = by_scales(steps), state.covariance.layout, state.mean.copy()
    mean[layout[BIASES]] += (errors := jacobian.dot(mean[layout[IMU_SCALES]]))
    errors, middle = errors.tolist(), rot.conjugate(back)
    gyro, accel = rot.add(state.gyro_bias, errors), rot.add(state.accel_bias, errors[3:])
    nominal = {**state.nominal, GYRO_SCALE: list(map(add, point, steps))}
    turn = rot.rotate(middle, rot.scaled(errors, -dt))
    dv = rot.rotate(middle, rot.scaled(errors[3:], -dt))
    return (
        State(*state[:3], mean, gyro, accel, state.gravity, nominal, *state[8:]),
        end.boxplus(turn, rot.scaled(dv, 0.5 * dt), dv),
        (IMU_SCALES, jacobian),
    )


def biases_of(state: State) -> tuple[Vec3, Vec3]:
    """Return the gyro's and the accelerometer's bias proper, without E u."""
    if GYRO_SCALE not in state.nominal:
        return state.gyro_bias, state.accel_bias
    errors = by_scales(state.nominal[GYRO_SCALE]).dot(state.value(IMU_SCALES)).tolist()
    return rot.subtract(state.gyro_bias, errors), rot.subtract(state.accel_bias, errors[3:])
