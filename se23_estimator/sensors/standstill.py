"""Standstill: a zero-velocity update, and a pose that stays at a clone of itself.

Odometry or the scene votes for it, and the IMU has the veto: the gate. While it lasts, all that
the IMU reads goes into its biases.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.calibration.observability import AVERAGING_S
from ..core.channels.channel import Channel
from ..core.channels.driver import Driver
from ..core.channels.rest import Vote
from ..core.ekf.blocks import (
    ACCEL_BIAS,
    ATTITUDE,
    GRAVITY,
    GYRO_BIAS,
    IMU_STATE,
    NAVIGATION,
    POSE,
    VELOCITY,
)
from ..core.ekf.clones import ZUPT_CLONE, pose_of, with_clone
from ..core.ekf.covariance import Jacobian, layout_of
from ..core.ekf.gate import chi2
from ..core.ekf.measurement import Measurement
from ..core.ekf.state import State
from ..core.fusion.context import Context, Effect
from ..core.fusion.history import ASSUMPTION_RANK, Event, Outcome
from ..core.fusion.model import Model, Observation, Policy, Verdict
from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Array
from ..core.types import NEVER, Status

_PARTS = (*IMU_STATE, ZUPT_CLONE)
_AT = layout_of(_PARTS)
_HOLDING = np.eye(9, _AT.size)
_HOLDING[:6, _AT[ZUPT_CLONE]] = -np.eye(6)
_SWAY = np.diag(np.repeat([2e-4, 2e-4, 3e-3], 3) ** 2)
"""Radians, metres and m/s by which a parked vehicle still moves."""

_ENTRY_FALSE_ALARM = 0.01
"""The gate's level at the start. A wider one would take a lift's steady climb for rest."""

_WATCHED_S = 0.4
_STALE_NS = 1_000_000_000
_UNNOTICED_SPEED = 0.03
"""m/s that the vehicle may have reached before the standstill's end showed."""


_RETRACTED_NS = 500_000_000
"""A gentle start shows late. So much of a refuted standstill is undone, and no vote follows."""


class StandstillModel(Model[Vote, Vote, int]):
    """Its memory is the stamp at which the standstill began."""

    blank, policy = NEVER, Policy(frozenset({"velocity"}))

    def __init__(self, name: str) -> None:
        self.name = name

    def augment(
        self, state: State, sample: Vote, memory: int, context: Context
    ) -> tuple[State, Vote]:
        stale = state.stamp_ns - context.status.last_fused_ns > _STALE_NS
        if state.has(ZUPT_CLONE) and (stale or not sample.at_rest):
            state = _ended(state)
        elif state.has(ZUPT_CLONE) and _accelerates(
            state, (state.stamp_ns - memory) * 1e-9, context
        ):
            return state, Vote(False)
        return state, sample

    def observe(self, state: State, matched: Vote, context: Context) -> Observation | None:
        q_xyzw, position, velocity = state.navigation
        stopping = rot.scaled(velocity, -1.0)
        if not matched.at_rest or math.hypot(*velocity) > matched.fastest:
            return None
        jacobian = _HOLDING.copy()
        jacobian[6:, _AT[ATTITUDE]] = rot.skew(velocity)
        if not state.has(ZUPT_CLONE):
            return _entry(state, stopping, jacobian[6:, _AT[IMU_STATE]], context)
        anchor, held = state.nominal[ZUPT_CLONE], pose_of(state, ZUPT_CLONE)
        turn, move = rot.turn_between(q_xyzw, held.q_xyzw), rot.subtract(held.position, position)
        jacobian[3:6, _AT[ATTITUDE]] = rot.skew(rot.subtract(position, anchor.position))
        measurement = Measurement(np.array(turn + move + stopping), {_PARTS: jacobian}, _SWAY)
        return Observation(measurement, 9)

    def conclude(
        self, state: State, matched: Vote, memory: int, verdict: Verdict | None, context: Context
    ) -> tuple[State, int]:
        accepted = verdict is not None and verdict.accepted
        if accepted and not state.has(ZUPT_CLONE):
            if not context.sees_landmarks:
                state = _decorrelated(state, context.config.up)
            state = with_clone(state, ZUPT_CLONE, state.navigation.pose, {POSE: np.eye(6)})
            state = state.with_frozen(GYRO_BIAS, None)
            memory = state.stamp_ns
        elif not accepted and state.has(ZUPT_CLONE):
            context.mark(Effect.REFUTED)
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
    jacobian: Jacobian = {IMU_STATE: np.vstack([by_state, by_force])[:rows]}
    return Observation(Measurement(residual, jacobian, noise), rows, false_alarm=_ENTRY_FALSE_ALARM)


def _ended(state: State) -> State:
    return state.removed(ZUPT_CLONE).inflated(VELOCITY, _UNNOTICED_SPEED**2 * np.eye(3))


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


class Standstill(Driver):
    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._model = self.host.rest.model = StandstillModel(channel.name)

    def digest(self, outcome: Outcome) -> None:
        if Effect.REFUTED in outcome.result.effects:
            stamp_ns, model = outcome.event.stamp_ns, self._model
            self.host.rest.retract(stamp_ns + _RETRACTED_NS)
            since_ns = stamp_ns - _RETRACTED_NS
            ending = Event(since_ns, [(model, Vote(False))], ASSUMPTION_RANK, model.name)
            self.host.history.rewrite(since_ns, lambda each: each.source == model.name, [ending])

    def keep_house(self) -> Sequence[Event]:
        """End a standstill whose voters have fallen silent."""
        rest, now_ns = self.host.rest, self.host.history.newest_ns
        if (
            rest.at_rest
            and now_ns - rest.cast_ns > _STALE_NS + 1e9 * self.host.config.features.history
        ):
            return rest.cast(now_ns, Vote(False), 0)
        return ()

    def status(self, status: Status) -> Status:
        history = self.host.history
        if (latest := history.latest) is None or not latest.state.has(ZUPT_CLONE):
            return status
        age_ns = history.newest_ns - latest.sources[self._model.name].status.last_ns
        return replace(status, standstill=age_ns < 2e9 * history.config.features.timeout)
