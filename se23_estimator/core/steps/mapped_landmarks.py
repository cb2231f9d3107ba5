"""Correcting the estimate by mapped landmarks: one short branch for each class of frame."""

import math
from dataclasses import dataclass

from ..calibration.gain import carried, explained, learning_gain
from ..config import Config
from ..correction.funnel_gain import funnel_gain, padded
from ..correction.update import NIS_LIMIT, Gain, Innovation, update
from ..fitting.pose_fit import PoseFit
from ..geometry.rotation import Array, Vec3
from ..measurements.fitted_pose import SMALL_ANGLE, FitError, fit_error
from ..measurements.mapped_points import mapped_points
from ..measurements.measurement import Measurement
from ..state.blocks import ATTITUDE, GYRO_BIAS, MOVING
from ..state.covariance import Index, layout_of
from ..state.state import State
from .calibrating import gain_of_frame, is_calibrating, teaches
from .classification import FrameClass
from .consistency import is_within_noise, tested
from .filter_state import FilterState
from .frame_view import FrameView
from .pose_fix import PoseFix, take_pose
from .relocalisation import Jump, consider_jump
from .result import FrameResult

_LINEAR_ANGLE = 0.25

_LINEAR_VARIANCE = 0.1**2
"""Points can be linearised about an attitude that is known at least this well."""

_GYRO_BIAS = layout_of(MOVING)[GYRO_BIAS]
_MOST_GYRO_LAG = 0.005
"""rad/s. A larger error of the bias turns the estimate on paper, which passes for excitation."""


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
    result = FrameResult("kalman", None, fix.bounds, fix.view.inliers, fix.bound_widened)
    if kind is FrameClass.REGULAR and config.estimator == "ppf":
        return _by_law(now, fix, config, result)
    if kind is FrameClass.OUTLIER or kind is FrameClass.TAKEN:
        result.relocalised = True
        return Correction(result)
    if kind is FrameClass.FAR:
        # One that the covariance expected ends a blackout; the gain mends the velocity.
        coasted = state.stamp_ns - before.fitted_ns > config.features.timeout * 1e9
        result.relocalised = coasted and before.saw_map
    measurement = None
    if kind is FrameClass.WEAK and state.covariance.of(ATTITUDE).trace() < _LINEAR_VARIANCE:
        measurement = _point_by_point(state, fix.view)
    measurement = measurement or fix.view.direct or fix.fitted_pose(state.navigation)
    innovation = tested(now, measurement, fix.error, result, config)
    learns = _teaches(now, fix, config)
    gain = gain_of_frame(now, fix.view.sensor, innovation, learns, config)
    if state.lag is not None:
        gain.correction[state.covariance.layout.moving] += state.lag
        state.lag = None
    if learns:
        rows = _pivot_rows(state, fix, innovation)
        fix.fit = fix.fit.less(explained(state, gain.correction, *rows).tolist())
    update(state, innovation, gain)
    return Correction(result)


def correct_by_few_points(now: FilterState, view: FrameView, config: Config) -> FrameResult:
    """Use one or two points, or a line of them. Only the estimate can tell if they are right."""
    state = now.state
    if config.estimator != "ppf_kalman" or not now.fixes.on_map:
        return FrameResult()
    if state.covariance.of(ATTITUDE).trace() > 30.0 * _LINEAR_VARIANCE:
        return FrameResult()
    measurement = _point_by_point(state, view)
    if measurement is None or (innovation := Innovation(state, measurement)).nis() > NIS_LIMIT:
        return FrameResult()
    update(state, innovation, learning_gain(state, now.learning, innovation, False, view.sensor))
    return FrameResult("kalman", inliers=view.inliers)


def _point_by_point(state: State, view: FrameView) -> Measurement | None:
    if view.matches is None:
        return view.direct
    matches = view.matches.with_noise(view.noise)
    return view.sensor.of(mapped_points(state.navigation.pose, view.sensor.mount, matches))


def _teaches(now: FilterState, fix: PoseFix, config: Config) -> bool:
    """Only rows that are linear about the estimate may teach the calibration and the map."""
    near = (
        fix.error.angle <= _LINEAR_ANGLE if fix.fit.by_map is None else fix.view.direct is not None
    )
    return near and teaches(now, config)


