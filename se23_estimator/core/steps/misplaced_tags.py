"""Tags that are not where the map says.

Such a tag is let loose: its declared pose no longer counts, and its true one is estimated.
"""

import numpy as np

from ..calibration.gain import learning_gain
from ..correction.update import Innovation, kalman_gain, update
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..geometry.square import poses_of_squares
from ..measurements.measurement import Measurement
from ..measurements.sightings import Sightings
from ..state.blocks import TAGS, Members
from ..state.refined_set import RefinedSet
from ..state.state import State
from .filter_state import FilterState

_STRIKES, _CONFIRMING_USES = 5, 20
_SLIGHT, _PATIENCE = 0.02, 20
_REVIEW_NS = 250_000_000
_LOOSE = np.repeat([0.5, 0.15], 3)
"""Metres and radians: how well a loose tag is known before it is measured."""

_FINEST = np.repeat([0.004, np.radians(0.5)], 3)
"""Even a tag that is declared exact is not blamed for less than a few times this."""

_MISPLACED, _IN_PLACE = 19.0, 11.0
"""Chi-squares of three numbers. An honest tag exceeds the first once in 3,500."""

_SAME_WAY = 0.7
"""Radians. One picture of a small tag does not tell its rotation better."""


def misplaced(state: State) -> Array:
    """Return which of the state's tags are known to be off their mapped poses."""
    tags = state.sets[TAGS]
    found = np.zeros(len(tags.ids), dtype=bool)
    if tags.loose.any():
        slots = np.flatnonzero(tags.loose)
        found[slots] = (_distances(state, slots) > _MISPLACED - 1.0) & (tags.uses[slots] > 2)
    return found


def are_to_blame(tags: RefinedSet, slots: Array, agree: Array, united: int) -> bool:
    """Judge a frame most of whose tags contradict the estimate. `united` agree with each other.

    Tags met for the first time are blamed while the estimate rests on more that are proven. But
    several that agree, or one stranger after another, mean that the vehicle is somewhere else.
    """
    confirmed = _confirmed(tags)
    strangers = not confirmed[slots[~agree]].any() and confirmed.sum() > (~agree).sum()
    if agree.any():
        return bool(strangers or united <= agree.sum())
    others = ~np.isin(np.arange(len(confirmed)), slots) & (tags.uses > 0)
    was_sound = (tags.used_ns[others & tags.loose] <= tags.used_ns[confirmed].max(initial=0)).all()
    return bool(strangers and united <= 1 and was_sound)


def strike(now: FilterState, seen: Sightings, slots: Array, map_T_sensor: Pose) -> None:
    """Count a frame against these tags. One that keeps disagreeing starts anew where it is seen.

    A proven tag that is only slightly off is more likely at the edge of a poor lens than moved.
    """
    state = now.state
    tags, centres = state.sets[TAGS], seen.points.mean(axis=1)
    expected = map_T_sensor.inverse().apply(tags.values[slots, :3])
    aside = np.linalg.norm(np.cross(expected, centres), axis=1) / np.linalg.norm(centres, axis=1)
    slight = (tags.uses[slots] >= _CONFIRMING_USES) & (aside < _SLIGHT)
    tags = tags.changed(slots, strikes=tags.strikes[slots] + np.where(slight, 1, _PATIENCE))
    for index in np.flatnonzero(tags.strikes[slots] >= _STRIKES * _PATIENCE):
        slot, (found, _) = slots[index], poses_of_squares(seen.points[index : index + 1])
        pose = map_T_sensor @ Pose(tuple(found[0, 3:]), tuple(found[0, :3]))
        held = tags.values[slot, 3:]
        q_xyzw = held if rot.angle_between(held, pose.q_xyzw) < _SAME_WAY else pose.q_xyzw
        tags = tags.changed(slot, values=(*pose.position, *q_xyzw), uses=0, strikes=0, loose=True)
        state.covariance = state.covariance.replaced(_member(slot), {}, np.diag(_LOOSE**2))
    state.sets = {**state.sets, TAGS: tags}


def review(now: FilterState) -> None:
    """Hold the refined poses against the declared ones, and mend the worst disagreement."""
    state = now.state
    if TAGS not in state.sets or abs(state.stamp_ns - now.tags_reviewed_ns) < _REVIEW_NS:
        return
    tags, now.tags_reviewed_ns = state.sets[TAGS], state.stamp_ns
    if misplaced(state).sum() > max(_confirmed(tags).sum(), 1):
        # The few that the estimate rests on are the misplaced ones, so begin again.
        state.remove(TAGS)
        now.fixes = now.fixes._replace(on_map=False)
        return
    slots = np.flatnonzero((tags.uses >= _STRIKES) & (tags.stddevs < _LOOSE).all(axis=1))
    if not len(slots):
        return
    distances, loose = _distances(state, slots), tags.loose[slots]
    spreads = state.covariance.variances(Members(TAGS, slots)).reshape(-1, 6)
    measured = (spreads < np.maximum(tags.stddevs[slots], _FINEST) ** 2).all(axis=1)
    cleared = slots[loose & measured & (distances < _IN_PLACE)]
    distances[loose | ~tags.stddevs[slots].all(axis=1)] = 0.0
    if distances.max() > _MISPLACED:
        _reweigh(now, slots[distances.argmax()], loose=True)
    elif len(cleared):
        _reweigh(now, cleared[0], loose=False)


def _confirmed(tags: RefinedSet) -> Array:
    return (tags.uses >= _CONFIRMING_USES) & ~tags.loose


def _member(slot: int) -> Members:
    return Members(TAGS, np.array([slot]))


def _distances(state: State, slots: Array) -> Array:
    """Return the larger chi-square, of position or of rotation, between declared and refined.

    A declared pose that still counts has pulled the estimate toward it, which narrows the spread.
    """
    tags = state.sets[TAGS].select(slots)
    errors = tags.error_if_declared()[..., None]
    declared = np.maximum(tags.stddevs, _FINEST)[:, None] ** 2 * np.eye(6)
    refined = state.covariance.of_each(Members(TAGS, slots))
    spreads = np.where(tags.loose[:, None, None], declared + refined, 1.05 * declared - refined)
    squares = [
        (errors[:, half] * np.linalg.solve(spreads[:, half, half], errors[:, half])).sum((1, 2))
        for half in (slice(0, 3), slice(3, 6))
    ]
    return np.maximum(*squares)


def _reweigh(now: FilterState, slot: int, loose: bool) -> None:
    """Give the declared pose its weight, or take that back as a negative variance."""
    state, tags = now.state, now.state.sets[TAGS]
    variances = 1.0 / (np.maximum(tags.stddevs[slot], 1e-5) ** -2 - _LOOSE**-2)
    noise = np.diag(-variances if loose else variances)
    measurement = Measurement(tags.error_if_declared()[slot], {_member(slot): np.eye(6)}, noise)
    innovation = Innovation(state, measurement)
    known = np.diag(tags.stddevs[slot] ** 2) - state.covariance.of(_member(slot))
    if not loose:
        update(state, innovation, learning_gain(state, now.learning, innovation, True))
    elif np.linalg.eigvalsh(known)[0] > 0.0:
        # With a negative variance, any gain but Kalman's would leave the covariance indefinite.
        update(state, innovation, kalman_gain(innovation))
    else:
        state.covariance = state.covariance.replaced(_member(slot), {}, np.diag(_LOOSE**2))
    state.sets = {**state.sets, TAGS: state.sets[TAGS].changed(slot, loose=loose)}
