"""A frame's points: dropping the bad ones, and telling mapped ones from the others."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...core.config import Config
from ...core.errors import InputError
from ...core.geometry.pose_fit import whiteners_of
from ...core.geometry.rotation import Array
from ...core.geometry.square import mapped_squares
from ...core.health import Health
from ...core.types import MAX_FRAME_POINTS, FeatureFrame
from ...maps.points import LandmarkMap

_FARTHEST = 1e9
"""Metres. Larger numbers are no measurement, and their squares could overflow."""

_SHARPEST_RAY = 1e-7

_FARTHEST_PLACED = 1e4
"""Metres. On a longer arm, rounding in the shared covariance would swamp the other landmarks."""


@dataclass(slots=True, eq=False)
class Points:
    """A frame's columns, in the sensor's frame, which shrink together as points are dropped."""

    points: Array
    ids: Array | None
    landmarks: Array | None
    covariances: Array | None
    weights: Array | None
    map_stddevs: Array | None = None
    """After the check, None if every position is exact."""
    tag_rotation_stddevs: Array | None = None
    rows: Array | None = None
    ray_stddevs: Array | None = None
    whiteners: Array | None = None

    def noise(self, stddev: float) -> Array:
        """Return each point's covariance. `stddev` serves where the cloud gives none."""
        covariances = self.covariances
        if covariances is None:
            covariances = np.tile(stddev**2 * np.eye(3), (len(self.points), 1, 1))
        if self.weights is not None:
            covariances = covariances * (self.weights.max() / self.weights)[:, None, None]
        return covariances

    def transform(self, matrix: Array | None) -> None:
        if matrix is not None:
            with np.errstate(all="ignore"):
                self.points = self.points @ matrix.T
                if self.covariances is not None:
                    self.covariances = matrix @ self.covariances @ matrix.T

    def select(self, which: Array) -> "Points":
        columns = (getattr(self, name) for name in self.__slots__)
        return Points(*(None if column is None else column[which] for column in columns))  # type: ignore[arg-type]


@dataclass(slots=True, eq=False)
class CheckedPoints:
    mapped: Points | None
    tracks: Points | None
    """Those with an id and no known position."""
    has_map: bool
    """Whether there is a map at all, in this frame or elsewhere."""
    carries_map: bool
    size: int
    doubled_tags: tuple[int, ...] = ()


