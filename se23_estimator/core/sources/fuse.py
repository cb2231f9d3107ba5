"""`fuse`: a source's sample into the Kalman filter. Nothing else updates it."""

from typing import Any, NamedTuple

import numpy as np

from ..calibration.freezing import with_unobservable_frozen
from ..config import Config, InitialSettings
from ..ekf.gate import chi2
from ..ekf.inflation import inflated
from ..ekf.state import State
from ..geometry.extended_pose import ExtendedPose
from ..types import NEVER
from .context import Context, Moment
from .learning import learnt_from
from .snapshot import Epochs, Snapshot, SourceStatus
from .solving import Solution, solve
from .source import Inflate, Location, Source
from .starting import relocated, started_from

_NEW, _VAGUE = SourceStatus(), InitialSettings()


class Fusion(NamedTuple):
    """What became of a sample. `notes` counts what happened on the way, by cause."""

    solution: Solution | None
    notes: dict[str, int]
    prior: ExtendedPose | None = None
    noise: float = 1.0
    """The factor on the declared variances, by which the rows were whitened."""

    @property
    def cost(self) -> float:
        """Return twice the negative log-likelihood, with an outlier's held to the gate's."""
        assert self.solution is not None
        innovation, rows = self.solution.innovation, len(self.solution.innovation.residual)
        size = float(np.linalg.slogdet(self.noise * innovation.spread)[1])
        return min(innovation.nis, chi2(rows)) + size

    @property
    def fused(self) -> bool:
        return self.solution is not None and self.solution.verdict.accepted


def fuse(
    snapshot: Snapshot | None,
    source: Source[Any, Any, Any],
    sample: Any,
    imu: Moment,
    config: Config,
) -> tuple[Snapshot | None, Fusion]:
    """Start from the sample if need be. Then gate it, update, and let the source keep its books."""
    status, memory = (snapshot and snapshot.sources.get(source.name)) or (_NEW, source.blank)
    policy, context = source.policy, Context(config, imu, snapshot, status)
    if config.calibration.learn_noise:
        context.noise = max(status.learnt.factor(policy.most_correlation), policy.least_noise)
    prior = None if snapshot is None else snapshot.state.navigation
    if snapshot is None or (policy.on_map and not snapshot.epochs.on_map):
        if (location := source.locate(sample, memory, context)) is None:
            return snapshot, Fusion(None, context.notes)
        context.snapshot = snapshot = _located(snapshot, location, context)

    epochs, settled = snapshot.epochs, snapshot.is_settled and status.disputing_ns == NEVER
    state, matched, solution = _attempt(snapshot.state, source, sample, memory, settled, context)
    if solution is not None and not solution.verdict.accepted:
        state, memory, remedy = source.dispute(state, matched, memory, solution.verdict, context)
        if remedy is not None:
            if isinstance(remedy, Inflate):
                state = inflated(state, solution.innovation, remedy.speed, _VAGUE)
            else:
                state = relocated(state, remedy, config)
            if isinstance(remedy, Inflate) and not remedy.is_jump:
                context.note("inflated")
            elif epochs.saw_map:  # Until then the pose was only a guess.
                context.note("relocalised")
            epochs, settled = epochs._replace(upset_ns=imu.stamp_ns), False
            state, matched, solution = _attempt(state, source, sample, memory, settled, context)

    imu_noise, verdict = snapshot.imu_noise, None
    if solution is not None:
        state, verdict = solution.state, solution.verdict
        learnt, imu_noise = learnt_from(solution, policy, settled, context)
        status = status.after(
            imu.stamp_ns, solution.innovation if verdict.accepted else None, learnt
        )
        if solution.correction is not None and solution.observation.sight is not None:
            mapped_ns = imu.stamp_ns if policy.on_map else epochs.mapped_ns
            is_pose = solution.observation.sight.held is not None
            sighted_ns = epochs.sighted_ns if is_pose else imu.stamp_ns
            epochs = Epochs(*epochs[:2], imu.stamp_ns, mapped_ns, epochs.on_map, sighted_ns)

    state, memory = source.conclude(state, matched, memory, verdict, context)
    if (doubt := source.doubt(memory, context)) is not None:
        status = SourceStatus(*status[:-1], doubt)
    if not state.is_finite():
        raise FloatingPointError(f"the update by {source.name} is not finite")
    sources = {**snapshot.sources, source.name: (status, memory)}
    after = Snapshot(state, snapshot.observer, snapshot.noise, epochs, imu_noise, sources)
    return after, Fusion(solution, context.notes, prior, context.noise)


def _attempt(
    state: State,
    source: Source[Any, Any, Any],
    sample: Any,
    memory: Any,
    settled: bool,
    context: Context,
) -> tuple[State, Any, Solution | None]:
    """Return the state with the sample's blocks, the sample as matched, and its solution."""
    state, matched = source.augment(state, sample, memory, context)
    calibrates = settled and (source.policy.sees_landmarks or context.sees_landmarks)
    state = with_unobservable_frozen(state, context.imu.statistics.excitation, calibrates)
    return state, matched, solve(state, source, matched, context)


def _located(snapshot: Snapshot | None, location: Location, context: Context) -> Snapshot:
    stamp_ns = context.imu.stamp_ns
    if snapshot is None:
        return started_from(stamp_ns, location, context.config)
    context.note("relocalised")
    epochs = snapshot.epochs._replace(upset_ns=stamp_ns, on_map=True)
    return snapshot._replace(
        state=relocated(snapshot.state, location, context.config), epochs=epochs
    )
