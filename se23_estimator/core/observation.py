"""A feature frame, checked and reduced to what does not depend on the estimate.

This work is done once. A frame that is applied again, after a rewind, reuses it.
"""

import math
from dataclasses import dataclass

import numpy as np

from . import rotation as rot
from .ambiguity import mirror_fit
from .config import Config
from .consensus import Consensus, find_consensus
from .errors import InputError
from .health import Health
from .landmarks import LandmarkMap
from .pose import IDENTITY, Pose
from .pose_fit import Matches, PoseFit, fit_pose, whiteners_of
from .rotation import Array, Vec3
from .types import MAX_FRAME_POINTS, FeatureFrame

_TRACE = np.eye(3).ravel()

_FARTHEST = 1e9
"""Metres. Larger numbers are no measurement, and their squares could overflow."""

_FARTHEST_PLACED = 1e4
"""Metres. On a longer arm, rounding in the shared covariance would swamp the other landmarks."""


@dataclass(slots=True, eq=False)
class Tracks:
    """Points with an id and no known position, in the IMU's frame."""

    ids: Array
    points: Array
    covariances: Array
    origin: Vec3
    """Where the sensor is."""


@dataclass(slots=True, eq=False)
class Observation:
    stamp_ns: int
    size: int
    mapped: Consensus | None = None
    mirror: PoseFit | None = None
    """The other pose that a flat target allows."""
    confidences: Array | None = None
    """The weights as they were given, for the paper's sums."""
    carried_ids: Array | None = None
    """The ids of `mapped`, where the frame itself carried the landmarks' positions."""
    tracks: Tracks | None = None
    has_map: bool = False
    reported: bool = False


@dataclass(slots=True, eq=False)
class _Points:
    """A frame's columns, which shrink together as bad points are dropped."""

    points: Array
    ids: Array | None
    landmarks: Array | None
    covariances: Array | None
    weights: Array | None
    whiteners: Array | None = None

    def select(self, which: Array) -> "_Points":
        columns = (getattr(self, name) for name in self.__slots__)
        return _Points(*(None if column is None else column[which] for column in columns))  # type: ignore[arg-type]


def observe(
    frame: FeatureFrame,
    stamp_ns: int,
    imu_T_sensor: Pose,
    known: LandmarkMap,
    config: Config,
    health: Health,
    guess: Pose | None = None,
) -> Observation:
    """Drop and count the frame's bad points, look up the rest, and fit a pose to the mapped."""
    cloud = _columns(frame)
    observation = Observation(stamp_ns, len(cloud.points))
    observation.has_map = len(known) > 0
    if not len(cloud.points):
        return observation
    with np.errstate(all="ignore"):
        if imu_T_sensor is not IDENTITY:
            _move(cloud, imu_T_sensor)
        mapped, unmapped = _split(_without_repeats(_valid(cloud, health), health), known)
    observation.has_map |= mapped is not None
    if unmapped is not None:
        observation.tracks = _tracks(unmapped, imu_T_sensor.position, config, health)
    if mapped is not None:
        _fit_mapped(observation, mapped, guess, config, health)
        if frame.map_points is not None and mapped.ids is not None and observation.mapped:
            kept = observation.mapped.kept
            observation.carried_ids = mapped.ids if kept is None else mapped.ids[kept]
    return observation


def _columns(frame: FeatureFrame) -> _Points:
    count = len(frame.points)
    if count > MAX_FRAME_POINTS:
        raise InputError(f"a frame holds {count} points; the limit is {MAX_FRAME_POINTS}")

    def column(name: str, given: Array | None, *shape: int) -> Array | None:
        if given is None:
            return None
        try:
            values = np.array(given, dtype=np.int64 if name == "ids" else float)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"a frame's {name} are not an array of numbers") from error
        if count and values.shape != (count, *shape):
            raise InputError(f"a frame's {name} have shape {values.shape}, not {(count, *shape)}")
        return values

    points = column("points", frame.points, 3)
    assert points is not None
    if count and frame.ids is None and frame.map_points is None:
        raise InputError("a frame needs ids (field id) or landmark positions (map_x map_y map_z)")
    return _Points(
        points,
        column("ids", frame.ids),
        column("map_points", frame.map_points, 3),
        column("covariances", frame.covariances, 3, 3),
        column("weights", frame.weights),
    )


def _move(cloud: _Points, imu_T_sensor: Pose) -> None:
    turn = rot.to_matrix(imu_T_sensor.q_xyzw)
    cloud.points = cloud.points.dot(turn.T) + imu_T_sensor.position
    if cloud.covariances is not None:
        both_sides = np.einsum("ij,kl->jlik", turn, turn).reshape(9, 9)
        cloud.covariances = cloud.covariances.reshape(-1, 9).dot(both_sides).reshape(-1, 3, 3)


def _all_moderate(values: Array) -> bool:
    """One quick test of a whole array. NaN fails it too."""
    flat = values.ravel()
    return bool(flat.dot(flat) < _FARTHEST**2)


def _moderate_rows(values: Array) -> Array:
    return np.abs(values.reshape(len(values), -1)).max(axis=1) < _FARTHEST


