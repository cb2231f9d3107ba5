"""Correcting the estimate by mapped landmarks: one short branch for each class of frame."""

from dataclasses import dataclass

from ..config import Config
from ..correction.funnel_gain import funnel_gain
from ..correction.update import NIS_LIMIT, Innovation, kalman_gain, update
from ..fitting.pose_fit import Matches
from ..geometry.pose import Pose
from ..geometry.rotation import Vec3
from ..measurements.fitted_pose import SMALL_ANGLE, at_pivot, fitted_pose
from ..measurements.mapped_points import mapped_points
from ..state.blocks import ATTITUDE
from .classification import FrameClass
from .consistency import is_within_noise, tested
from .filter_state import FilterState
from .pose_fix import PoseFix, take_pose
from .relocalisation import Jump, consider_jump
from .result import FrameResult

_LINEAR_VARIANCE = 0.1**2
"""Points can be linearised about an attitude that is known at least this well."""


@dataclass(slots=True, eq=False)
class Correction:
    """What a correction leaves to the steps after it."""

    result: FrameResult
    knee: float = 0.5
    """The share of the funnel beyond which the barrier must still act."""
    turn_left: Vec3 | None = None
    """The attitude error that the paper's law left, which its noise bound adapts to."""


def correct(now: FilterState, fix: PoseFix, kind: FrameClass, config: Config) -> Correction:
    state, before = now.state, now.fixes
    if kind is FrameClass.OUTLIER and not _relocalise(now, fix, config):
        return Correction(FrameResult(set_aside=True))
    now.fixes, now.jump = now.fixes.after_fix(state.stamp_ns, mapped=True), None
    result = FrameResult("kalman", None, fix.bounds, len(fix.matches), fix.bound_widened)
    if kind is FrameClass.REGULAR and config.estimator == "ppf":
        return _by_funnel_gain(now, fix, config, result)
    if kind is FrameClass.OUTLIER or kind is FrameClass.TAKEN:
        result.relocalised = True
        return Correction(result)
    if kind is FrameClass.FAR:
        # One that the covariance expected ends a blackout; the gain mends the velocity.
        coasted = state.stamp_ns - before.fitted_ns > config.features.timeout * 1e9
        result.relocalised = coasted and before.saw_map
    if kind is FrameClass.WEAK and state.covariance.of(ATTITUDE).trace() < _LINEAR_VARIANCE:
        measurement = mapped_points(state.navigation.pose, fix.mount, fix.matches)
    else:
        measurement = fitted_pose(state.navigation, fix.fit, fix.error)
    innovation = tested(now, measurement, fix.error, result)
    update(state, innovation, kalman_gain(innovation))
    return Correction(result)


def correct_by_few_points(
    now: FilterState, matches: Matches, mount: Pose, config: Config
) -> FrameResult:
    """Use one or two points, or a line of them. Only the estimate can tell if they are right."""
    state = now.state
    if config.estimator != "ppf_kalman" or not now.fixes.on_map:
        return FrameResult()
    if state.covariance.of(ATTITUDE).trace() > 30.0 * _LINEAR_VARIANCE:
        return FrameResult()
    innovation = Innovation(state, mapped_points(state.navigation.pose, mount, matches))
    if innovation.nis() > NIS_LIMIT:
        return FrameResult()
    update(state, innovation, kalman_gain(innovation))
    return FrameResult("kalman", inliers=len(matches))


def _by_funnel_gain(
    now: FilterState, fix: PoseFix, config: Config, result: FrameResult
) -> Correction:
    assert now.funnel is not None
    state, fit, error = now.state, fix.fit, fix.error
    if is_within_noise(fit, error):
        now.nis_failures = 0
    else:
        tested(now, fitted_pose(state.navigation, fit, error), error, result)
    gain, turn_left = funnel_gain(
        state, fit, error, fix.bounds, now.funnel.sigma, now.fixes.interval, config.gains
    )
    update(state, Innovation(state, at_pivot(fit, error)), gain)
    result.gain = "ppf"
    return Correction(result, 0.8 if error.angle <= SMALL_ANGLE else 1.0, turn_left)


def _relocalise(now: FilterState, fix: PoseFix, config: Config) -> bool:
    outcome = consider_jump(now.jump, now.state, fix.fit, fix.bounds, config)
    if not isinstance(outcome, Jump):
        now.jump = outcome
        return False
    take_pose(now, fix.fit, outcome.velocity, outcome.velocity_stddev)
    now.nis_failures = 2 if outcome.follows_imu else 0
    return True
