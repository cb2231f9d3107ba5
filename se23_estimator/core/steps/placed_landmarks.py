"""Landmarks that are not on a map: placed from the estimate, and refined together with it.

Their errors are tied to the pose's, so they join its covariance, and frames that hold them take
the Kalman gain in both estimators. That is what makes the covariance show the drift.
"""

import numpy as np

from ..config import Config
from ..correction.funnel import FunnelState, open_funnel
from ..correction.guard import bounds_for, errors_of, guard_funnel
from ..correction.update import NIS_LIMIT, Innovation, update
from ..fitting.consensus import find_consensus
from ..fitting.frame import Frame
from ..fitting.points import Tracks
from ..fitting.pose_fit import PoseFit, fit_pose, matches_of
from ..geometry.rotation import Array
from ..measurements.estimated_points import (
    arm_jacobian,
    block_diagonal,
    estimated_points,
    in_map_axes,
    point_innovations,
    unbiased,
)
from ..measurements.fitted_pose import fit_error
from ..measurements.sensor_view import SensorView, sensor_view
from ..state.blocks import PLACED, POSE, Members
from ..state.point_set import PointSet
from ..state.state import State
from .calibrating import feature_scale, gain_of_frame, learn_feature_noise, learn_imu_noise, teaches
from .classification import is_far
from .consistency import widen_by
from .context import Context
from .filter_state import FilterState
from .result import FrameResult

_REPLACEABLE_MISSES = 2
_FORGOTTEN_MISSES = 100


def correct_by_placed(now: FilterState, frame: Frame, context: Context) -> FrameResult:
    """Correct the estimate by the tracks that were placed before, and age the others."""
    state, result, tracks = now.state, FrameResult(), _tracks_of(now, frame, context.config)
    misses = state.sets[PLACED].misses + 1
    gone = misses >= _FORGOTTEN_MISSES
    if tracks is not None:
        _, seen, slots = np.intersect1d(tracks.ids, state.sets[PLACED].ids, True, True)
        if len(seen):
            points, covariances = tracks.points[seen], tracks.covariances[seen]
            result, used = _correct(now, frame, slots, points, covariances, context)
            misses[used] = 0
            # One that is seen but keeps disagreeing was placed from a wrong match: start it anew.
            gone[slots] = (misses[slots] >= _REPLACEABLE_MISSES) & (not result.set_aside)
    state.sets = {**state.sets, PLACED: state.sets[PLACED]._replace(misses=misses)}
    state.remove_members(PLACED, gone)
    return result


def _tracks_of(now: FilterState, frame: Frame, config: Config) -> Tracks | None:
    """A tracker's errors last from frame to frame unseen, so its noise is never taken for less."""
    tracks, scale = frame.check().tracks, feature_scale(now, frame, "tracks", config)
    if tracks is None or scale <= 1.0:
        return tracks
    return Tracks(tracks.ids, tracks.points, scale * tracks.covariances)


def _correct(
    now: FilterState,
    frame: Frame,
    slots: Array,
    points: Array,
    covariances: Array,
    context: Context,
) -> tuple[FrameResult, Array]:
    """Return the result, and the slots of the landmarks that agreed."""
    state, config, sensor = now.state, context.config, sensor_view(now.state, frame, context.gyro)
    mount = sensor.mount
    spreads = point_innovations(state, sensor, Members(PLACED, slots), covariances)
    consensus = find_consensus(matches_of(points, state.sets[PLACED].positions[slots], spreads))
    if consensus is None:
        return FrameResult(), slots[:0]
    if (kept := consensus.kept) is not None:
        points, slots = points[kept], slots[kept]
        covariances = consensus.noise_ratio * covariances[kept]
    sensor_T_map = (state.navigation.pose @ mount).inverse()
    expected = sensor_T_map.apply(state.sets[PLACED].positions[slots])
    points, covariances = unbiased(expected, points, covariances)

    measurement = estimated_points(state, mount, Members(PLACED, slots), points, covariances)
    innovation = Innovation(state, sensor.of(measurement))
    result = FrameResult("kalman", inliers=len(slots))
    if consensus.fit is not None:
        freedom, used = points.size - 6, max(feature_scale(now, frame, "tracks", config), 1.0)
        shown = used * consensus.noise_ratio * consensus.fit.cost / freedom
        learn_feature_noise(now, frame, "tracks", shown, freedom, config)
    learn_imu_noise(now, innovation, config)
    if innovation.nis() < 2.0 * points.size + NIS_LIMIT:
        now.nis_failures = 0
    elif consensus.fit is None:
        return FrameResult(), slots[:0]
    elif _is_outlier(now, consensus.fit.carried(mount), config, result):
        return FrameResult(set_aside=True), slots[:0]
    else:
        innovation = Innovation(state, measurement)
    update(state, innovation, gain_of_frame(now, sensor, innovation, teaches(now, config), config))

    mount = sensor_view(state, frame, context.gyro).mount
    fitted = fit_pose(matches_of(points, state.sets[PLACED].positions[slots], covariances))
    if fitted is not None:
        _guard(now, fitted[0].carried(mount), config, result)
    return result, slots


