"""`fuse`: a model's sample into the Kalman filter. Nothing else updates it."""

from typing import Any, NamedTuple

import numpy as np

from ..calibration.freezing import with_position_measured, with_unobservable_frozen
from ..config import Config, InitialSettings
from ..ekf.gate import chi2
from ..ekf.inflation import inflated
from ..ekf.state import State
from ..geometry.extended_pose import ExtendedPose
from ..types import NEVER
from .arbitration import overruled_by_frame, ruling, still_overruled
from .context import Context, Effect, Moment
from .contradiction import after_fusion, contradiction_of, persists, voted_on
from .knock import knock_of, with_knock
from .learning import learnt_from
from .model import AnyModel, Inflate, Jump, Knocked, Location, Policy, Remedy
from .remembered import with_biases, with_calibration
from .snapshot import Epochs, ModelRecord, ModelStatus, Snapshot
from .solving import Solution, solve
from .starting import is_tentative, placed_on_map, relocated, started_from, with_heading_open
from .steps import jumped

_VAGUE = InitialSettings()
_SHOWING_THE_PATH = frozenset(("position", "heading", "motion"))


class Fusion(NamedTuple):
    """What became of a sample."""

    solution: Solution | None
    context: Context
    prior: ExtendedPose | None = None
    location: Location | None = None
    """Where the sample has placed the vehicle, if it has."""

    @property
    def cost(self) -> float:
        """Return twice the negative log-likelihood, with an outlier's held to the gate's."""
        assert self.solution is not None
        innovation, rows = self.solution.innovation, len(self.solution.innovation.residual)
        size = float(np.linalg.slogdet(self.context.noise * innovation.cov)[1])
        gated = len(self.solution.observation.measurement.residual) - rows
        return min(innovation.nis, chi2(rows)) + gated * chi2(1) + size

    @property
    def fused(self) -> bool:
        return self.solution is not None and self.solution.verdict.accepted


def fuse(
    snapshot: Snapshot | None, model: AnyModel, sample: Any, imu: Moment, config: Config
) -> tuple[Snapshot | None, Fusion]:
    """Initialise from the sample if need be. Then gate it, update, and renew the model's memory."""
    policy, record = model.policy, snapshot and snapshot.sources.get(model.name)
    status, memory = record or (ModelStatus(is_assumption=policy.is_assumption), model.blank)
    context, location = Context(config, imu, snapshot, status), None
    if config.calibration.learn_noise:
        context.noise = max(status.learnt.factor(policy.most_correlation), policy.least_noise)
    prior = None if snapshot is None else snapshot.state.navigation
    if snapshot is None or (policy.on_map and not snapshot.epochs.on_map):
        if (location := model.locate(sample, memory, context)) is None:
            return snapshot, Fusion(None, context)
        context.snapshot = snapshot = _located(snapshot, location, context)

    epochs, standing, overruled = snapshot.epochs, status.standing, None
    settled = snapshot.is_settled and status.disputing_ns == NEVER and not snapshot.is_contested
    state, matched, solution = _attempt(snapshot.state, model, sample, memory, settled, context)
    if solution is not None and policy.is_arbitrated and solution.verdict.accepted:
        solution = solution.rejected(state) if persists(solution.observation, context) else solution
    if solution is not None and not solution.verdict.accepted:
        if policy.is_arbitrated:
            found = voted_on(contradiction_of(solution, context), model.provides(sample), context)
            standing = standing._replace(contradiction=found)
            remedy, overruled = ruling(found, model, sample, memory, context)
            overruled = None if remedy is None else overruled
        else:
            state, memory, remedy = model.dispute(state, matched, memory, solution.verdict, context)
        knock = None if remedy is None else knock_of(state, model, solution, context)
        if knock is not None or not isinstance(remedy, Knocked | None):
            if policy.is_arbitrated and isinstance(remedy, Inflate):
                state = snapshot.state  # Or `augment` would move a clone by its step twice.
            if knock is not None:
                is_sure = isinstance(remedy, Knocked) or context.other_provides("position")
                remedy, overruled = (Knocked(), None) if is_sure else (remedy, overruled)
                state, status = with_knock(state, model.sensor, knock, is_sure, status)
            state = _remedied(state, remedy, model, matched, solution, context)
            location = remedy if isinstance(remedy, Location) else location
            if isinstance(remedy, Inflate) and not remedy.is_jump:
                context.mark(Effect.INFLATED)
            elif not isinstance(remedy, Knocked):
                context.mark(Effect.RELOCALISED, epochs.saw_map)  # Or the pose was only a guess.
            epochs, settled = epochs._replace(upset_ns=imu.stamp_ns), False
            state, matched, solution = _attempt(state, model, sample, memory, settled, context)
            if solution is not None and policy.on_map and not policy.is_arbitrated:
                overruled = overruled_by_frame(model, solution.state.navigation.pose, context)

    imu_noise, verdict = snapshot.imu_noise, None
    if solution is not None:
        state, verdict = solution.state, solution.verdict
        learnt, imu_noise = learnt_from(solution, policy, settled, standing.contradiction, context)
        if verdict.accepted:
            provided = model.provides(sample)
            status = status.after_fusion(imu.stamp_ns, solution.innovation, learnt, provided)
            epochs = _after_fusion(epochs, solution, policy, imu.stamp_ns)
        else:
            status = status.after_rejection(imu.stamp_ns, learnt)
        if policy.is_arbitrated:
            standing = after_fusion(solution, policy, context) if verdict.accepted else standing
            status = status._replace(standing=standing)
    if overruled is None and snapshot.overruled is not None:
        overruled = still_overruled(model, verdict is not None and verdict.accepted, context)

    state, memory = model.conclude(state, matched, memory, verdict, context)
    if (terms := model.protection_terms(memory, context)) is not None:
        status = status._replace(protection_terms=terms)
    if not state.is_finite():
        raise FloatingPointError(f"the update by {model.name} is not finite")
    sources = {**snapshot.sources, model.name: ModelRecord(status, memory)}
    turning = model.turning(memory) or snapshot.turning
    after = Snapshot(
        state, snapshot.observer, snapshot.noise, epochs, imu_noise, sources, turning, overruled
    )
    return after, Fusion(solution, context, prior, location)


