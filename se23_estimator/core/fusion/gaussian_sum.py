"""A Gaussian sum over the heading, for a start from positions with no attitude.

Only motion shows that heading, and a single filter that starts far off grows sure of a wrong one.
So several start around the circle. The likeliest is published, until it alone is left.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..config import Config
from ..ekf.blocks import BIASES, IMU_STATE, NAVIGATION
from ..ekf.covariance import layout_of
from ..ekf.prediction import Navigation
from ..ekf.propagation import transition
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array, Floats
from ..ppf.observer import carried
from .context import Effect, ImuStatistics, Moment
from .filter import Filter
from .model import Part
from .result import Result
from .snapshot import Snapshot

_HEADINGS = np.linspace(0.0, 2.0 * math.pi, 8, endpoint=False).tolist()
_PRUNING_DEVIANCE = 30.0
"""Twice the log-odds against the likeliest, at which a hypothesis is dropped."""

_MEMORY_S = 15.0
"""The odds fade with this time constant. Errors that last would add up to a false refutation."""

_MERGING_ANGLE = 0.15
"""Radians. One that has come this near to a likelier one is dropped too."""

_AT = layout_of(IMU_STATE)


class GaussianSum(Filter):
    """It is the plain filter while the snapshot has no `others`."""

    def advance(
        self,
        before: Snapshot,
        stamp_ns: int,
        reached: Navigation,
        imu: ImuStatistics,
        config: Config,
        gap_s: float = 0.0,
    ) -> Snapshot:
        step = super().advance
        after = step(before, stamp_ns, reached, imu, config, gap_s)
        if not before.others:
            return after
        others, kept = [], math.exp(-(stamp_ns - before.state.stamp_ns) * 1e-9 / _MEMORY_S)
        for cost, other in before.others:
            end = _predicted(other.state, before.state, stamp_ns, ExtendedPose._make(reached))
            others.append((kept * cost, step(other, stamp_ns, end, imu, config, gap_s)))
        return after._replace(others=tuple(others))

    def coast(self, before: Snapshot, stamp_ns: int, config: Config) -> Snapshot:
        step = super().coast
        others = tuple((cost, step(other, stamp_ns, config)) for cost, other in before.others)
        return step(before, stamp_ns, config)._replace(others=others)

    def apply(
        self, snapshot: Snapshot | None, parts: Sequence[Part], imu: Moment, config: Config
    ) -> tuple[Snapshot | None, Result]:
        fuse, (model, _) = super().apply, parts[0]
        if snapshot is None or not snapshot.others:
            after, result = fuse(snapshot, parts, imu, config)
            if after is None or (pivot := result.open_about) is None:
                return after, result
            return _summed([(0.0, _turned(after, yaw, pivot), result) for yaw in _HEADINGS])
        if model.policy.on_map and model.policy.shows_heading:
            lost = snapshot._replace(epochs=snapshot.epochs._replace(on_map=False), others=())
            after, result = fuse(lost, parts, imu, config)
            return after if after and after.epochs.on_map else snapshot, result
        fused = []
        for cost, each in ((0.0, snapshot._replace(others=())), *snapshot.others):
            after, result = fuse(_with_noise_of(snapshot, each, model.name), parts, imu, config)
            assert after is not None
            fused.append((cost + result.cost, after, result))
        return _summed(fused)


def _summed(hypotheses: list[tuple[float, Snapshot, Result]]) -> tuple[Snapshot, Result]:
    """Return the likeliest, with those that are still to be reckoned with as its `others`."""
    (least, best, result), *rest = sorted(hypotheses, key=lambda each: each[0])
    kept = [(0.0, best)]
    for cost, each, _ in rest:
        q_xyzw = each.state.navigation.q_xyzw
        apart = min(rot.angle_between(q_xyzw, known.state.navigation.q_xyzw) for _, known in kept)
        if cost - least < _PRUNING_DEVIANCE and apart > _MERGING_ANGLE:
            kept.append((cost - least, each))
    if len(kept) == 1:
        return best._replace(state=best.state._replace(rival=None)), result
    spread = _spread(best.state.navigation, [each.state.navigation for _, each in kept])
    (_, best), *others = ((c, s._replace(state=s.state._replace(rival=spread))) for c, s in kept)
    effects = result.effects | {Effect.HEADING_OPEN}
    return best._replace(others=tuple(others)), result._replace(effects=effects)


def _with_noise_of(leader: Snapshot, own: Snapshot, name: str) -> Snapshot:
    """Weigh all by one noise. Otherwise the one that had learnt the least would seem likeliest."""
    if (theirs := leader.sources.get(name)) is None or (ours := own.sources.get(name)) is None:
        return own
    record = ours._replace(status=ours.status._replace(learnt=theirs.status.learnt))
    return own._replace(sources={**own.sources, name: record})


def _spread(best: ExtendedPose, every: list[ExtendedPose]) -> Array:
    """Return the RMS of their δθ, δp and δv. Their odds trust GNSS too far to weigh them."""
    gaps = [
        sum(map(rot.subtract, each[1:], best[1:]), rot.turn_between(best.q_xyzw, each.q_xyzw))
        for each in every
    ]
    return np.sqrt(np.mean(np.square(gaps), axis=0))


def _turned(snapshot: Snapshot, yaw: float, pivot: Floats) -> Snapshot:
    state, turn = snapshot.state, rot.exp((0.0, 0.0, yaw))
    q_xyzw, position, velocity = state.navigation
    position = rot.add(pivot, rot.rotate(turn, rot.subtract(position, pivot)))
    navigation = ExtendedPose(rot.multiply(turn, q_xyzw), position, rot.rotate(turn, velocity))
    by_old = np.kron(np.eye(3), rot.to_matrix(turn))
    covariance = state.covariance.replaced(NAVIGATION, {NAVIGATION: by_old}, np.zeros((9, 9)))
    state = state._replace(navigation=navigation, covariance=covariance)
    return snapshot._replace(state=state, observer=snapshot.observer._replace(navigation=None))


def _predicted(own: State, leader: State, stamp_ns: int, reached: ExtendedPose) -> ExtendedPose:
    """Apply the IMU's increment that the leader has, corrected for the other biases."""
    dt = (stamp_ns - leader.stamp_ns) * 1e-9
    end = carried(own.navigation, leader.navigation, reached, dt, leader.gravity)
    by_biases = transition(own.navigation, end, dt, own.gravity)[_AT[NAVIGATION], _AT[BIASES]]
    moved = by_biases.dot(own.value(BIASES) - leader.value(BIASES)).reshape(3, 3).tolist()
    q_xyzw, position, velocity = end.boxplus(*moved)
    return ExtendedPose(rot.normalised(q_xyzw), position, velocity)