def _valid(cloud: _Points, health: Health) -> _Points:
    numbers = [cloud.points]
    if cloud.covariances is not None:
        cloud.whiteners = whiteners_of(cloud.covariances)
        numbers += [cloud.covariances, cloud.whiteners]
    if cloud.weights is None and all(map(_all_moderate, numbers)):
        return cloud
    count = len(cloud.points)
    good = np.ones(count, dtype=bool)
    for values in numbers:
        good &= _moderate_rows(values)
    if cloud.weights is not None:
        good &= (cloud.weights >= 0.0) & (cloud.weights < math.inf)
    if not good.all():
        health.drop(
            "invalid_point",
            "dropped points with NaN, infinity, a negative weight or a covariance that is not"
            " positive definite; check what publishes the features",
            count - int(good.sum()),
        )
    if cloud.weights is not None and good.any():
        good &= cloud.weights > 1e-12 * cloud.weights[good].max()
    return cloud.select(good)


def _without_repeats(cloud: _Points, health: Health) -> _Points:
    if cloud.ids is None or len(set(cloud.ids.tolist())) == len(cloud.ids):
        return cloud
    _, inverse, counts = np.unique(cloud.ids, return_inverse=True, return_counts=True)
    single = counts[inverse] == 1
    health.drop(
        "repeated_id",
        f"dropped points that share an id within a frame (such as {cloud.ids[~single][0]});"
        " give each landmark its own",
        int((~single).sum()),
    )
    return cloud.select(single)


def _split(cloud: _Points, known: LandmarkMap) -> tuple[_Points | None, _Points | None]:
    """Return the points with a known position, and those without."""
    if not len(cloud.points):
        return None, None
    if cloud.landmarks is None:
        assert cloud.ids is not None
        cloud.landmarks = known.look_up(cloud.ids)
    if _all_moderate(cloud.landmarks):
        return cloud, None
    missing = ~_moderate_rows(cloud.landmarks)
    if cloud.ids is not None:
        cloud.landmarks[missing] = known.look_up(cloud.ids[missing])
        missing = ~_moderate_rows(cloud.landmarks)
    return (
        None if missing.all() else cloud.select(~missing),
        cloud.select(missing) if missing.any() else None,
    )


def _tracks(cloud: _Points, origin: Vec3, config: Config, health: Health) -> Tracks | None:
    if cloud.ids is None:
        message = "dropped points with no id whose map position is NaN or infinite"
        health.drop("invalid_point", message, len(cloud.points))
        return None
    covariances = cloud.covariances
    if covariances is None:
        covariances = np.tile(config.features.stddev**2 * np.eye(3), (len(cloud.points), 1, 1))
    if cloud.weights is not None:
        covariances = covariances * (cloud.weights.max() / cloud.weights)[:, None, None]
    near = np.abs(cloud.points).max(axis=1) < _FARTHEST_PLACED
    if not near.all():
        message = f"dropped unmapped points over {_FARTHEST_PLACED:g} m away; check their units"
        health.drop("invalid_point", message, int((~near).sum()))
    return (
        Tracks(cloud.ids[near], cloud.points[near], covariances[near], origin)
        if near.any()
        else None
    )


def _matches(cloud: _Points, stddev: float) -> Matches:
    assert cloud.landmarks is not None
    whiteners = cloud.whiteners
    if cloud.covariances is None:
        weights = np.empty(len(cloud.points))
        weights[:] = stddev**-2
    else:
        weights = 3.0 / cloud.covariances.reshape(-1, 9).dot(_TRACE)
    if cloud.weights is not None:
        confidence = cloud.weights / cloud.weights.max()
        weights *= confidence
        if whiteners is not None:
            whiteners = whiteners * np.sqrt(confidence)[:, None, None]
    return Matches(cloud.points, cloud.landmarks, weights, whiteners)


def _fit_mapped(
    observation: Observation, cloud: _Points, guess: Pose | None, config: Config, health: Health
) -> None:
    matches = _matches(cloud, config.features.stddev)
    if config.estimator == "paper":
        fitted = fit_pose(matches)
        observation.mapped = Consensus(matches, fitted[0] if fitted else None)
        observation.confidences = cloud.weights
        return
    observation.mapped = consensus = find_consensus(matches, guess)
    if consensus is None:
        health.drop(
            "inconsistent_frame",
            "dropped a frame whose points do not keep the map's distances; check the ids, the"
            " map, that units are metres, and features.stddev",
        )
        return
    if consensus.kept is not None:
        health.drops["wrong_match"] += len(matches) - len(consensus.kept)
        _warn_if_noisy(consensus, health)
    if consensus.fit is not None and consensus.matches.whiteners is not None:
        observation.mirror = mirror_fit(consensus.matches, consensus.fit)


def _warn_if_noisy(consensus: Consensus, health: Health) -> None:
    if consensus.noise_ratio > 4.0:
        health.warn(
            "feature_noise",
            f"the features are {math.sqrt(consensus.noise_ratio):.3g} times noisier than declared;"
            " raise features.stddev or the cloud's covariances",
        )
