"""The datum's frame and a map of one's own, and the turn and shift that tie them.

The sources that speak first define the published map. Those of the other kind are fused in their
own frame: the state is moved there, with the tie's error added to the pose's, and then back.
"""

import cmath
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..config import Config
from ..ekf.blocks import GRAVITY, NAVIGATION, POSITION, Block
from ..ekf.covariance import Jacobian
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import IDENTITY, Pose
from ..geometry.rotation import Vec3
from ..types import NEVER
from .context import NEW_STATUS, Context, Effect, Moment
from .model import PATIENCE_S, AnyModel, Location
from .result import Result
from .snapshot import Snapshot

TIE = Block("the turn and the shift between two maps", 4)
"""A turn about the vertical through `Tie.pivot`, and a shift. Its nominal value is a `Tie`."""

_YAW_STDDEV, _LEAST_STDDEV = 0.3, 1.0
"""Radians and metres of a first guess."""

_BASELINE_SIGMAS, _LEAST_BASELINE, _SAME_LENGTH = 4.0, 1.5, 1.5
"""Positions alone give that turn over so many deviations or metres, if the two steps are alike."""

_VAGUEST_STDDEV = 5.0
"""Metres. A vaguer estimate would pass a sample of another map by chance."""

Update = Callable[[Snapshot | None], tuple[Snapshot | None, Result]]
"""Fuses one sample in the frame that the snapshot is in."""


class Tie(NamedTuple):
    map_is_geodetic: bool
    map_T_other: Pose | None = None
    """None until it is found. The identity where both kinds of source share one map."""
    pivot: Vec3 = rot.ZERO
    since_ns: int = NEVER
    first: tuple[Vec3, Vec3] | None = None
    """Where the vehicle was in each map, while positions alone have yet to give the turn."""
    disagreement: Vec3 = rot.ZERO
    """How far the estimate is meanwhile from its place in the frame of a datum that was given."""


def map_T_other(state: State) -> Pose:
    tie = state.nominal[TIE]
    if not state.has(TIE):
        return tie.map_T_other or IDENTITY
    yaw, *shift = state.value(TIE).tolist()
    about = Pose(rot.exp((0.0, 0.0, yaw)), rot.add(tie.pivot, shift))
    return about @ Pose(position=rot.scaled(tie.pivot, -1.0)) @ tie.map_T_other


def in_its_map(
    update: Update,
    snapshot: Snapshot | None,
    model: AnyModel,
    sample: Any,
    imu: Moment,
    config: Config,
) -> tuple[Snapshot | None, Result]:
    """Run a sample's update in the frame that its source measures in."""
    is_geodetic, on_map = model.policy.is_geodetic, model.policy.on_map
    tie = snapshot.state.nominal.get(TIE) if snapshot else None
    if tie is None and any(config.own_map):
        x, y, z, yaw = config.own_map
        tie = Tie(True, Pose(rot.exp((0.0, 0.0, yaw)), (x, y, z)))
    if not (is_geodetic or (on_map and tie)):
        return update(snapshot)
    is_placed = snapshot is not None and snapshot.epochs.on_map and snapshot.epochs.saw_map
    if on_map and not is_placed and not (tie and tie.map_T_other):
        tie = Tie(is_geodetic)
    elif tie is None and on_map:
        tie = Tie(False)
    if tie is None:
        return update(snapshot)
    snapshot = snapshot and _with_tie(snapshot, tie)
    if tie.map_is_geodetic == is_geodetic or tie.map_T_other is IDENTITY:
        after, result = update(snapshot)
        return after and _with_tie(after, tie), result
    if snapshot is not None and (tie.map_T_other is None or _is_refuted(snapshot, model)):
        if not on_map:
            return snapshot, Result()
        status, memory = snapshot.sources.get(model.name) or (NEW_STATUS, model.blank)
        location = model.locate(sample, memory, Context(config, imu, snapshot, status))
        if location is None:
            return snapshot, Result()
        if tie.map_T_other is not None:
            untied = snapshot._replace(state=snapshot.state.removed(TIE))
            snapshot = _with_tie(untied, Tie(tie.map_is_geodetic))
        return _newcomer(update, snapshot, model.name, location, config)
    return _in_the_other(update, snapshot, tie)


def _in_the_other(
    update: Update, snapshot: Snapshot | None, tie: Tie
) -> tuple[Snapshot | None, Result]:
    after, result = update(snapshot and _moved(_with_tie(snapshot, tie), into_other=True))
    if after is None:
        return None, result
    after = _moved(_with_tie(after, tie), into_other=False)
    if snapshot is not None and result.fit is None and after.observer.navigation is not None:
        after = after._replace(
            observer=snapshot.observer
        )  # A correction of the tie is not its own.
    if (pivot := result.open_about) is not None:
        result = result._replace(
            open_about=(map_T_other(after.state) @ Pose(position=pivot)).position
        )
    return after, result


def _is_refuted(snapshot: Snapshot, model: AnyModel) -> bool:
    """Tell whether a source has disputed an estimated tie for longer than it bore that out."""
    status, _ = snapshot.sources.get(model.name) or (NEW_STATUS, None)
    if not (model.policy.on_map and snapshot.state.has(TIE)) or status.disputing_ns == NEVER:
        return False
    held_ns = max(status.disputing_ns - snapshot.state.nominal[TIE].since_ns, 1e9 * PATIENCE_S)
    return snapshot.state.stamp_ns - status.disputing_ns > held_ns


