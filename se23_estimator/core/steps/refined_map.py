"""Frames of tags, or of points of uncertain place: refine the map, then fit the pose to it."""

from dataclasses import dataclass

import numpy as np

from ..calibration.gain import learning_gain
from ..correction.update import NIS_LIMIT, Innovation, update
from ..fitting.frame import Frame, FrameFit
from ..fitting.leave_one_out import agreeing
from ..fitting.pose_fit import MAX_ATTITUDE_VARIANCE, PoseFit
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..measurements.refined_landmarks import Linearised, linearised
from ..measurements.sensor_view import SensorView
from ..measurements.sightings import Sightings, sightings_of
from ..state.blocks import POSE, TAGS
from . import misplaced_tags
from .admission import admit
from .calibration_blocks import meet_tags
from .context import Context
from .filter_state import FilterState
from .frame_view import FrameView
from .noise_scales import feature_scale, learn_feature_noise

_LINEAR = 0.12
"""Rows are linear about a pose that is known to so many radians, and this share of the distance."""

_LEAST_DEPTH = 0.4
"""A tag's expected depth, over the one at which it is seen."""

_WELL_SEEN, _SHAPE_PERIOD = 40, 3
"""Tags that were each seen so often are refined by only one frame in so many, to save time."""

_OPEN_POSE = 0.3**2
"""A variance beside which a frame's own fit owes nothing to where it started."""


@dataclass(slots=True, eq=False)
class _Seen:
    """Sightings with `noise` times their declared variance, and their slots in the state."""

    sightings: Sightings
    slots: Array
    noise: float

    def select(self, which: Array) -> "_Seen":
        return _Seen(self.sightings.select(which), self.slots[which], self.noise)

    def about(self, now: FilterState, map_T_sensor: Pose) -> Linearised:
        return linearised(now.state, self.sightings, self.slots, map_T_sensor)


def view_of_refined(now: FilterState, frame: Frame, context: Context) -> FrameView | None:
    """Start from the estimate if the frame agrees with it, and else from the frame's own fit."""
    config, cloud = context.config, frame.check().mapped
    assert cloud is not None
    if frame.has_tags:
        meet_tags(now, config)
        misplaced_tags.review(now)
    elif (rough := frame.fit()) is None:
        return None
    elif rough.kept is not None:
        cloud = cloud.select(rough.kept)
    noise = feature_scale(now, frame, _kind(frame), config)
    sightings = sightings_of(cloud, config.features.stddev).with_noise(noise)
    seen = _Seen(*admit(now.state, sightings, config.landmarks.max_refined, now.admissions), noise)

    sensor = context.sensor_view(now.state, frame)
    if _is_linear(now, sensor, seen):
        pose = now.state.navigation.pose @ sensor.mount
        agree = _about_as_expected(now, seen, pose)
        if agree.any():
            rows = (seen if agree.all() else seen.select(agree)).about(now, pose)
            agree[agree.copy()] = _agreeing(now, sensor, rows)
        if _stands(now, frame, seen, agree):
            if frame.has_tags and not agree.all():
                misplaced_tags.strike(now, seen.sightings.select(~agree), seen.slots[~agree], pose)
            if not agree.any():
                return None
            if not agree.all():
                rows = (seen := seen.select(agree)).about(now, pose)
            return _from_estimate(now, frame, seen, rows, sensor, context)
    return _from_own_fit(now, frame, seen, sensor, context)


def _kind(frame: Frame) -> str:
    return "tags" if frame.has_tags else "points"


def _is_linear(now: FilterState, sensor: SensorView, seen: _Seen) -> bool:
    if now.mirror is not None or not (now.fixes.saw_map and now.fixes.on_map):
        return False
    variances = now.state.covariance.through(sensor.jacobian({POSE: np.eye(6)})).diagonal()
    square = 3.0 * float(np.mean(seen.sightings.points**2))
    return bool(max(variances[:3].sum(), variances[3:].sum() / square) < _LINEAR**2)


def _about_as_expected(now: FilterState, seen: _Seen, map_T_sensor: Pose) -> Array:
    """A tag that should be behind the camera has so steep a Jacobian that any pixels agree."""
    if seen.sightings.block is not TAGS:
        return np.ones(len(seen.slots), dtype=bool)
    expected = map_T_sensor.inverse().apply(now.state.sets[TAGS].values[seen.slots, :3])
    return expected[:, 2] > _LEAST_DEPTH * seen.sightings.points[:, 0, 2]


def _agreeing(now: FilterState, sensor: SensorView, rows: Linearised) -> Array:
    """Return the landmarks that the estimate and the others explain: none, if all fit badly."""
    count = len(rows.members.indices)
    innovation = Innovation(now.state, sensor.of(rows.whole(now.state)))
    agree, square = agreeing(innovation.inverse(), innovation.residual, count, rescale=False)
    return agree & (square < 2.0 * len(rows.residual) * agree.mean() + NIS_LIMIT)