def _is_outlier(now: FilterState, fit: PoseFit, config: Config, result: FrameResult) -> bool:
    """Of frames that contradict the covariance, set a first far one aside; widen at a second."""
    assert now.funnel is not None
    now.nis_failures += 1
    error = fit_error(now.state.navigation, fit)
    if now.nis_failures > 1:
        widen_by(now, error, result)
        return False
    bounds = bounds_for(fit, now.funnel.funnel.bounds(now.state.stamp_ns, config.ppf))
    return is_far(errors_of(error), now.funnel.errors, bounds)


def _guard(now: FilterState, fit: PoseFit, config: Config, result: FrameResult) -> None:
    assert now.funnel is not None
    now.fixes = now.fixes.after_fix(now.state.stamp_ns, mapped=False)
    funnel = now.funnel.funnel.bounds(now.state.stamp_ns, config.ppf)
    result.bounds = bounds_for(fit, funnel)
    result.bound_widened = result.bounds != funnel
    result.errors = guard_funnel(now.state, fit, result.bounds, now.fixes.interval, config.gains)
    now.funnel = now.funnel._replace(errors=result.errors)


def place_new(now: FilterState, frame: Frame, context: Context, result: FrameResult) -> None:
    """Place the frame's new tracks, if `landmarks.place` allows it."""
    config, points, tracks = context.config, frame.check(), _tracks_of(now, frame, context.config)
    assert tracks is not None
    settings, stamp_ns = config.landmarks, now.state.stamp_ns
    tied = result.inliers > 0 or not points.has_map
    if settings.place == "never" or (settings.place == "auto" and not tied):
        result.unplaced = len(tracks.ids)
    elif not result.set_aside:
        if now.funnel is None:
            now.funnel = FunnelState(open_funnel(stamp_ns, (0.0, 0.0, 0.0, 0.0), config.ppf))
            now.fixes = now.fixes.after_fix(stamp_ns, mapped=False)
        sensor = sensor_view(now.state, frame, context.gyro)
        _place(now.state, tracks, sensor, min(settings.max_active, settings.max_placed))
        result.placing = PLACED in now.state.sets


def _place(state: State, tracks: Tracks, sensor: SensorView, limit: int) -> None:
    """Place the best measured new tracks, in free slots and those of the longest unseen."""
    new, room = np.arange(len(tracks.ids)), limit
    if PLACED in state.sets:
        ids, _, misses = state.sets[PLACED]
        new = new[~np.isin(tracks.ids, ids)]
        stale = np.argsort(-misses, kind="stable")[: (misses >= _REPLACEABLE_MISSES).sum()]
        evicted = stale[: max(len(new) + len(misses) - limit, 0)]
        room = limit - len(misses) + len(evicted)
        state.remove_members(PLACED, np.isin(np.arange(len(misses)), evicted))
    new = new[np.argsort(np.einsum("ijj->i", tracks.covariances[new]), kind="stable")[:room]]
    if len(new):
        arms, noise = in_map_axes(state, sensor.mount, tracks.points[new], tracks.covariances[new])
        added = PointSet(tracks.ids[new], arms + state.navigation.position, np.zeros(len(new), int))
        jacobian = sensor.jacobian({POSE: arm_jacobian(arms)})
        state.add_members(PLACED, added, jacobian, block_diagonal(noise))
