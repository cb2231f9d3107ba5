"""One observation through the gate and the gain, iterated where its correction is large."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..calibration.sensor_view import noise_drag, sensor_recentring
from ..ekf.blocks import Shear
from ..ekf.gate import chi2, inliers_of, pose_nis
from ..ekf.innovation import Innovation, innovation_of
from ..ekf.recentring import recentring
from ..ekf.state import State
from ..ekf.update import gain_of
from ..geometry.rotation import Array
from .context import Context
from .model import AnyModel, Observation, Policy, Verdict

_LINEAR_STEP, _MOST_ITERATIONS = 0.03, 6
"""A step of so many radians, or of this share of the distance to the landmarks, needs no other."""

_LINEAR_SIGMAS = 15.0
"""A residual of more deviations of the sample's own noise needs another step too. The next position
would otherwise take the correction for a lever arm, and seem to show the heading by it.
"""

_PASSED, _FAILED = Verdict(True, np.array([True])), Verdict(False, np.array([False]), True)


class Solution(NamedTuple):
    observation: Observation
    verdict: Verdict
    innovation: Innovation
    """Of the rows that were used, or of all if none was."""
    state: State
    correction: Array | None = None

    def rejected(self, before: State) -> "Solution":
        """Return it as if every group had failed the gate."""
        verdict = Verdict(False, np.zeros_like(self.verdict.inliers), True)
        return Solution(self.observation, verdict, self.innovation, before)


def solve(state: State, model: AnyModel, matched: Any, context: Context) -> Solution | None:
    """Return the updated state, or the same one if the gate rejects the observation."""
    point, applied, iterations = state, None, 0
    shears: list[Shear] = []
    first = None
    while (observation := model.observe(point, matched, context)) is not None:
        verdict, innovation = _gated(
            innovation_of(state, observation.measurement, applied, shears), observation
        )
        # Arbitration judges a residual at the prior, and not at an iterate.
        first = first or observation
        reported = first if model.policy.is_arbitrated else observation
        if not verdict.accepted:
            return Solution(reported, verdict, innovation, state)
        if observation.passive:
            return Solution(observation, verdict, innovation, state, np.zeros(len(state.mean)))
        bias = None
        if (view := observation.view) is not None:
            assert context.snapshot is not None
            densities = context.imu.statistics.gyro_floor, context.snapshot.noise.gyro
            period_s = context.status.period_s
            bias = noise_drag(view, innovation.information(6), *densities, period_s)
        gain, correction = gain_of(state, innovation, bias)
        step, iterations = correction if applied is None else correction - applied, iterations + 1
        point, applied = state.corrected(correction), correction
        shears = recentring(state, point)
        if view is not None:
            shears += sensor_recentring(state, view, correction)
        if iterations == _MOST_ITERATIONS or _is_linear(step, observation, model.policy):
            covariance = state.covariance.updated(gain, innovation.HP, innovation.cov, shears)
            point = point.with_covariance(covariance)
            return Solution(reported, verdict, innovation, point, correction)
    return None


def _is_linear(step: Array, observation: Observation, policy: Policy) -> bool:
    if not policy.shows_heading:
        return math.hypot(*observation.measurement.residual.tolist()) < _LINEAR_SIGMAS
    if observation.sight is None or observation.sight.reach == math.inf:
        return True
    a, b, c, x, y, z = step[:6].tolist()
    return math.hypot(a, b, c) + math.hypot(x, y, z) / observation.sight.reach < _LINEAR_STEP


def _gated(whole: Innovation, observation: Observation) -> tuple[Verdict, Innovation]:
    if not math.isfinite(whole.nis):
        raise FloatingPointError("an innovation is not finite")
    size, rows, false_alarm = observation.group, len(whole.residual), observation.false_alarm
    if rows == size and (size <= 6 or observation.sight is None):
        return _PASSED if whole.nis < chi2(rows, false_alarm) else _FAILED, whole
    inliers, kept = inliers_of(whole, size, false_alarm), whole
    if not inliers.all():
        voting = inliers if observation.abstaining is None else inliers & ~observation.abstaining
        votes = int(voting.sum())
        if not votes or votes < observation.quorum * len(inliers):
            return Verdict(False, inliers, _blames_pose(whole, false_alarm)), whole
        kept = whole.of_rows(inliers.repeat(size))
    if (
        observation.sight is not None
        and not observation.passive
        and kept.nis > chi2(6, false_alarm)
        and _blames_pose(kept, false_alarm)
    ):
        return Verdict(False, inliers, True), kept
    return Verdict(True, inliers), kept


def _blames_pose(innovation: Innovation, false_alarm: float) -> bool:
    """Test the pose's part of the NIS, allowing for as much noise as the rest of it shows."""
    of_pose, spare = pose_nis(innovation), len(innovation.residual) - 6
    noise = max((innovation.nis - of_pose) / spare, 1.0) if spare > 0 else 1.0
    return of_pose > noise * chi2(6, false_alarm)
