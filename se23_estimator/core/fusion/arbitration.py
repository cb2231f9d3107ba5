"""Who wins when a source contradicts the estimate. The same votes decide for every source.

A rejected sample is summed up by the least step of the estimate that would explain it. A step that
is there at once is a jump of the source, since the IMU has felt nothing. One that grows from
nothing is drift, of either side. Gravity and the other sources vote. Where they cannot, the side
that has held for longer is published, and the other stays in the bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..ekf.blocks import NAVIGATION, POSITION
from ..ekf.gate import chi2
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..types import NEVER
from .context import Context, Effect
from .model import (
    COMMON_MODE_SIGMAS,
    JUMP_SIGMAS,
    LINEAR,
    PATIENCE_S,
    Inflate,
    Jump,
    Model,
    Observation,
    Policy,
    Remedy,
)
from .solving import Solution
from .standing import Contradiction, Dissent, Overruled, Standing

LONGEST_FAULT_S = 30.0
"""A jump that has lasted so long is followed. A localiser's is then taken for final."""

_OUTVOTED_S = 5.0
"""How long the IMU and another source together hold out against a source that drifts."""

_UNLIKELY = 5.0
"""A side is given up once the other has held for so many times as long."""

_GROSS_DRIFT, _CREEP = 0.25, 0.02
"""Sound dead reckoning is off by less than this share of the speed, plus so many m/s."""

_STEP_VARIANCES = np.repeat([1.0, 10.0, 1.0], 3) ** 2
"""Shares a step out among attitude, position and velocity, where the rows leave that open."""

_BIAS_S, _LARGEST_SHARE, _SHARED_SIGMAS = 0.6, 0.3, 1.2
"""The time and the weight of the residuals' running mean, and what sound sources may share."""

_LAGGING = 1.5
"""That mean trails a drift, so it counts so many times."""

_MOST_ITERATIONS, _WIDEST = 5, 10.0
_PLACING = frozenset(("position", "height", "heading"))
_AnyModel = Model[Any, Any, Any]


class Ruling(NamedTuple):
    remedy: Remedy = None
    overruled: Overruled | None = None
    """The side that has just lost, with any that lost before."""


def explaining_step(observation: Observation) -> Array:
    """Return the least change of attitude, position and velocity that explains the residual."""
    rows, information = _normal_equations(observation)
    return np.linalg.solve(information, rows.T.dot(observation.measurement.residual))


def _normal_equations(observation: Observation) -> tuple[Array, Array]:
    rows = next(iter(observation.measurement.jacobian.values()))[:, :9]
    return rows, rows.T.dot(rows) + np.diag(1.0 / _STEP_VARIANCES)


def persists(observation: Observation, context: Context) -> bool:
    """Tell whether a jump is still there, though the covariance has grown enough to pass it."""
    found = context.status.standing.contradiction
    if found is None or not found.is_sudden:
        return False
    whitened, last = observation.measurement.residual, found.last.residual
    if len(whitened) != len(last) or whitened.dot(whitened) < chi2(len(last)):
        return False
    residual, half = whitened * math.sqrt(context.noise), 0.5 * _size(found.first.residual)
    return _size(residual - last) < half < _size(residual)


