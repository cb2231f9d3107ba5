"""The filter's steps for one frame, in order."""

import math

import numpy as np

from ..config import Config
from ..correction.funnel import FunnelState
from ..correction.funnel_gain import adapted
from ..correction.guard import guard_funnel
from ..fitting.frame import Frame
from ..state.blocks import PLACED
from .classification import classify
from .context import Context
from .filter_state import FilterState
from .mapped_landmarks import Correction, correct, correct_by_few_points
from .paper_steps import paper_steps
from .placed_landmarks import correct_by_placed, place_new
from .pose_fix import PoseFix, pose_fix
from .result import FrameResult
from .start import may_start_odometry, start_from


def filter_steps(now: FilterState, frame: Frame, context: Context) -> FrameResult:
    """Correct the filter's state by a frame, as `ppf` and `ppf_kalman` do."""
    config, mount = context.config, frame.mount
    points = frame.check()
    fitted = frame.fit()

    result = None
    if PLACED in now.state.sets:
        result = correct_by_placed(now, points.tracks, mount, config)

    if fitted is not None and fitted.fit is not None:
        fix = pose_fix(now, fitted, mount, context)
        kind = classify(now, fix, config)
        correction = correct(now, fix, kind, config)
        if not correction.result.set_aside:
            _guard(now, fix, correction, config)
            _adapt(now, correction, config)
        result = _joined(correction.result, result)
    elif fitted is not None:
        result = _joined(correct_by_few_points(now, fitted.matches, mount, config), result)

    result = result or FrameResult()
    if points.tracks is not None:
        place_new(now, points, mount, config, result)
    return result


def process_frame(
    now: FilterState | None, frame: Frame, context: Context
) -> tuple[FilterState | None, FrameResult]:
    """Start from the frame if need be, and take the steps. Never pass on NaN: start anew."""
    now = now or start_from(frame, context)
    if now is None:
        tracks = None if may_start_odometry(frame, context.config) else frame.check().tracks
        return None, FrameResult(unplaced=len(tracks.ids) if tracks else 0)
    if context.config.estimator == "paper":
        result = paper_steps(now, frame, context)
        return None if result.diverged else now, result
    try:
        result = filter_steps(now, frame, context)
    except np.linalg.LinAlgError:
        return None, FrameResult(diverged=True)
    q_xyzw, position, velocity = now.state.navigation
    if math.isfinite(sum(q_xyzw + position + velocity)) and now.state.covariance.is_finite():
        return now, result
    return None, FrameResult(diverged=True)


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
    return result