class PointChecker:
    def __init__(self, known: LandmarkMap, health: Health) -> None:
        self.known, self.health = known, health
        self._frames_have_map = False

    def check(self, cloud: Points, config: Config) -> CheckedPoints:
        """Drop and count bad points, and look the others up."""
        carries_map, health = cloud.landmarks is not None, self.health
        with np.errstate(all="ignore"):
            mapped, unmapped = _split(_without_repeats(_valid(cloud, health), health), self.known)
        if mapped is not None and mapped.tag_rotation_stddevs is not None:
            mapped = _whole_tags(mapped, health)
        if mapped is not None:
            self._fill_map_stddevs(mapped, config.landmarks.map_stddev)
        used = 0 if mapped is None else len(mapped.points)
        has_map = mapped is not None or len(self.known) > 0
        if carries_map:
            # A column of NaN is no map, unless earlier frames had positions in it.
            has_map = self._frames_have_map = self._frames_have_map or has_map
        tracks = None if unmapped is None else _tracks(unmapped, health)
        doubled: tuple[int, ...] = ()
        if (
            cloud.tag_rotation_stddevs is not None
            and cloud.ids is not None
            and used < len(cloud.ids)
        ):
            doubled = tuple(k for k, n in Counter((cloud.ids // 4).tolist()).items() if n >= 8)
        return CheckedPoints(mapped, tracks, has_map, carries_map, len(cloud.points), doubled)

    def _fill_map_stddevs(self, cloud: Points, default: float) -> None:
        """Give each point a deviation: its own, or else the map's, or else the default."""
        stddevs, listed = cloud.map_stddevs, self.known.stddevs
        if stddevs is None and listed is None and not default:
            return
        stddevs = np.full(len(cloud.points), np.nan) if stddevs is None else stddevs
        if listed is not None and cloud.ids is not None:
            stddevs = np.where(np.isnan(stddevs), self.known.look_up(cloud.ids, listed), stddevs)
        stddevs = np.where(np.isnan(stddevs), default, stddevs)
        cloud.map_stddevs = stddevs if stddevs.any() else None


def points_of(frame: FeatureFrame) -> Points:
    """Copy a frame's columns, or raise `InputError` if they are malformed."""
    count = len(frame.points)
    if count > MAX_FRAME_POINTS:
        raise InputError(f"a frame holds {count} points; the limit is {MAX_FRAME_POINTS}")

    if count and frame.ids is None and frame.map_points is None:
        raise InputError("a frame needs ids (field id) or landmark positions (map_x map_y map_z)")
    if count and frame.tag_rotation_stddevs is not None and frame.ids is None:
        raise InputError("a frame of tags' corners needs ids (field id)")
    if count and frame.ray_stddevs is not None and frame.ids is None:
        raise InputError("a frame of rays needs ids (field id)")
    return Points(
        _column("points", frame.points, count, 3),
        None if frame.ids is None else _column("ids", frame.ids, count),
        None if frame.map_points is None else _column("map_points", frame.map_points, count, 3),
        None
        if frame.covariances is None
        else _column("covariances", frame.covariances, count, 3, 3),
        None if frame.weights is None else _column("weights", frame.weights, count),
        None if frame.map_stddevs is None else _column("map_stddevs", frame.map_stddevs, count),
        None
        if frame.tag_rotation_stddevs is None
        else _column("tag_rotation_stddevs", frame.tag_rotation_stddevs, count),
        None if frame.rows is None else _column("rows", frame.rows, count),
        None if frame.ray_stddevs is None else _column("ray_stddevs", frame.ray_stddevs, count),
    )


def split_off_rays(cloud: Points, health: Health) -> tuple[Points, Points | None]:
    """Return the points, and the sound ones of the rays. Zero or NaN marks a point."""
    if cloud.ray_stddevs is None or not len(cloud.points):
        return cloud, None
    with np.errstate(all="ignore"):
        is_ray = np.nan_to_num(cloud.ray_stddevs) != 0.0
        lengths = np.abs(cloud.points).max(axis=1)
        good = (cloud.ray_stddevs > _SHARPEST_RAY) & (cloud.ray_stddevs < 1.0)
        good &= (lengths > 1.0 / _FARTHEST) & (lengths < _FARTHEST)
        good &= cloud.rows is None or np.abs(cloud.rows) < 1.0
    if bad := int((is_ray & ~good).sum()):
        message = (
            f"dropped rays with no direction, or a ray_stddev outside {_SHARPEST_RAY:g} to 1 rad;"
            " check what publishes the features"
        )
        health.drop("invalid_point", message, bad)
    rays = _without_repeats(cloud.select(good), health)
    return cloud.select(~is_ray), rays if len(rays.points) else None


def _column(name: str, given: Array, *shape: int) -> Array:
    try:
        values = np.array(given, np.int64 if name == "ids" else float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"a frame's {name} are not an array of numbers") from error
    if values.shape != shape and shape[0]:
        raise InputError(f"a frame's {name} have shape {values.shape}, not {shape}")
    return values


def _all_moderate(values: Array) -> bool:
    """Tell whether an array's norm is finite and within the limit, in one quick test."""
    flat = values.ravel()
    return float(flat.dot(flat)) < _FARTHEST * _FARTHEST


def _moderate_rows(values: Array) -> Array:
    return np.abs(values.reshape(len(values), -1)).max(axis=1) < _FARTHEST


def _valid(cloud: Points, health: Health) -> Points:
    if not len(cloud.points):
        return cloud
    numbers = [cloud.points]
    if cloud.covariances is not None:
        cloud.whiteners = whiteners_of(cloud.covariances)
        numbers += [cloud.covariances, cloud.whiteners]
    plain = cloud.weights is cloud.map_stddevs is cloud.tag_rotation_stddevs is None
    if plain and all(map(_all_moderate, numbers)):
        return cloud
    count = len(cloud.points)
    good = np.ones(count, dtype=bool)
    for values in numbers:
        good &= _all_moderate(values) or _moderate_rows(values)
    if cloud.weights is not None:
        good &= (cloud.weights >= 0.0) & (cloud.weights < math.inf)
    if cloud.map_stddevs is not None:
        good &= ~((cloud.map_stddevs < 0.0) | (cloud.map_stddevs > _FARTHEST_PLACED))
    if cloud.tag_rotation_stddevs is not None:
        good &= (cloud.tag_rotation_stddevs >= 0.0) & (cloud.tag_rotation_stddevs < math.pi)
        good &= cloud.rows is None or np.abs(cloud.rows) < 1.0
    if not good.all():
        health.drop(
            "invalid_point",
            "dropped points with NaN, infinity, a negative weight or deviation, or a covariance"
            " that is not positive definite; check what publishes the features",
            count - int(good.sum()),
        )
    elif cloud.weights is None:
        return cloud
    if cloud.weights is not None and good.any():
        good &= cloud.weights > 1e-12 * cloud.weights[good].max()
    return cloud.select(good)


def _without_repeats(cloud: Points, health: Health) -> Points:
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


def _split(cloud: Points, known: LandmarkMap) -> tuple[Points | None, Points | None]:
    """Return the points with a known position, and those without."""
    if not len(cloud.points):
        return None, None
    if cloud.landmarks is None:
        assert cloud.ids is not None
        cloud.landmarks = known.look_up(cloud.ids)
    elif _all_moderate(cloud.landmarks):
        return cloud, None
    elif cloud.ids is not None:
        missing = ~_moderate_rows(cloud.landmarks)
        cloud.landmarks[missing] = known.look_up(cloud.ids[missing])
    missing = ~_moderate_rows(cloud.landmarks)
    if not missing.any():
        return cloud, None
    return None if missing.all() else cloud.select(~missing), cloud.select(missing)


def _whole_tags(cloud: Points, health: Health) -> Points | None:
    """Return the corners in order, without those that make no square in front of the camera."""
    assert cloud.ids is not None
    assert cloud.landmarks is not None
    order = cloud.ids.argsort(kind="stable")
    tags = cloud.ids[order] // 4
    corners = order[np.flatnonzero(tags[3:] == tags[:-3])[:, None] + np.arange(4)]
    in_front = (cloud.points[corners, 2] > 0.0).all(axis=1)
    kept = corners[mapped_squares(cloud.landmarks[corners])[2] & in_front].ravel()
    if len(kept) < len(order):
        health.drop(
            "invalid_point",
            "dropped corners of a tag that lacks some, is no square on the map, or is behind the"
            " camera; check what publishes the features",
            len(order) - len(kept),
        )
    return cloud.select(kept) if len(kept) else None


def _tracks(cloud: Points, health: Health) -> Points | None:
    if cloud.ids is None:
        message = "dropped points with no id whose map position is NaN or infinite"
        health.drop("invalid_point", message, len(cloud.points))
        return None
    near = np.abs(cloud.points).max(axis=1) < _FARTHEST_PLACED
    if not near.all():
        message = f"dropped unmapped points over {_FARTHEST_PLACED:g} m away; check their units"
        health.drop("invalid_point", message, int((~near).sum()))
    return cloud.select(near) if near.any() else None