def after_fusion(solution: Solution, policy: Policy, context: Context) -> Standing:
    """Beside another source of the position, a mean residual that lasts shows a slow drift.

    Either may be the one that drifts. So what would explain that mean goes into the bound.
    """
    (observation, verdict, innovation, *_), status = solution, context.status
    now_ns, (since_ns, _, _, mean, _) = context.imu.stamp_ns, status.standing
    since_ns, root = now_ns if since_ns == NEVER else since_ns, math.sqrt(context.noise)
    left = root * innovation.inverse.dot(innovation.residual)
    if not (policy.on_map and context.other_provides("position")):
        return Standing(since_ns, left)
    residual = root * observation.measurement.residual
    share = min((now_ns - status.last_ns) * 1e-9 / _BIAS_S, _LARGEST_SHARE)
    mean = mean if len(mean) == len(residual) else np.zeros(len(residual))
    mean = mean + share * (
        np.where(verdict.inliers.repeat(observation.group), residual, mean) - mean
    )
    by_noise = chi2(len(mean), 1e-3) * share / (2.0 - share) * max(status.learnt.scale.value, 1.0)
    shared = COMMON_MODE_SIGMAS if context.sees_landmarks else _SHARED_SIGMAS
    if mean.dot(mean) < shared**2 + by_noise * (not any(status.standing.separation)):
        return Standing(since_ns, left, None, mean)
    lasting = observation._replace(
        measurement=observation.measurement._replace(residual=mean / root)
    )
    step = _LAGGING * explaining_step(lasting)
    return Standing(since_ns, left, None, mean, (_size(step[3:6]), _size(step[:3])))


def contradiction_of(solution: Solution, context: Context) -> Contradiction:
    """Return the source's contradiction with this rejected sample added."""
    status, state, now_ns = context.status, solution.state, context.imu.stamp_ns
    step, pose = explaining_step(solution.observation), state.navigation.pose
    moved = Pose(
        rot.multiply(rot.exp(step[:3].tolist()), pose.q_xyzw),
        rot.add(pose.position, step[3:6].tolist()),
    )
    residual = solution.observation.measurement.residual * math.sqrt(context.noise)
    new = Dissent(now_ns, residual, step, moved @ pose.inverse())
    force, up = context.imu.mean(0.3)[3:], context.config.up
    vote = float(np.dot(up, rot.subtract(*(rot.rotate(p.q_xyzw, force) for p in (pose, moved)))))
    if (old := status.standing.contradiction) is None:
        before = status.standing.residual
        assert context.snapshot is not None
        was_steady = context.snapshot.epochs.upset_ns <= status.last_fused_ns
        was_steady &= context.is_current(status) and not any(status.standing.separation)
        is_sudden = was_steady and (
            len(before) != len(residual) or _size(residual - before) > 0.5 * _size(residual)
        )
        return Contradiction(new, new, 1, is_sudden, False, is_sudden, vote)
    first, last = old.first, old.last.residual
    is_white = len(last) == len(residual) and residual.dot(last) < 0.25 * _size(residual) ** 2
    share = (first.stamp_ns - status.last_fused_ns) / max(now_ns - first.stamp_ns, 1)
    at_onset = first.step - share * (step - first.step)
    is_jump = old.is_sudden and _size(at_onset) > 0.5 * _size(first.step)
    return old._replace(
        last=new,
        samples=old.samples + 1,
        is_white=is_white,
        is_jump=is_jump,
        gravity_vote=old.gravity_vote + vote,
    )


def voted_on(found: Contradiction, provides: frozenset[str], context: Context) -> Contradiction:
    """A source is refuted by gravity, or by the IMU and a second source together.

    A source of rates has no side in the pose. Its own model adds up what it may have missed.
    """
    if provides.isdisjoint(_PLACING):
        return found._replace(is_refuted=True)
    is_denied = found.is_denied or has_peer_against(found.last.step, context)
    is_refuted = _is_against_gravity(found) or (is_denied and (found.is_jump or found.is_refuted))
    return found._replace(is_denied=is_denied, is_refuted=is_refuted)


def _is_against_gravity(found: Contradiction) -> bool:
    return _size(found.last.step[:2]) > LINEAR and found.gravity_vote > 0.0


