"""Landmarks that are not on a map: placed from the estimate, and refined together with it.

Their errors are tied to the pose's, so they join its covariance, and frames that hold them take
the Kalman gain in both estimators. That is what makes the covariance show the drift.
"""

import math

import numpy as np

from ..config import Config
from ..correction.funnel import FunnelState, open_funnel
from ..correction.guard import bounds_for, errors_of
from ..correction.update import update
from ..fitting.frame import Frame
from ..fitting.points import Tracks
from ..fitting.pose_fit import Matches, PoseFit, fit_near, matches_of
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..measurements.estimated_points import (
    arm_jacobian,
    block_diagonal,
    in_map_axes,
)
from ..measurements.fitted_pose import fit_error
from ..measurements.sensor_view import SensorView
from ..state.blocks import PLACED, POSE
from ..state.point_set import PointSet
from ..state.state import State
from .calibrating import gain_of_frame, teaches
from .consistency import widen_by
from .context import Context
from .filter_state import FilterState
from .noise_scales import feature_scale, learn_feature_noise, learn_imu_noise
from .result import FrameResult
from .standstill import landmarks_gain
from .world_points import Group, PlacedInView

_REPLACEABLE_MISSES, _FORGOTTEN_MISSES = 2, 100
_FEWEST_MOVERS, _WARY_NS, _PROBATION = 4, 1_000_000_000, 10
"""For so long after so many landmarks moved at once, new ones must stay put for so many frames."""

_YOUNG_NS, _JOLT, _LASTING = 2_000_000_000, 30.0, 8
_LARGEST_TURN = math.radians(4.0)


def correct_by_placed(now: FilterState, frame: Frame, context: Context) -> FrameResult:
    """Correct the estimate by the tracks that were placed before, and age the others."""
    state, result, tracks = now.state, FrameResult(), _tracks_of(now, frame, context.config)
    ids, _, misses, probation = state.sets[PLACED]
    misses, probation = misses + 1, probation.copy()
    gone = misses >= _FORGOTTEN_MISSES
    _, seen, slots = np.intersect1d(ids[:0] if tracks is None else tracks.ids, ids, True, True)
    if tracks is not None and len(seen):
        sensor = context.sensor_view(state, frame)
        view = PlacedInView(state, sensor, slots, tracks.points[seen], tracks.covariances[seen])
        result, used = _correct(now, frame, view, sensor, context)
        waiting = slots[view.near & (probation[slots] > 0)]
        misses[used], misses[waiting], probation[waiting] = 0, 0, probation[waiting] - 1
        # One that keeps disagreeing moves, or was placed from a wrong match: start it anew.
        gone[slots] = (misses[slots] >= _REPLACEABLE_MISSES) & (not result.set_aside)
        gone[slots] |= result.placed_anew
        if len(used) or now.still is not None:
            result.moving = int(gone[slots].sum())
        if result.moving >= max(_FEWEST_MOVERS, 0.05 * len(slots)):
            now.movers = now.movers._replace(stamp_ns=state.stamp_ns)
    aged = state.sets[PLACED]._replace(misses=misses, probation=probation)
    state.sets = {**state.sets, PLACED: aged}
    state.remove_members(PLACED, gone)
    return result


def _tracks_of(now: FilterState, frame: Frame, config: Config) -> Tracks | None:
    """A tracker's errors last from frame to frame unseen, so its noise is never taken for less."""
    tracks, scale = frame.check().tracks, feature_scale(now, frame, "tracks", config)
    if tracks is None or scale <= 1.0:
        return tracks
    return Tracks(tracks.ids, tracks.points, scale * tracks.covariances)


def _correct(
    now: FilterState, frame: Frame, view: PlacedInView, sensor: SensorView, context: Context
) -> tuple[FrameResult, Array]:
    """Return the result, and the slots of the landmarks that were used."""
    state, config, result = now.state, context.config, FrameResult()
    group = view.world(may_use_unproven=now.still is None)
    if group is not None:
        now.nis_failures = 0
        now.movers = now.movers._replace(contradictions=max(now.movers.contradictions - 1, 0))
        learn_imu_noise(now, group.innovation, config)
    elif (
        now.still is not None
        or (group := _against_the_imu(now, view, sensor, context, result)) is None
    ):
        return result, view.slots[:0]
    if (fit := group.consensus.fit) is not None:
        freedom, used = group.points.size - 6, feature_scale(now, frame, "tracks", config)
        shown = max(used, 1.0) * group.consensus.noise_ratio * fit.cost / freedom
        learn_feature_noise(now, frame, "tracks", shown, freedom, config)
    if now.still is None:
        gain = gain_of_frame(now, sensor, group.innovation, teaches(now, config), config)
    else:
        gain = landmarks_gain(now, group.innovation)
    update(state, group.innovation, gain)
    result.gain, result.inliers = "kalman", len(group.slots)

    mount, places = context.sensor_view(state, frame).mount, state.sets[PLACED].positions
    matches = matches_of(group.points, places[group.slots], group.covariances)
    if (fitted := _fit_from(state.navigation.pose @ mount, matches)) is not None:
        _note_fix(now, fitted.carried(mount), config, result)
    return result, group.slots