def _by_law(now: FilterState, fix: PoseFix, config: Config, result: FrameResult) -> Correction:
    state, result.gain, innovation = now.state, "ppf", None
    if (
        is_calibrating(now)
        or config.calibration.learn_noise
        or not is_within_noise(fix.fit, fix.error)
    ):
        innovation = tested(
            now, fix.view.direct or fix.fitted_pose(state.navigation), fix.error, result, config
        )
    else:
        now.nis_failures = 0
    if innovation is not None:
        learns = _teaches(now, fix, config)
        if learns or (is_calibrating(now) and fix.error.angle <= SMALL_ANGLE):
            turn_left = _by_law_and_learning(now, fix, innovation, learns, config)
            return Correction(result, 0.8, turn_left)
    if innovation is None or state.lag is not None or innovation.noise is not fix.fit.covariance:
        state.absorb_lag()
        innovation = Innovation(state, fix.at_pivot())
    law, turn_left = _law(now, fix, fix.fit, fix.error, config)
    update(state, innovation, padded(law, state.covariance.layout))
    # The law's own root is inside the funnel where it acted about the centroid.
    return Correction(result, 0.8 if fix.error.angle <= SMALL_ANGLE else 1.0, turn_left)


def _by_law_and_learning(
    now: FilterState, fix: PoseFix, innovation: Innovation, learns: bool, config: Config
) -> Vec3:
    """The calibration and the map take their Kalman share, and the law acts on what is left.

    What the Kalman gain would have done besides stays in the state's `lag`. So the calibration is
    learnt as well as by `ppf_kalman`, whatever the law's gains are.
    """
    state, layout = now.state, now.state.covariance.layout
    best = gain_of_frame(now, fix.view.sensor, innovation, learns, config)
    applied, rows = (
        carried(state, now.learning, best.correction),
        _pivot_rows(state, fix, innovation),
    )
    fit = fix.fit.less(rows[1].dot(applied[rows[0]]).tolist())
    fix.fit = fix.fit.less(explained(state, applied, *rows).tolist())
    law, turn_left = _law(now, fix, fit, fit_error(state.navigation, fit), config)
    applied[layout.inertial] += law.correction
    lag = (best.correction - applied)[layout.moving]
    state.lag = lag if state.lag is None else state.lag + lag
    if config.gains.k_gyro_bias:
        _limit_gyro_lag(state.lag, applied)
    update(state, innovation, Gain(applied, best.matrix))
    return turn_left


def _limit_gyro_lag(lag: Array, correction: Array) -> None:
    """Move what is beyond the limit from the gyro bias's lag into the correction."""
    size = math.hypot(*lag[_GYRO_BIAS].tolist())
    if size > _MOST_GYRO_LAG:
        excess = (1.0 - _MOST_GYRO_LAG / size) * lag[_GYRO_BIAS]
        correction[_GYRO_BIAS] += excess
        lag[_GYRO_BIAS] -= excess


def _law(
    now: FilterState, fix: PoseFix, fit: PoseFit, error: FitError, config: Config
) -> tuple[Gain, Vec3]:
    assert now.funnel is not None
    sigma, interval = now.funnel.sigma, now.fixes.interval
    return funnel_gain(now.state, fit, error, fix.bounds, sigma, interval, config.gains)


def _pivot_rows(state: State, fix: PoseFix, innovation: Innovation) -> tuple[Index, Array]:
    """Return the Jacobian of the fit at its pivot, which mostly is the innovation's own."""
    if innovation.noise is fix.fit.covariance:
        return innovation.columns, innovation.jacobian
    return state.covariance.layout.joined(fix.at_pivot().jacobian)


def _relocalise(now: FilterState, fix: PoseFix, config: Config) -> bool:
    outcome = consider_jump(now.jump, now.state, fix.fit, fix.bounds, config)
    if not isinstance(outcome, Jump):
        now.jump = outcome
        return False
    take_pose(now, fix.fit, fix.view.sensor, outcome.velocity, outcome.velocity_stddev)
    now.nis_failures = 2 if outcome.follows_imu else 0
    return True
