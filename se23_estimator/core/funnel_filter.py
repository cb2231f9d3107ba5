"""What `ppf` and `ppf_kalman` do with a frame."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from . import ambiguity, kalman, placing
from . import rotation as rot
from .belief import NEVER, Belief, Offset, first_belief, offset_of
from .config import Config
from .consensus import Consensus
from .funnel import open_funnel
from .law import apply_law, hold_inside
from .observation import Observation
from .pose import Pose
from .pose_fit import Matches, PoseFit
from .relocalise import consider_jump, is_disturbed
from .rotation import Vec3
from .verdict import Verdict, bounds_for, is_far, is_weak

Force = Callable[[], Vec3]
"""Gives the recent specific force, which roughly points up."""

_LINEAR_VARIANCE = 0.1**2
"""Points can be linearised about an attitude that is known at least this well."""

_SETTLING_NS = 500_000_000
"""For this long after a jump, fixed gains would be slow to find the velocity."""

_LOST_VARIANCE = 1e6
"""Beyond this position variance, what the estimate knew is worth less than rounding costs."""


def start(
    observation: Observation, force: Force, base_T_imu: Pose, config: Config
) -> Belief | None:
    """Return a belief for this frame to correct, if the frame is enough to start from."""
    initial, stamp_ns = config.initial, observation.stamp_ns
    fit = observation.mapped.fit if observation.mapped else None
    if fit is not None:
        if observation.mirror is not None:
            fit, _ = ambiguity.likelier_first(fit, observation.mirror, force())
        return first_belief(stamp_ns, fit.pose, rot.ZERO, initial)
    tracks = observation.tracks
    if observation.has_map or tracks is None or len(tracks.ids) < 3:
        return None
    if config.landmarks.place == "never" or config.estimator == "paper":
        return None
    # Odometry. The base's position and heading define the map frame, so they are exact. Its tilt
    # is a guess, since the vehicle may be accelerating; the landmarks turn as that is mended.
    level = rot.aligning(rot.rotate(base_T_imu.q_xyzw, force()), (0.0, 0.0, 1.0))
    pose = Pose(level) @ base_T_imu
    belief = first_belief(stamp_ns, pose, rot.ZERO, initial)
    lever = kalman.pose_jacobian(pose.position)
    variances = np.diag([initial.attitude_stddev**2] * 2 + [1e-8] * 4)
    belief.take(pose, lever @ variances @ lever.T, rot.ZERO, initial.velocity_stddev)
    belief.on_map = False
    return belief


def correct(belief: Belief, observation: Observation, force: Force, config: Config) -> Verdict:
    """Correct the belief. If the arithmetic breaks down, say so instead of passing on NaN."""
    with suppress(np.linalg.LinAlgError):
        verdict = _correct(belief, observation, force, config)
        if math.isfinite(sum(belief.nav) + belief.covariance[0, 0]):
            return verdict
    return Verdict(diverged=True)


def _correct(belief: Belief, observation: Observation, force: Force, config: Config) -> Verdict:
    """Correct by placed landmarks, then by mapped ones, then place the new."""
    mapped, tracks = observation.mapped, observation.tracks
    verdict = placing.correct_by_placed(belief, tracks, config)
    if mapped is not None:
        by_placed = verdict
        if mapped.fit is not None:
            verdict = _correct_by_fit(belief, mapped, mapped.fit, observation.mirror, force, config)
        else:
            verdict = _correct_by_points(belief, mapped.matches, config)
        if verdict.errors is None and by_placed.errors is not None and not verdict.held:
            verdict, by_placed = by_placed, verdict
        verdict.inliers += by_placed.inliers
    if tracks is None:
        return verdict

    place = config.landmarks.place
    tied = verdict.inliers > 0 or not observation.has_map
    if place == "never" or (place == "auto" and not tied):
        verdict.unplaced = len(tracks.ids)
    elif not verdict.held:
        if belief.funnel is None:
            belief.funnel = open_funnel(belief.stamp_ns, belief.errors, config.ppf)
            belief.mark_fitted()
        limit = min(config.landmarks.max_active, config.landmarks.max_placed)
        placing.place_new(belief, tracks, limit)
    return verdict


def _correct_by_fit(
    belief: Belief,
    consensus: Consensus,
    fit: PoseFit,
    mirror: PoseFit | None,
    force: Force,
    config: Config,
) -> Verdict:
    first = belief.mapped_ns < belief.started_ns
    fit, relocalised = _choose_fit(belief, fit, mirror, force, config)
    if first:
        _meet_first_fit(belief, fit, config)
    assert belief.funnel is not None

    funnel = belief.funnel.bounds(belief.stamp_ns, config.ppf)
    bounds = bounds_for(fit, funnel)
    verdict = Verdict("kalman", None, bounds, len(consensus.matches), bounds != funnel)
    offset = offset_of(belief.nav, fit)
    far = is_far(offset.errors, belief.errors, bounds)
    sudden = far and not is_disturbed(belief, offset, bounds)
    if sudden and kalman.pose_innovation(belief, fit, offset).size > kalman.SURPRISE:
        if not consider_jump(belief, fit, bounds, config):
            return Verdict(held=True)
        relocalised = True
    # A far frame that the covariance expected ends a blackout; the gain mends the velocity.
    coasted = belief.stamp_ns - belief.fitted_ns > config.features.timeout * 1e9
    verdict.relocalised = relocalised or (far and coasted and not first)
    belief.mark_fitted()
    belief.mapped_ns, belief.suspect = belief.stamp_ns, None

    final_bound = config.ppf.position_final * config.ppf.position_delta
    weak = verdict.gave_way or mirror is not None or is_weak(fit, final_bound)
    settled = belief.stamp_ns - belief.jumped_ns > _SETTLING_NS and belief.placed is None
    if config.estimator == "ppf" and settled and not (far or weak):
        if kalman.is_unremarkable(fit, offset):
            belief.surprises = 0
        else:
            _weigh(belief, fit, offset, None, verdict)
        verdict.gain, verdict.errors = "ppf", apply_law(belief, fit, offset, bounds, config.gains)
    else:
        if not relocalised:
            linear = weak and not far and belief.covariance[:3, :3].trace() < _LINEAR_VARIANCE
            points = consensus.matches if linear else None
            kalman.apply_kalman(belief, _weigh(belief, fit, offset, points, verdict))
        verdict.errors = hold_inside(belief, fit, bounds, config.gains)
    belief.errors = verdict.errors
    return verdict


def _choose_fit(
    belief: Belief, fit: PoseFit, mirror: PoseFit | None, force: Force, config: Config
) -> tuple[PoseFit, bool]:
    """Return the fit to follow, and whether the belief had to jump to it at once."""
    jump = not belief.on_map or belief.covariance[3, 3] > _LOST_VARIANCE
    if mirror is None:
        jump |= ambiguity.settle(belief, fit)
    else:
        fit, mirror = ambiguity.nearer_first(fit, mirror, belief.nav[:4])
        undecided = belief.mapped_ns < belief.started_ns or belief.doubt is not None
        if undecided and ambiguity.weigh(belief, fit, mirror, force()):
            fit, jump = mirror, True
    if jump:
        belief.take(fit.pose, fit.pose_covariance(), rot.ZERO, config.initial.velocity_stddev)
        belief.on_map = True
    return fit, jump


def _weigh(
    belief: Belief, fit: PoseFit, offset: Offset, points: Matches | None, verdict: Verdict
) -> kalman.Innovation:
    """Weigh the points if given, else the fit. A second surprise running widens the covariance."""

    def innovation() -> kalman.Innovation:
        if points is None:
            return kalman.pose_innovation(belief, fit, offset)
        return kalman.point_innovation(belief, points)

    found = innovation()
    belief.surprises = belief.surprises + 1 if found.size > kalman.SURPRISE else 0
    if belief.surprises < 2:
        return found
    kalman.admit_surprise(belief, offset)
    verdict.surprised = True
    return innovation()


def _meet_first_fit(belief: Belief, fit: PoseFit, config: Config) -> None:
    """Open the funnel around the first error, and make the covariance own up to it."""
    offset = offset_of(belief.nav, fit)
    belief.funnel = open_funnel(belief.stamp_ns, offset.errors, config.ppf)
    if not belief.errors[0] and belief.started_ns == belief.stamp_ns and offset.angle < 1e-9:
        # The belief was made from this very fit. Left vague, it does not count the fit twice.
        velocity_stddev = config.initial.velocity_stddev
        belief.take(fit.pose, 100.0 * fit.pose_covariance(), belief.nav[7:], velocity_stddev)
        return
    distance = math.dist(belief.nav[4:7], fit.pose.position)
    attitude, position, velocity = (
        np.sqrt(belief.covariance.diagonal()[:9]).reshape(3, 3).max(axis=1)
    )
    if offset.angle < attitude and distance < position:
        return
    # Linearised correlations mean nothing across such an error, nor does a velocity that took
    # gravity for acceleration.
    waited = (belief.stamp_ns - belief.started_ns) * 1e-9
    spoiled = config.gravity * offset.angle * waited > config.initial.velocity_stddev
    variances = np.repeat([max(attitude, offset.angle), max(position, distance)], 3) ** 2
    belief.take(belief.pose, np.diag(variances), rot.ZERO if spoiled else belief.nav[7:], velocity)
    belief.jumped_ns = NEVER


def _correct_by_points(belief: Belief, matches: Matches, config: Config) -> Verdict:
    """Use one or two points, or a line of them. Only the estimate can tell if they are right."""
    if config.estimator != "ppf_kalman" or not belief.on_map:
        return Verdict()
    if belief.covariance[:3, :3].trace() > 30.0 * _LINEAR_VARIANCE:
        return Verdict()
    innovation = kalman.point_innovation(belief, matches)
    if innovation.size > kalman.SURPRISE:
        return Verdict()
    kalman.apply_kalman(belief, innovation)
    return Verdict("kalman", inliers=len(matches))