def ruling(
    found: Contradiction, model: _AnyModel, sample: Any, memory: Any, context: Context
) -> Ruling:
    """Return the remedy with which the source wins, if it does."""
    snapshot, status, last = context.snapshot, context.status, found.last
    assert snapshot is not None
    provides, policy = model.provides(sample), model.policy
    seconds = max((last.stamp_ns - status.last_fused_ns) * 1e-9, 0.01)
    is_first = not status.fused and snapshot.provided_ns(*provides) == NEVER
    if provides.isdisjoint(_PLACING):
        if context.is_corroborated:
            return Ruling()
        if is_first and "velocity" in provides:
            return Ruling(Jump())
        interval_s = max((last.stamp_ns - status.last_ns) * 1e-9, 1e-3)
        is_over = (last.stamp_ns - found.first.stamp_ns) * 1e-9 > policy.patience_s
        return Ruling(Inflate(last.move / interval_s) if is_over else None)

    def relocation() -> Remedy:
        return model.locate(sample, memory, context) if policy.on_map else Jump()

    def jump() -> Remedy:
        return relocation() if _size(last.step[:2]) > LINEAR else Jump()

    if is_first or (policy.on_map and not snapshot.epochs.saw_map):
        return Ruling(relocation())
    is_far = last.turn > LINEAR or _is_far(last, context)
    context.mark(Effect.FAR, is_far)
    if _is_against_gravity(found) or has_peer_against(last.step, context):
        return Ruling()
    lost = _overruled(found, model, context)
    if found.is_denied:
        is_alone = (last.stamp_ns - snapshot.epochs.mapped_ns) * 1e-9 > LONGEST_FAULT_S
        if not (is_alone or _is_lost(found, context)):
            return Ruling()
        return Ruling(jump(), lost)
    if found.is_sudden and _goes_back(lost, context):
        return Ruling(jump(), lost)
    if found.samples < context.config.features.relocalise_frames:
        return Ruling()
    if found.is_jump:
        if seconds <= _wait_s(found, model, context):
            return Ruling()
        return Ruling(jump(), lost)
    speed, wait_s = last.move / seconds, is_far * min(PATIENCE_S, _held_s(context))
    if is_outvoted := context.is_corroborated:
        sound = _GROSS_DRIFT * math.hypot(*snapshot.state.navigation.velocity) + _CREEP
        wait_s = _OUTVOTED_S if speed > sound and not snapshot.state.is_ambiguous else wait_s
    if (last.stamp_ns - found.first.stamp_ns) * 1e-9 < wait_s:
        return Ruling()
    remedy = relocation() if last.turn > LINEAR else Inflate(speed, is_far)
    return Ruling(remedy, lost if is_outvoted and status.fused else None)


def still_overruled(model: _AnyModel, is_fused: bool, context: Context) -> Overruled | None:
    """Return the side that lost, until it expires or a second source of the position denies it."""
    assert context.snapshot is not None
    lost, state = context.snapshot.overruled, context.snapshot.state
    if lost is None or state.stamp_ns > lost.until_ns:
        return None
    if is_fused and model.policy.on_map and model.name != lost.source:
        unseen = context.status.protection_terms.position_fault
        if context.status.fused and lost.separation(state.navigation.position)[0] > unseen:
            return None
    return lost


def jumped(state: State, observe: Callable[[State], Observation | None]) -> State:
    """Move the estimate to where the sample puts it, by Gauss-Newton, and leave that step open.

    A jump is no motion. So the velocity turns with the attitude, and is otherwise left as it is.
    """
    state, whole = state.unanchored(), np.zeros(9)
    measured = np.zeros((9, 9))
    for _ in range(_MOST_ITERATIONS):
        if (observation := observe(state)) is None:
            break
        step, (q_xyzw, position, velocity) = explaining_step(observation), state.navigation
        rows, information = _normal_equations(observation)
        measured = np.linalg.solve(information, rows.T.dot(rows))
        turn = rot.exp(step[:3].tolist())
        navigation = state.navigation._replace(
            q_xyzw=rot.normalised(rot.multiply(turn, q_xyzw)),
            position=rot.add(position, step[3:6].tolist()),
            velocity=rot.add(rot.rotate(turn, velocity), step[6:].tolist()),
        )
        by_old = np.kron(np.eye(3), rot.to_matrix(turn))
        covariance = state.covariance.replaced(NAVIGATION, {NAVIGATION: by_old}, np.zeros((9, 9)))
        state, whole = state._replace(navigation=navigation, covariance=covariance), whole + step
    # Only what the sample measures is opened. A planar pose would never close the height again.
    variances = np.minimum(np.linalg.norm(whole.reshape(3, 3), axis=1), _WIDEST).repeat(3) ** 2
    return state.inflated(NAVIGATION, (measured * variances).dot(measured.T))