def _fit_from(estimate: Pose, matches: Matches) -> PoseFit | None:
    """Points at one depth fit a second pose as well, so take the fit nearest to the estimate."""
    fitted = fit_near(matches, estimate, hurried=False) if len(matches) >= 3 else None
    return fitted[0] if fitted else None


def _against_the_imu(
    now: FilterState, view: PlacedInView, sensor: SensorView, context: Context, result: FrameResult
) -> Group | None:
    """Deal with a frame in which nothing agrees with the IMU. Return a group to believe even so.

    The IMU is believed, and the landmarks are placed anew. Only a jolt, a velocity that is still
    unknown, or fresh landmarks that contradict it again and again put the blame on the IMU.
    """
    state, group = now.state, view.rigid_group(np.arange(len(view.slots)))
    if group is None:
        return None
    if (fit := _fit_from(state.navigation.pose @ sensor.mount, group.consensus.matches)) is None:
        return None
    now.nis_failures += 1
    now.movers = now.movers._replace(
        contradictions=min(now.movers.contradictions + 2, 2 * _LASTING)
    )
    error = fit_error(state.navigation, fit.carried(sensor.mount))
    excused = state.stamp_ns - now.fixes.started_ns < _YOUNG_NS or context.jolt() > _JOLT
    lasting = now.movers.contradictions >= _LASTING and error.angle < _LARGEST_TURN
    if now.nis_failures < 2 and not lasting:
        result.set_aside = True
    elif excused or lasting:
        widen_by(now, error, result)
        group.innovation = view.weighed(group.slots, group.points, group.covariances)
        return group
    else:
        result.placed_anew = True
    return None


def _note_fix(now: FilterState, fit: PoseFit, config: Config, result: FrameResult) -> None:
    """A fit that strays far from an estimate made of the same points is a poor one, and no fix."""
    assert now.funnel is not None
    funnel = now.funnel.funnel.bounds(now.state.stamp_ns, config.ppf)
    bounds = bounds_for(fit, funnel)
    errors = errors_of(fit_error(now.state.navigation, fit))
    if max(abs(error) / bound for error, bound in zip(errors, bounds, strict=True)) >= 1.0:
        return
    now.fixes = now.fixes.after_fix(now.state.stamp_ns, mapped=False)
    result.errors, result.bounds, result.bound_widened = errors, bounds, bounds != funnel
    now.funnel = now.funnel._replace(errors=errors)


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
        sensor = context.sensor_view(now.state, frame)
        wary = now.still is not None or stamp_ns - now.movers.stamp_ns < _WARY_NS
        limit = min(settings.max_active, settings.max_placed)
        _place(now.state, tracks, sensor, limit, _PROBATION * wary)
        result.placing = PLACED in now.state.sets


def _place(state: State, tracks: Tracks, sensor: SensorView, limit: int, probation: int) -> None:
    """Place the best measured new tracks, in free slots and those of the longest unseen."""
    new, room = np.arange(len(tracks.ids)), limit
    if PLACED in state.sets:
        ids, _, misses, _ = state.sets[PLACED]
        new = new[~np.isin(tracks.ids, ids)]
        stale = np.argsort(-misses, kind="stable")[: (misses >= _REPLACEABLE_MISSES).sum()]
        evicted = stale[: max(len(new) + len(misses) - limit, 0)]
        room = limit - len(misses) + len(evicted)
        state.remove_members(PLACED, np.isin(np.arange(len(misses)), evicted))
    new = new[np.argsort(np.einsum("ijj->i", tracks.covariances[new]), kind="stable")[:room]]
    if len(new):
        arms, noise = in_map_axes(state, sensor.mount, tracks.points[new], tracks.covariances[new])
        counts = np.zeros(len(new), int), np.full(len(new), probation)
        added = PointSet(tracks.ids[new], arms + state.navigation.position, *counts)
        jacobian = sensor.jacobian({POSE: arm_jacobian(arms)})
        state.add_members(PLACED, added, jacobian, block_diagonal(noise))
