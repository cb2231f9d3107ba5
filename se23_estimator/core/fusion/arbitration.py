"""Who wins when a source contradicts the estimate. The same votes decide for every source.

Gravity and the other sources vote. Where they cannot, the side that has held for longer is
published, and the other stays in the bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..ekf.blocks import POSITION
from ..ekf.gate import chi2
from ..geometry.pose import Pose
from ..types import NEVER
from .context import Context, Effect
from .contradiction import PLACING, has_peer_against, is_against_gravity
from .model import (
    JUMP_SIGMAS,
    LINEAR,
    PATIENCE_S,
    AnyModel,
    Inflate,
    Jump,
    Remedy,
)
from .standing import Contradiction, Dissent, Overruled
from .steps import size_of

LONGEST_FAULT_S = 30.0
"""A jump that has lasted so long is followed. A localiser's is then taken for final."""

_OUTVOTED_S = 5.0
"""How long the IMU and another source together hold out against a source that drifts."""

_OUTLASTING_RATIO = 5.0
"""A side is given up once the other has held for so many times as long."""

_GROSS_DRIFT_SHARE, _CREEP_SPEED = 0.25, 0.02
"""Sound dead reckoning is off by less than this share of the speed, plus so many m/s."""


class Ruling(NamedTuple):
    remedy: Remedy = None
    overruled: Overruled | None = None
    """The side that has just lost, with any that lost before."""


def ruling(
    found: Contradiction, model: AnyModel, sample: Any, memory: Any, context: Context
) -> Ruling:
    """Return the remedy with which the source wins, if it does."""
    snapshot, status, last = context.snapshot, context.status, found.last
    assert snapshot is not None
    provides, policy = model.provides(sample), model.policy
    seconds = max((last.stamp_ns - status.last_fused_ns) * 1e-9, 0.01)
    is_first = not status.fused and snapshot.provided_ns(*provides) == NEVER
    if provides.isdisjoint(PLACING):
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
        return relocation() if size_of(last.step[:2]) > LINEAR else Jump()

    if is_first or (policy.on_map and not snapshot.epochs.saw_map):
        return Ruling(relocation())
    is_far = last.turn > LINEAR or _is_far(last, context)
    context.mark(Effect.FAR, is_far)
    if is_against_gravity(found) or has_peer_against(last.step, context):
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
        sound = _GROSS_DRIFT_SHARE * math.hypot(*snapshot.state.navigation.velocity) + _CREEP_SPEED
        wait_s = _OUTVOTED_S if speed > sound and not snapshot.state.is_ambiguous else wait_s
    if (last.stamp_ns - found.first.stamp_ns) * 1e-9 < wait_s:
        return Ruling()
    remedy = relocation() if last.turn > LINEAR else Inflate(speed, is_far)
    return Ruling(remedy, lost if is_outvoted and status.fused else None)


def overruled_by_frame(model: AnyModel, after: Pose, context: Context) -> Overruled | None:
    """Return the side that landmarks have just outvoted, if the IMU and odometry both held it.

    `after` is the pose that they gave. A drift in which they were unseen is no side. While that
    side stands, every further step that they force is added to it.
    """
    snapshot, status = context.snapshot, context.status
    assert snapshot is not None
    before, now_ns = snapshot.overruled, snapshot.state.stamp_ns
    old_T_new = snapshot.state.navigation.pose @ after.inverse()
    if before is not None and before.source == model.name:
        return before._replace(old_T_new=before.old_T_new @ old_T_new)
    is_sudden = (now_ns - status.last_fused_ns) * 1e-9 < PATIENCE_S
    if before or not (Effect.FAR in context.effects and is_sudden and context.is_corroborated):
        return None
    held_s = (
        status.last_fused_ns - max(snapshot.epochs.started_ns, snapshot.epochs.upset_ns)
    ) * 1e-9
    seconds = min(_OUTLASTING_RATIO * held_s, LONGEST_FAULT_S)
    return Overruled(model.name, old_T_new, now_ns + round(1e9 * seconds))


def still_overruled(model: AnyModel, is_fused: bool, context: Context) -> Overruled | None:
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


def _is_far(dissent: Dissent, context: Context) -> bool:
    sigmas = float(np.abs(dissent.residual).max()) / math.sqrt(context.noise)
    return sigmas > JUMP_SIGMAS and dissent.move > context.config.ppf.position_final


def _held_s(context: Context) -> float:
    """Return for how long the source had agreed with the estimate."""
    status = context.status
    since_ns = status.standing.agreeing_ns
    return 0.0 if since_ns == NEVER else (status.last_fused_ns - since_ns) * 1e-9


def _is_lost(found: Contradiction, context: Context) -> bool:
    """Tell whether the estimate has grown vaguer than the step, in its direction."""
    assert context.snapshot is not None
    move, covariance = found.first.step[3:6], context.snapshot.state.covariance.of(POSITION)
    return found.last.turn < LINEAR and bool(
        3.0 * move.dot(covariance).dot(move) > move.dot(move) ** 2
    )


def _wait_s(found: Contradiction, model: AnyModel, context: Context) -> float:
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
    noise = last.move * math.sqrt(chi2(3)) / size_of(last.residual)
    is_rigid = apart < math.hypot(noise, context.config.ppf.position_final)
    return PATIENCE_S if is_rigid else _OUTVOTED_S


def _overruled(found: Contradiction, model: AnyModel, context: Context) -> Overruled:
    """Return what the estimate's side becomes if the source wins."""
    assert context.snapshot is not None
    seconds = _OUTLASTING_RATIO * _held_s(context)
    if model.relocalises or not found.is_jump:
        seconds = min(seconds, LONGEST_FAULT_S)
    if found.is_denied:
        seconds = (
            _OUTLASTING_RATIO * (found.last.stamp_ns - context.snapshot.epochs.started_ns) * 1e-9
        )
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
