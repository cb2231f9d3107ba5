"""The corners of mapped tags, as features. NumPy only, whichever detector found them."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.geometry.pose_fit import fit_pose, matches_of
from ..core.geometry.rotation import Array
from ..core.geometry.square import are_outlines, edges_of, squares_seen
from ..core.types import FeatureFrame
from ..maps.tags import Tag, named
from .settings import TagSettings

_VOTES = 10
_MAX_MISFIT, _MAX_SKEW = 3.0, 0.06
"""No tag's corners are off a square's by so many deviations, and by this much of a side."""


@dataclass(frozen=True, eq=False)
class Detections:
    """The tags in one picture: ids (n,), and corners (n, 4, 2) on the plane z = 1.

    Corners go clockwise from the top left. `focal` takes that plane to pixels. `rows` (n, 4) say
    how far down the picture each corner is, from -0.5 to 0.5.
    """

    ids: Array
    corners: Array
    focal: float
    rows: Array | None = None

    def select(self, which: Array) -> "Detections":
        if which.dtype == bool and which.all():
            return self
        rows = None if self.rows is None else self.rows[which]
        return Detections(self.ids[which], self.corners[which], self.focal, rows)

    @cached_property
    def sides(self) -> Array:
        """Return each tag's shortest edge, on the plane."""
        return np.abs(edges_of(self.corners)).min(axis=1)

    def usable(self, min_side: float) -> "Detections":
        sound = self.select(np.abs(self.corners).max(axis=(1, 2)) < 1e3)
        return sound.select(are_outlines(sound.corners) & (sound.sides * self.focal >= min_side))


class TagFrontEnd:
    """Gives points in the camera's optical frame. A corner's id is 4 * the tag's id + 0 to 3.

    Each corner stays on its pixel's ray, and that ray is what the estimator measures. Its range
    comes from the tag's pose, and serves to start from. A flat target has two poses that look
    almost alike, so the covariance along the ray covers both.
    """

    def __init__(self, tags: Mapping[int, Tag], settings: TagSettings) -> None:
        self._rows = {key: row for row, key in enumerate(tags)}
        self._corners = np.reshape([tag.corners for tag in tags.values()], (-1, 4, 3))
        self._figures = np.reshape(
            [(tag.size, tag.position_stddev, tag.rotation_stddev) for tag in tags.values()], (-1, 3)
        )
        self._settings, self._votes_for_turning = settings, 0
        self._unmapped: set[int] = set()
        self._doubled: dict[int, int] = {}
        """In how many pictures running an id was twice. If that lasts, the filter hears of it."""
        self.warnings: dict[str, str] = {}
        """What was wrong with the last picture, by cause."""

    def process(self, stamp_ns: int, found: Detections) -> FeatureFrame:
        self.warnings, keys = {}, found.ids.tolist()
        if unmapped := set(keys) - self._rows.keys():
            self._unmapped = unmapped | (self._unmapped if len(self._unmapped) < 10_000 else set())
            self.warnings["unmapped_tags"] = (
                f"tags that the tag map lacks are not used: {named(self._unmapped)}; add them, or"
                " make a map with se23 survey"
            )
        counts = Counter(keys)
        self._doubled = {key: self._doubled.get(key, 0) + 1 for key, n in counts.items() if n > 1}
        wanted = [key in self._rows and not 0 < self._doubled.get(key, 0) < _VOTES for key in keys]
        found = found.select(np.array(wanted, dtype=bool)).usable(self._settings.min_side)
        rows = np.array([self._rows[key] for key in found.ids.tolist()], dtype=int)
        noise = self._settings.pixel_stddev / found.focal
        square, points, covariances, *_ = corner_points(found, self._figures[rows, 0], noise)
        rows = rows[square]
        _, position_stddevs, rotation_stddevs = np.repeat(self._figures[rows], 4, axis=0).T
        frame = FeatureFrame(
            stamp_ns,
            points.reshape(-1, 3),
            (4 * found.ids[square, None] + np.arange(4)).ravel(),
            self._corners[rows].reshape(-1, 3),
            covariances.reshape(-1, 3, 3),
            map_stddevs=position_stddevs,
            tag_rotation_stddevs=rotation_stddevs,
            rows=None if found.rows is None else found.rows[square].ravel(),
        )
        return self._upright(frame)

    def _upright(self, frame: FeatureFrame) -> FeatureFrame:
        """Follow the map where all its tags were printed half a turn from the published pictures.

        OpenCV draws AprilTags that way. One tag cannot show it; two together fit only one way.
        """
        voting = len(frame.points) >= 8 and abs(self._votes_for_turning) < _VOTES
        if not voting and self._votes_for_turning <= 0:
            return frame
        assert frame.covariances is not None
        opposite = np.arange(len(frame.points)) ^ 2
        turned = replace(
            frame,
            points=frame.points[opposite],
            covariances=frame.covariances[opposite],
            rows=None if frame.rows is None else frame.rows[opposite],
        )
        if voting:
            as_published, as_turned = _misfit(frame), _misfit(turned)
            self._votes_for_turning += (as_published > 8.0 * as_turned) - (
                as_turned > 2.0 * as_published
            )
        if self._votes_for_turning <= 0:
            return frame
        self.warnings["tags_turned"] = (
            "the tags fit the map only if turned by 180 degrees, as OpenCV draws them; turn their"
            " poses in the tag map, or a lone tag will mislead at start-up"
        )
        return turned


def corner_points(found: Detections, sizes: Array, noise: float) -> tuple[Array, ...]:
    """Return which outlines are squares. Of those, return the corners on their rays with their
    covariances, and what `squares_seen` gives.
    """
    (solutions, misfits), sides, corners = (
        squares_seen(found.corners, sizes),
        found.sides,
        found.corners,
    )
    square = misfits[:, 0] < np.maximum(_MAX_MISFIT * noise, _MAX_SKEW * sides)
    if not square.all():
        columns = solutions, misfits, sides, corners, sizes
        solutions, misfits, sides, corners, sizes = (each[square] for each in columns)
    ranges, others = np.sqrt(np.einsum("nsci,nsci->snc", solutions, solutions))
    shown = np.maximum(misfits[:, 0], noise)
    # All four ranges share one error of scale, which must not average away over the corners.
    variances = (0.5 * ranges.sum(axis=1) * shown / sides) ** 2 + (0.1 * sizes) ** 2
    variances += (misfits[:, 1] < _MAX_MISFIT * shown) * ((others - ranges) ** 2).max(axis=1)
    rays = np.ones((len(ranges), 4, 3))
    rays[..., :2] = corners
    rays /= np.sqrt(np.einsum("nci,nci->nc", rays, rays))[..., None]
    across = (ranges * noise) ** 2
    covariances = np.einsum("nc,nci,ncj->ncij", variances[:, None] - across, rays, rays, order="C")
    covariances.reshape(-1, 4, 9)[..., ::4] += across[..., None]
    return square, rays * ranges[..., None], covariances, solutions, misfits


def _misfit(frame: FeatureFrame) -> float:
    assert frame.map_points is not None
    assert frame.covariances is not None
    assert frame.map_stddevs is not None
    covariances = frame.covariances + frame.map_stddevs[:, None, None] ** 2 * np.eye(3)
    fitted = fit_pose(matches_of(frame.points, frame.map_points, covariances))
    return math.inf if fitted is None else fitted[0].cost + 1.0
