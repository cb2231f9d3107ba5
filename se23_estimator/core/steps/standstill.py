"""Standing still: holding the pose, and taking all that the IMU reads for its biases."""

import math

import numpy as np

from ..calibration.gain import learning_gain
from ..config import Config
from ..correction.update import NIS_LIMIT, Gain, Innovation, kalman_gain, update
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..measurements.measurement import Measurement
from ..motion.prediction import Navigation
from ..motion.propagation import process_noise, propagate, transition
from ..state.blocks import ATTITUDE, GYRO_BIAS, MOVING, NAVIGATION, PLACED, POSITION, VELOCITY
from ..state.covariance import layout_of
from .filter_state import FilterState
from .records import Standstill

_AT = layout_of(MOVING)
_HELD, _ROWS = _AT[NAVIGATION], _AT.rows((ATTITUDE, VELOCITY))
_SAME = np.eye(_AT.size)

_SLOWEST_CRUISE = 0.08
"""Metres a second. An estimate that is faster than this is moving, however quiet all else is."""

_MEMORY_S, _GATE, _PAUSE_NS = 0.7, 5.0, 500_000_000
_UNNOTICED_SPEED = 0.03

_WALK_AT_REST = 0.1
"""The biases' walks mostly stand for errors of motion. In full they would hide a gentle start."""


def begin_standstill(now: FilterState) -> None:
    """Hold the pose from now on, if the estimate agrees that it is at rest."""
    state = now.state
    velocity = np.array(state.navigation.velocity)
    if now.nis_failures or state.stamp_ns < now.quiet.barred_ns:
        return
    innovation = Innovation(state, Measurement(-velocity, {VELOCITY: np.eye(3)}, 1e-5 * np.eye(3)))
    if math.hypot(*velocity) < _SLOWEST_CRUISE and innovation.nis() < NIS_LIMIT:
        update(state, innovation, _gain(now, innovation))
        state.absorb_lag()
        state.navigation, now.still = state.navigation._replace(velocity=rot.ZERO), Standstill()


def end_standstill(now: FilterState) -> None:
    """The vehicle may have begun to move a moment before that showed."""
    now.still, now.quiet = None, now.quiet._replace(barred_ns=now.state.stamp_ns + _PAUSE_NS)
    now.state.widen(1e-3, 0.0, _UNNOTICED_SPEED)


def held(before: FilterState, stamp_ns: int, reached: Navigation, config: Config) -> FilterState:
    """Return the filter at a later stamp: where it was, unless the IMU says that it has left."""
    state, end, still = before.state, ExtendedPose(*reached), before.still
    start, dt = state.navigation, (stamp_ns - state.stamp_ns) * 1e-9
    now = before.holding(propagate(state, state.stamp_ns, start, config))
    if dt <= 0.0 or still is None:
        return now
    turn, kick = (
        rot.turn_between(start.q_xyzw, end.q_xyzw),
        rot.subtract(end.velocity, start.velocity),
    )
    noise = process_noise(config.imu, state.imu_noise, start, start, dt)
    jacobian = (transition(start, start, dt, state.gravity) - _SAME)[_ROWS]
    measurement = Measurement(-np.array(turn + kick), {MOVING: jacobian}, noise[_ROWS][:, _ROWS])
    noise[_HELD, _HELD] = 0.0
    noise *= _WALK_AT_REST**2
    now.state.stamp_ns, now.state.covariance = stamp_ns, state.covariance.propagated(_SAME, noise)

    innovation, keep = Innovation(now.state, measurement), math.exp(-dt / _MEMORY_S)
    still = Standstill(rot.add(turn, still.turn, keep), rot.add(kick, still.kick, keep))
    if innovation.nis() < 2.0 * NIS_LIMIT and _is_noise(still, now, measurement.noise / dt):
        update(now.state, innovation, _gain(now, innovation))
        now.state.navigation, now.still = now.state.navigation._replace(velocity=rot.ZERO), still
        return now
    now = before.holding(propagate(state, stamp_ns, end._replace(velocity=still.kick), config))
    end_standstill(now)
    climb = abs(sum(a * b for a, b in zip(still.kick, config.up, strict=True)))
    if now.wheels is not None and climb > _UNNOTICED_SPEED:
        now.wheels = now.wheels._replace(lift=climb, lifted_ns=stamp_ns)
    return now


def _is_noise(still: Standstill, now: FilterState, densities: rot.Array) -> bool:
    """A start that is too gentle to show in one step shows in their sum."""
    turning = 0.5 * densities[0, 0] + _MEMORY_S * now.state.covariance.variances(GYRO_BIAS).max()
    return not any(
        math.hypot(*total) ** 2 > _GATE**2 * _MEMORY_S * density
        for total, density in ((still.turn, turning), (still.kick, 0.5 * densities[3, 3]))
    )


def _gain(now: FilterState, innovation: Innovation) -> Gain:
    """What is learnt of the biases would also mend the way here, in a jump. So leave that be.

    Placed landmarks are tied to the pose, and there the frames have kept such errors small.
    """
    state, layout = now.state, now.state.covariance.layout
    matrix = learning_gain(state, now.learning, innovation, False).matrix
    if PLACED not in state.sets:
        down = np.array(state.gravity) / (math.hypot(*state.gravity) + 1e-12)
        matrix[layout[POSITION]] = 0.0
        matrix[layout[ATTITUDE]] -= np.outer(down, down.dot(matrix[layout[ATTITUDE]]))
    return Gain(matrix.dot(innovation.residual), matrix)


def landmarks_gain(now: FilterState, innovation: Innovation) -> Gain:
    """Placed landmarks that creep must not take a vehicle along that is known to stand."""
    rows, kalman = now.state.covariance.layout[PLACED], kalman_gain(innovation).matrix
    matrix = np.zeros_like(kalman)
    matrix[rows] = kalman[rows]
    return Gain(matrix.dot(innovation.residual), matrix)