def _size(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def _is_far(dissent: Dissent, context: Context) -> bool:
    sigmas = float(np.abs(dissent.residual).max()) / math.sqrt(context.noise)
    return sigmas > JUMP_SIGMAS and dissent.move > context.config.ppf.position_final


def has_peer_against(step: Array, context: Context) -> bool:
    """Tell whether a source that is being fused measures the step, sharply enough to see it."""
    x, y, z = step[3:6].tolist()
    size, quantity = max((math.hypot(x, y), "position"), (abs(z), "height"))
    if is_turn := (turn := _size(step[:3])) > size:
        size, quantity = turn, "heading"
    return any(
        quantity in each.provided
        and size > each.protection_terms[1 + is_turn] + each.standing.separation[is_turn]
        for each in context.agreeing()
    )


def _held_s(context: Context) -> float:
    """Return for how long the source had agreed with the estimate."""
    status = context.status
    since_ns = status.standing.agreeing_ns
    return 0.0 if since_ns == NEVER else (status.last_fused_ns - since_ns) * 1e-9


def _is_lost(found: Contradiction, context: Context) -> bool:
    """Tell whether the estimate has grown vaguer than the step."""
    assert context.snapshot is not None
    variance = context.snapshot.state.covariance.variances(POSITION).sum()
    return found.last.turn < LINEAR and bool(variance > found.first.move**2)


def _wait_s(found: Contradiction, model: _AnyModel, context: Context) -> float:
    """Return how long a jump is ridden out.

    A localiser's jump is a relocalisation if it is rigid: its later poses follow from the first
    by the estimate's own motion. No jump is ridden out by an estimate that is vaguer than it.
    """
    assert context.snapshot is not None
    state, first, last = context.snapshot.state, found.first, found.last
    if _is_lost(found, context) or state.is_ambiguous:
        return PATIENCE_S
    if not model.relocalises:
        return min(max(_held_s(context), PATIENCE_S), LONGEST_FAULT_S)
    here = Pose(position=state.navigation.position)
    apart = math.dist((first.transform @ here).position, (last.transform @ here).position)
    noise = last.move * math.sqrt(chi2(3)) / _size(last.residual)
    is_rigid = apart < math.hypot(noise, context.config.ppf.position_final)
    return PATIENCE_S if is_rigid else _OUTVOTED_S


def _overruled(found: Contradiction, model: _AnyModel, context: Context) -> Overruled:
    """Return what the estimate's side becomes if the source wins."""
    assert context.snapshot is not None
    seconds = _UNLIKELY * _held_s(context)
    if model.relocalises or not found.is_jump:
        seconds = min(seconds, LONGEST_FAULT_S)
    if found.is_denied:
        seconds = _UNLIKELY * (found.last.stamp_ns - context.snapshot.epochs.started_ns) * 1e-9
    old_T_new, until_ns = found.last.transform.inverse(), found.last.stamp_ns + round(1e9 * seconds)
    if (before := context.snapshot.overruled) is not None:
        old_T_new, until_ns = before.old_T_new @ old_T_new, max(until_ns, before.until_ns)
    return Overruled(model.name, old_T_new, until_ns)


def _goes_back(lost: Overruled, context: Context) -> bool:
    """Tell whether the source's step leads to the side that lost before."""
    assert context.snapshot is not None
    before, position = context.snapshot.overruled, context.snapshot.state.navigation.position
    if before is None or before.source != lost.source:
        return False
    there = (lost.old_T_new.inverse() @ before.old_T_new @ Pose(position=position)).position
    return sum(lost.separation(there)) < 0.5 * sum(before.separation(position))