def _attempt(
    before: State,
    model: AnyModel,
    sample: Any,
    memory: Any,
    settled: bool,
    context: Context,
) -> tuple[State, Any, Solution | None]:
    """Return the state with the sample's blocks, the sample as matched, and its solution."""
    policy, provides, imu = model.policy, model.provides(sample), context.imu
    if before.frozen and not provides.isdisjoint(_SHOWING_THE_PATH):
        before = with_position_measured(before)
    for block in before.covariance.layout.nonlinear:
        before = block.given_way(before, provides)
    if "heading" in provides and not policy.on_map:
        before = with_heading_open(before, context)
    state, matched = model.augment(before, sample, memory, context)
    if imu.remembered is not None and state.covariance.layout is not before.covariance.layout:
        state = with_calibration(state, before, imu.remembered, context.config)
    calibrates = settled and (policy.calibrates or context.sees_landmarks)
    state = with_unobservable_frozen(state, imu.statistics.excitation, calibrates)
    state = model.considered(state, context)
    return state, matched, solve(state, model, matched, context)


def _remedied(
    state: State,
    remedy: Remedy,
    model: AnyModel,
    matched: Any,
    solution: Solution,
    context: Context,
) -> State:
    """Return the state that gives way to a sample."""
    if isinstance(remedy, Inflate):
        return inflated(state, solution.innovation, remedy.speed, _VAGUE)
    if isinstance(remedy, Jump):
        return jumped(state, lambda point: model.observe(point, matched, context))
    return relocated(state, remedy, context.config) if isinstance(remedy, Location) else state


def _after_fusion(epochs: Epochs, solution: Solution, policy: Policy, stamp_ns: int) -> Epochs:
    sight = solution.observation.sight
    if sight is None and not policy.on_map:
        return epochs
    return Epochs(
        started_ns=epochs.started_ns,
        upset_ns=epochs.upset_ns,
        corrected_ns=stamp_ns,
        mapped_ns=stamp_ns if policy.on_map else epochs.mapped_ns,
        on_map=epochs.on_map,
        sighted_ns=stamp_ns if sight is not None and sight.held is None else epochs.sighted_ns,
        ranged_ns=stamp_ns if sight is None else epochs.ranged_ns,
        is_resumed=epochs.is_resumed,
    )


def _located(snapshot: Snapshot | None, location: Location, context: Context) -> Snapshot:
    imu = context.imu
    if snapshot is None:
        first = started_from(imu.stamp_ns, location, imu.base_T_imu, context.config)
        return first._replace(state=with_biases(first.state, imu.remembered))
    # Where the node gives odom -> base itself, nobody was told a pose on the map before.
    is_unseen = context.config.publish_odom_tf or is_tentative(snapshot, context.config)
    context.mark(Effect.RELOCALISED, not (is_unseen or snapshot.epochs.is_resumed))
    epochs = snapshot.epochs._replace(upset_ns=imu.stamp_ns, on_map=True)
    state = placed_on_map(snapshot.state, location, context.config)
    return snapshot._replace(state=state, epochs=epochs)
