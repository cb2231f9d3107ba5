"""Standstill: a zero-velocity update, and a pose that stays at a clone of itself.

The wheels or the scene vote for it, and the IMU has the veto: the gate. While it lasts, all that
the IMU reads goes into its biases.
"""

import math
from typing import NamedTuple

import numpy as np

from ..calibration.observability import AVERAGING_S
from ..ekf.blocks import (
    ACCEL_BIAS,
    ANCHOR,
    ATTITUDE,
    GRAVITY,
    GYRO_BIAS,
    MOVING,
    NAVIGATION,
    POSE,
    VELOCITY,
)
from ..ekf.covariance import Jacobian, layout_of
from ..ekf.gate import chi2
from ..ekf.measurement import Measurement
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.rotation import Array
from ..types import NEVER
from .context import Context
from .source import Observation, Source, Verdict

_PARTS = (*MOVING, ANCHOR)
_AT = layout_of(_PARTS)
_HOLDING = np.eye(9, _AT.size)
_HOLDING[:6, _AT[ANCHOR]] = -np.eye(6)
_SWAY = np.diag(np.repeat([2e-4, 2e-4, 3e-3], 3) ** 2)
"""Radians, metres and m/s by which a parked vehicle still moves."""

_ENTRY = 0.01
"""The gate's level at the start. A wider one would take a lift's steady climb for rest."""

_WATCHED_S = 0.4
_STALE_NS = 1_000_000_000
_UNNOTICED_SPEED = 0.03
"""m/s that the vehicle may have reached before the standstill's end showed."""


class Vote(NamedTuple):
    at_rest: bool
    fastest: float = math.inf
    """m/s. An estimate that is faster than this is moving, whatever the voter has seen."""


class Standstill(Source[Vote, Vote, int]):
    """Its memory is the stamp at which the standstill began."""

    name, blank = "standstill", NEVER

    def augment(
        self, state: State, sample: Vote, memory: int, context: Context
    ) -> tuple[State, Vote]:
        stale = state.stamp_ns - context.status.last_fused_ns > _STALE_NS
        if state.has(ANCHOR) and (stale or not sample.at_rest):
            state = _ended(state)
        elif state.has(ANCHOR) and _accelerates(state, (state.stamp_ns - memory) * 1e-9, context):
            return state, Vote(False)
        return state, sample

    def observe(self, state: State, matched: Vote, context: Context) -> Observation | None:
        q_xyzw, position, velocity = state.navigation
        stopping = rot.scaled(velocity, -1.0)
        if not matched.at_rest or math.hypot(*velocity) > matched.fastest:
            return None
        jacobian = _HOLDING.copy()
        jacobian[6:, _AT[ATTITUDE]] = rot.skew(velocity)
        if not state.has(ANCHOR):
            return _entry(state, stopping, jacobian[6:, _AT[MOVING]], context)
        anchor, (a, b, c, x, y, z) = state.nominal[ANCHOR], state.value(ANCHOR).tolist()
        turn = rot.turn_between(q_xyzw, rot.multiply(rot.exp((a, b, c)), anchor.q_xyzw))
        move = rot.subtract(rot.add(anchor.position, (x, y, z)), position)
        jacobian[3:6, _AT[ATTITUDE]] = rot.skew(rot.subtract(position, anchor.position))
        measurement = Measurement(np.array(turn + move + stopping), {_PARTS: jacobian}, _SWAY)
        return Observation(measurement, 9)

    def conclude(
        self, state: State, matched: Vote, memory: int, verdict: Verdict | None, context: Context
    ) -> tuple[State, int]:
        accepted = verdict is not None and verdict.accepted
        if accepted and not state.has(ANCHOR):
            if not context.sees_landmarks:
                state = _decorrelated(state, context.config.up)
            state = state.added(ANCHOR, np.zeros((6, 6)), {POSE: np.eye(6)})
            state = state.with_nominal(ANCHOR, state.navigation.pose).with_frozen(GYRO_BIAS, None)
            memory = state.stamp_ns
        elif not accepted and state.has(ANCHOR):
            context.note("standstill_refuted")
            state = _ended(state)
        return state, memory


def _accelerates(state: State, held_s: float, context: Context) -> bool:
    """Test the mean acceleration. A lift's gentle start would pass each short interval's gate."""
    assert context.snapshot is not None
    seconds = min(held_s, _WATCHED_S)
    if seconds < 2.0 * context.imu.step_s or context.imu.statistics.is_frozen:
        return False
    force = rot.subtract(context.imu.mean(seconds)[3:], state.accel_bias)
    size = math.hypot(*rot.add(rot.rotate(state.navigation.q_xyzw, force), state.gravity))
    variance = context.snapshot.noise.accel / seconds + 2.0 * _SWAY[6, 6] / seconds**2
    return size * size > chi2(3) * variance


def _entry(state: State, stopping: rot.Vec3, by_state: Array, context: Context) -> Observation:
    """Measure no velocity and no acceleration. Without the second, braking would pass for rest."""
    assert context.snapshot is not None
    q_xyzw, by_force = state.navigation.q_xyzw, np.zeros_like(by_state)
    force = rot.rotate(q_xyzw, rot.subtract(context.imu.mean()[3:], state.accel_bias))
    by_force[:, _AT[ATTITUDE]] = -rot.skew(force)
    by_force[:, _AT[ACCEL_BIAS]] = -rot.to_matrix(q_xyzw)
    by_force[:2, _AT[GRAVITY]] = np.eye(2)
    rows = 3 if context.imu.statistics.is_frozen else 6
    residual = np.array(stopping + rot.scaled(rot.add(force, state.gravity), -1.0))[:rows]
    noise = np.diag([_SWAY[6, 6]] * 3 + [context.snapshot.noise.accel / AVERAGING_S] * (rows - 3))
    jacobian: Jacobian = {MOVING: np.vstack([by_state, by_force])[:rows]}
    return Observation(Measurement(residual, jacobian, noise), rows, false_alarm=_ENTRY)


def _ended(state: State) -> State:
    return state.removed(ANCHOR).inflated(VELOCITY, _UNNOTICED_SPEED**2 * np.eye(3))


def _decorrelated(state: State, up: rot.Vec3) -> State:
    """Forget how position and yaw correlate with the biases, whose update would move them.

    The velocity keeps turning with the yaw, or a zero-velocity update would seem to show that.
    """
    own, yaw = np.zeros((9, 9)), np.outer(up, up)
    own[:3, :3] = yaw
    own[3:6, 3:6] = np.eye(3)
    own[6:, :3] = -rot.skew(state.navigation.velocity).dot(yaw)
    noise = own.dot(state.covariance.of(NAVIGATION)).dot(own.T)
    covariance = state.covariance.replaced(NAVIGATION, {NAVIGATION: np.eye(9) - own}, noise)
    return state.with_covariance(covariance)
