"""Following a source's residuals: whether it contradicts the estimate, how, and who votes.

A rejected sample is summed up by the least step of the estimate that would explain it. A step that
is there at once is a jump of the source, since the IMU has felt nothing. One that grows from
nothing is drift, of either side.
"""

import math

import numpy as np

from ..ekf.gate import chi2
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..types import NEVER
from .context import Context
from .model import (
    COMMON_MODE_SIGMAS,
    LINEAR,
    Observation,
    Policy,
)
from .solving import Solution
from .standing import Contradiction, Dissent, Standing
from .steps import explaining_step, size_of

PLACING = frozenset(("position", "height", "heading"))

_BIAS_S, _LARGEST_SHARE, _SHARED_SIGMAS = 0.6, 0.3, 1.2
"""The time and the weight of the residuals' running mean, and what sound sources may share."""

_MEAN_LAG_FACTOR = 1.5
"""That mean trails a drift, so it counts so many times."""


def persists(observation: Observation, context: Context) -> bool:
    """Tell whether a jump is still there, though the covariance has grown enough to pass it."""
    found = context.status.standing.contradiction
    if found is None or not found.is_sudden:
        return False
    whitened, last = observation.measurement.residual, found.last.residual
    square = whitened.dot(whitened) * min(context.noise, 1.0)
    if len(whitened) != len(last) or square < chi2(len(last)):
        return False
    residual, half = whitened * math.sqrt(context.noise), 0.5 * size_of(found.first.residual)
    return size_of(residual - last) < half < size_of(residual)


def after_fusion(solution: Solution, policy: Policy, context: Context) -> Standing:
    """Return a source's standing after a fused sample, with its running mean residual.

    Beside another source of the position, a mean residual that lasts shows a slow drift. Either may
    be the one that drifts. So what would explain that mean goes into the bound. It is the mean of
    what the updates leave, so a calibration that is still open does not count.
    """
    (observation, verdict, innovation, *_), status = solution, context.status
    now_ns, since_ns, mean = context.imu.stamp_ns, status.standing.agreeing_ns, status.standing.mean
    since_ns, root = now_ns if since_ns == NEVER else since_ns, math.sqrt(context.noise)
    left = root * observation.measurement.residual
    rows = verdict.inliers.repeat(observation.group)
    left[rows] = root * innovation.inverse.dot(innovation.residual)
    if not (policy.on_map and context.other_provides("position")):
        return Standing(since_ns, left)
    share = min((now_ns - status.last_ns) * 1e-9 / _BIAS_S, _LARGEST_SHARE)
    mean = mean if len(mean) == len(left) else np.zeros(len(left))
    mean = mean + share * (np.where(rows, left, mean) - mean)
    by_noise = chi2(len(mean), 1e-3) * share / (2.0 - share) * max(status.learnt.scale.value, 1.0)
    shared = COMMON_MODE_SIGMAS if context.sees_landmarks else _SHARED_SIGMAS
    if mean.dot(mean) < shared**2 + by_noise * (not any(status.standing.separation)):
        return Standing(since_ns, left, None, mean)
    lasting = observation._replace(
        measurement=observation.measurement._replace(residual=mean / root)
    )
    step = _MEAN_LAG_FACTOR * explaining_step(lasting)
    return Standing(since_ns, left, None, mean, (size_of(step[3:6]), size_of(step[:3])))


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
        is_sudden = was_steady and len(before) == len(residual)
        is_sudden = is_sudden and size_of(residual - before) > 0.5 * size_of(residual)
        return Contradiction(new, new, 1, is_sudden, False, is_sudden, vote)
    first, last = old.first, old.last.residual
    is_white = len(last) == len(residual) and residual.dot(last) < 0.25 * size_of(residual) ** 2
    share = (first.stamp_ns - status.last_fused_ns) / max(now_ns - first.stamp_ns, 1)
    at_onset = first.step - share * (step - first.step)
    is_jump = old.is_sudden and size_of(at_onset) > 0.5 * size_of(first.step)
    return old._replace(
        last=new,
        samples=old.samples + 1,
        is_white=is_white,
        is_jump=is_jump,
        gravity_vote=old.gravity_vote + vote,
    )


def voted_on(found: Contradiction, provides: frozenset[str], context: Context) -> Contradiction:
    """Return the contradiction, marked as denied or refuted by the other sources.

    A source is refuted by gravity, or by the IMU and a second source together. A source of rates
    has no side in the pose. Its own model adds up what it may have missed.
    """
    if provides.isdisjoint(PLACING):
        return found._replace(is_refuted=True)
    is_denied = found.is_denied or has_peer_against(found.last.step, context)
    is_refuted = is_against_gravity(found) or (is_denied and (found.is_jump or found.is_refuted))
    return found._replace(is_denied=is_denied, is_refuted=is_refuted)


def is_against_gravity(found: Contradiction) -> bool:
    return size_of(found.last.step[:2]) > LINEAR and found.gravity_vote > 0.0


def has_peer_against(step: Array, context: Context) -> bool:
    """Tell whether a source that is being fused measures much of the step, and sharply enough."""
    x, y, z = step[3:6].tolist()
    parts = {"position": math.hypot(x, y), "height": abs(z), "heading": size_of(step[:3])}
    least = 0.3 * max(parts.values())
    for each in context.agreeing():
        terms, (move, turn) = each.protection_terms, each.standing.separation
        for quantity in each.provided & parts.keys():
            is_turn = quantity == "heading"
            unseen = terms.attitude_fault + turn if is_turn else terms.position_fault + move
            if parts[quantity] > max(unseen, least):
                return True
    return False
