"""The filter's steps for one frame, in order."""

import math
from contextlib import suppress

import numpy as np

from ..config import Config
from ..correction.funnel import FunnelState
from ..correction.funnel_gain import adapted
from ..correction.guard import guard_funnel
from ..fitting.frame import Frame
from ..measurements.sensor_view import SensorView
from ..measurements.wheel_speed import WheelReading
from ..state.blocks import PLACED
from .calibrating import as_found, discount_correction, review
from .calibration_blocks import meet_sensor
from .classification import classify
from .context import Context
from .filter_state import FilterState
from .frame_view import FrameView, view_of_exact
from .mapped_landmarks import Correction, correct, correct_by_few_points
from .paper_steps import paper_steps
from .placed_landmarks import correct_by_placed, place_new
from .pose_fix import PoseFix, pose_fix
from .refined_map import view_of_refined
from .result import FrameResult
from .standstill import end_standstill
from .start import may_start_odometry, start_from, start_odometry
from .still_scene import watch_scene
from .wheels import correct_by_wheels


def filter_steps(now: FilterState, frame: Frame, context: Context) -> FrameResult:
    """Correct the filter's state by a frame, as `ppf` and `ppf_kalman` do."""
    config, points = context.config, frame.check()
    now.catch_up()
    meet_sensor(now, frame, context)
    before = as_found(now.state)

    if now.state.sets:
        now.state.sensor_turn = context.sensor_view(now.state, frame).by_turn()

    result = view = None
    if PLACED in now.state.sets:
        result = correct_by_placed(now, frame, context)
    if points.mapped is not None:
        view = (view_of_refined if points.mapped.is_refined else view_of_exact)(now, frame, context)

    if view is not None and view.fit is not None:
        fix = pose_fix(now, view, context)
        kind = classify(now, fix, config)
        correction = correct(now, fix, kind, config)
        if not correction.result.set_aside:
            _guard(now, fix, correction, config)
            _adapt(now, correction, config)
        result = _joined(correction.result, result)
    elif view is not None:
        result = _joined(correct_by_few_points(now, view, config), result)

    discount_correction(now, before, context.gyro)
    result = result or FrameResult()
    result.view = view
    if points.tracks is not None:
        place_new(now, frame, context, result)
    review(now, frame, before, context)
    if now.still is not None and (now.nis_failures > 1 or not config.hold_still):
        end_standstill(now)
    if config.hold_still:
        watch_scene(now, frame, context)
    return result


def process_frame(
    now: FilterState | None, frame: Frame, context: Context
) -> tuple[FilterState | None, FrameResult]:
    """Start from the frame if need be, and take the steps. Never pass on NaN: start anew."""
    now = now or start_from(frame, context)
    if now is None:
        tracks = None if may_start_odometry(frame, context.config) else frame.check().tracks
        view = FrameView(SensorView(frame.mount), 0, None) if frame.fit() else None
        return None, FrameResult(unplaced=len(tracks.ids) if tracks else 0, view=view)
    if context.config.estimator == "paper":
        result = paper_steps(now, frame, context)
        return None if result.diverged else now, result
    try:
        result = filter_steps(now, frame, context)
    except np.linalg.LinAlgError:
        return None, FrameResult(diverged=True)
    return (now, result) if _is_sound(now) else (None, FrameResult(diverged=True))


def process_wheels(
    now: FilterState | None, reading: WheelReading, context: Context, may_start: bool
) -> FilterState | None:
    now = now or (start_odometry(reading.stamp_ns, context) if may_start else None)
    if now is not None:
        with suppress(np.linalg.LinAlgError):
            correct_by_wheels(now, reading, context)
    return now if now and _is_sound(now) else None


def _is_sound(now: FilterState) -> bool:
    q_xyzw, position, velocity = now.state.navigation
    return math.isfinite(sum(q_xyzw + position + velocity)) and now.state.covariance.is_finite()


def _guard(now: FilterState, fix: PoseFix, correction: Correction, config: Config) -> None:
    correction.result.errors = guard_funnel(
        now.state, fix.fit, fix.bounds, now.fixes.interval, config.gains, correction.knee
    )


def _adapt(now: FilterState, correction: Correction, config: Config) -> None:
    result = correction.result
    assert now.funnel is not None
    assert result.errors is not None
    assert result.bounds is not None
    funnel, _, sigma = now.funnel
    if correction.turn_left is not None:
        dt = now.fixes.interval
        sigma = adapted(sigma, correction.turn_left, result.bounds[0], dt, config.gains)
    now.funnel = FunnelState(funnel, result.errors, sigma)


def _joined(by_mapped: FrameResult, by_placed: FrameResult | None) -> FrameResult:
    """Report on the mapped landmarks, unless only the placed ones fixed the pose."""
    if by_placed is None:
        return by_mapped
    placed_only = by_mapped.errors is None and by_placed.errors is not None
    result = by_placed if placed_only and not by_mapped.set_aside else by_mapped
    result.inliers = by_mapped.inliers + by_placed.inliers
    result.moving, result.placed_anew = by_placed.moving, by_placed.placed_anew
    return result