def _stands(now: FilterState, frame: Frame, seen: _Seen, agree: Array) -> bool:
    """Tell whether the estimate is to be believed, rather than the landmarks that contradict it."""
    if 2 * agree.sum() >= len(agree):
        return True
    rough = frame.fit()
    if not frame.has_tags:
        return rough is None or rough.fit is None
    united = int(_in_fit(rough, seen).sum()) if rough else 0
    return misplaced_tags.are_to_blame(now.state.sets[TAGS], seen.slots, agree, united)


def _in_fit(rough: FrameFit, seen: _Seen) -> Array:
    """Return which tags have most of their corners in the frame's own fit."""
    assert rough.ids is not None
    return (seen.sightings.ids[:, None] == rough.ids // 4).sum(axis=1) >= 3


def _from_estimate(
    now: FilterState,
    frame: Frame,
    seen: _Seen,
    rows: Linearised,
    sensor: SensorView,
    context: Context,
) -> FrameView:
    state, block = now.state, seen.sightings.block
    uses = state.sets[block].uses[seen.slots] + 1
    if frame.has_tags and uses.min() > _WELL_SEEN and uses.max() % _SHAPE_PERIOD:
        six = rows.of_pose()
    else:
        six = _refine(now, frame, seen, rows, sensor, context)
    members = state.sets[block].changed(seen.slots, used_ns=state.stamp_ns, uses=uses, strikes=0)
    state.sets = {**state.sets, block: members}

    sensor = context.sensor_view(state, frame)
    six = six.about(state.navigation.pose @ sensor.mount)
    fixes_pose = frame.has_tags or ((rough := frame.fit()) and rough.fit and rows.freedom > 0)
    fit = six.fit() if fixes_pose else None
    count = seen.sightings.points.size // 3
    return FrameView(sensor, count, fit, direct=sensor.of(six.whole(state)))


def _refine(
    now: FilterState,
    frame: Frame,
    seen: _Seen,
    rows: Linearised,
    sensor: SensorView,
    context: Context,
) -> Linearised:
    """Learn the map and the noise from the landmarks' shape. Return the rows of the pose."""
    state, (six, shape) = now.state, rows.parted()
    if rows.freedom > 0:
        innovation = Innovation(state, shape)
        shown = seen.noise * innovation.nis() / rows.freedom
        learn_feature_noise(now, frame, _kind(frame), shown, rows.freedom, context.config)
        if len(seen.slots) > 1:
            gain = learning_gain(state, now.learning, innovation, True, sensor)
            columns, by_map = state.covariance.layout.joined(six.jacobian(six.by_map))
            six.residual = six.residual - by_map.dot(gain.correction[columns])
            update(state, innovation, gain)
    return six


def _from_own_fit(
    now: FilterState, frame: Frame, seen: _Seen, sensor: SensorView, context: Context
) -> FrameView | None:
    rough = frame.fit()
    if rough is None or rough.fit is None:
        return None if rough is None else FrameView(sensor, 0, None)
    if frame.has_tags:
        united = _in_fit(rough, seen)
        trusted = united & ~now.state.sets[TAGS].loose[seen.slots]
        if not united.any():
            return None
        seen = seen.select(trusted if trusted.any() else united)
    fit, freedom = _sharpened(now, seen, rough.fit)
    if frame.has_tags and _misfits(fit, freedom):
        kept = _united(now, seen, fit)
        if 0 < kept.sum() < len(kept):
            fit, freedom = _sharpened(now, seen := seen.select(kept), fit)
    if sum(fit.variances[:3]) > 4.0 * MAX_ATTITUDE_VARIANCE:
        return FrameView(sensor, 0, None)
    mirror = rough.mirror and _sharpened(now, seen, rough.mirror)[0]
    misfit = fit.cost / max(freedom, 1)
    learn_feature_noise(now, frame, _kind(frame), seen.noise * misfit, freedom, context.config)
    if _misfits(fit, freedom):
        fit, mirror = fit.with_noise(misfit), mirror and mirror.with_noise(misfit)
    return FrameView(sensor, seen.sightings.points.size // 3, fit, mirror)


def _misfits(fit: PoseFit, freedom: int) -> bool:
    return fit.cost > 2.0 * freedom + 10.0


def _united(now: FilterState, seen: _Seen, fit: PoseFit) -> Array:
    """Return the tags that agree on some pose. In a picture's corners, a lens model often fails."""
    rows = seen.about(now, fit.pose)
    spread = now.state.covariance.through(rows.jacobian(rows.by_map))
    spread += np.eye(len(spread)) + _OPEN_POSE * rows.by_pose.dot(rows.by_pose.T)
    return agreeing(np.linalg.inv(spread), rows.residual, len(seen.slots), rescale=True)[0]


def _sharpened(now: FilterState, seen: _Seen, rough: PoseFit) -> tuple[PoseFit, int]:
    """Fit to the refined map, from a fit to the declared one, for as long as that gains."""
    rows = seen.about(now, rough.pose)
    spread = now.state.covariance
    fit = rows.fit(spread)
    for _ in range(3):
        better = seen.about(now, fit.pose).fit(spread)
        if not better.cost < fit.cost + 1.0:
            break
        fit = better
    return fit, rows.freedom