def _newcomer(
    update: Update, snapshot: Snapshot, name: str, location: Location, config: Config
) -> tuple[Snapshot | None, Result]:
    """Fuse a sample whose map is not tied yet: in this map if it fits, or else to find the tie."""
    state, is_given = snapshot.state, any(config.datum)
    tie: Tie = state.nominal[TIE]
    sources = {key: each for key, each in snapshot.sources.items() if key != name}
    snapshot = snapshot._replace(sources=sources)
    baseline = max(_BASELINE_SIGMAS * location.stddev, _LEAST_BASELINE)
    stddev = math.sqrt(abs(state.covariance.variances(POSITION)[:2].sum()))
    if location.open_about is not None and stddev > baseline:
        lost = snapshot._replace(epochs=snapshot.epochs._replace(on_map=False))
        return update(_with_tie(lost, Tie(not tie.map_is_geodetic)))
    if is_given and tie.first is None and stddev < _VAGUEST_STDDEV:
        after, result = update(snapshot)
        is_forced = result.effects & {Effect.RELOCALISED, Effect.INFLATED}
        if after is not None and result.verdict and result.verdict.accepted and not is_forced:
            return _with_tie(after, Tie(tie.map_is_geodetic, IDENTITY)), result
    here, there = state.navigation.pose, location.pose
    yaw: float | None = rot.yaw_of(rot.multiply(here.q_xyzw, rot.conjugate(there.q_xyzw)))
    if location.open_about is not None:
        # The sensor's own place is known in both maps. The IMU's would rest on the heading.
        lever = rot.subtract(location.open_about, there.position)
        here, there = (
            Pose(position=rot.add(here.position, lever)),
            Pose(position=location.open_about),
        )
        yaw, first = _turn_of_steps(tie.first, here.position, there.position, baseline)
        apart = rot.scaled(rot.subtract(there.position, here.position), is_given)
        tie = tie._replace(first=first, disagreement=apart)
    if yaw is None or location.rival is not None:
        return _with_tie(snapshot, tie), Result(effects={Effect.UNTIED})
    turn = rot.exp((0.0, 0.0, yaw))
    found = Pose(turn, rot.subtract(here.position, rot.rotate(turn, there.position)))
    stddevs = _YAW_STDDEV, *[max(_BASELINE_SIGMAS * location.stddev, _LEAST_STDDEV)] * 3
    snapshot = snapshot._replace(state=state.added(TIE, np.diag(stddevs) ** 2))
    if is_given and not tie.map_is_geodetic:
        tie = Tie(True, found.inverse(), there.position, state.stamp_ns)
        snapshot = snapshot._replace(state=snapshot.state.unanchored())
        after, result = update(_moved(_with_tie(snapshot, tie), into_other=False))
        return after, result._replace(effects=result.effects | {Effect.RELOCALISED})
    tie = Tie(tie.map_is_geodetic, found, here.position, state.stamp_ns)
    return _in_the_other(update, snapshot, tie)


def _turn_of_steps(
    first: tuple[Vec3, Vec3] | None, here: Vec3, there: Vec3, baseline: float
) -> tuple[float | None, tuple[Vec3, Vec3]]:
    """Return the angle between the steps in two maps, if they show it, and where steps begin."""
    if first is None:
        return None, (here, there)
    ours, theirs = (
        complex(*rot.subtract(*each)[:2]) for each in ((here, first[0]), (there, first[1]))
    )
    shorter, longer = sorted((abs(ours), abs(theirs)))
    if longer < baseline:
        return None, first
    return cmath.phase(ours / theirs) if longer < _SAME_LENGTH * shorter else None, (here, there)


def _with_tie(snapshot: Snapshot, tie: Tie) -> Snapshot:
    if snapshot.state.nominal.get(TIE) is tie:
        return snapshot
    return snapshot._replace(state=snapshot.state.with_nominal(TIE, tie))


def _moved(snapshot: Snapshot, into_other: bool) -> Snapshot:
    """Express the vehicle in the other map, or back in this one. Other blocks stay as they are.

    With T the tie, c its pivot and (δψ, δt) its error:
    δθ = T δθ' + δψ z, δp = T δp' + δt + δψ z x (p - c), and δv = T δv'.
    """
    state, observer, lost = snapshot.state, snapshot.observer, snapshot.overruled
    step = map_T_other(state).inverse() if into_other else map_T_other(state)
    motion, turn = (
        ExtendedPose(step.q_xyzw, step.position),
        np.kron(np.eye(3), rot.to_matrix(step.q_xyzw)),
    )
    navigation = motion @ state.navigation
    jacobian: Jacobian = {NAVIGATION: turn}
    if state.has(TIE):
        pivot = rot.add(state.nominal[TIE].pivot, state.value(TIE)[1:].tolist())
        x, y, _ = rot.subtract((state.navigation if into_other else navigation).position, pivot)
        by_tie = np.eye(9, 4, -2)
        by_tie[3:5, 0] = -y, x
        jacobian = {NAVIGATION: turn, TIE: -turn.dot(by_tie) if into_other else by_tie}
    rival = state.rival
    state = state._replace(
        navigation=navigation,
        covariance=state.covariance.replaced(NAVIGATION, jacobian, np.zeros((9, 9))),
        rival=None if rival is None else turn[: len(rival), : len(rival)].dot(rival),
    )
    state = state.with_gravity(rot.rotate(step.q_xyzw, state.nominal[GRAVITY]))
    return snapshot._replace(
        state=state,
        observer=observer._replace(navigation=observer.navigation and motion @ observer.navigation),
        overruled=lost and lost._replace(old_T_new=step @ lost.old_T_new @ step.inverse()),
    )
