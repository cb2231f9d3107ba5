"""The corners of mapped tags, as features."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..core.fitting.pose_fit import fit_pose, matches_of
from ..core.geometry.rotation import Array
from ..core.types import FeatureFrame
from ..files.tag_maps import UNIT_CORNERS, Tag
from .camera import Camera
from .opencv import cv2
from .settings import TagSettings
from .tag_corners import TagDetector

_VOTES = 10
_MAX_MISFIT = 3.0
"""In pixel standard deviations. Corners further than this from any square's are not a tag's."""


class TagFrontEnd:
    """Gives points in the camera's optical frame. A corner's id is 4 * the tag's id + 0 to 3.

    Each corner stays on its pixel's ray, which is known well. Its range comes from the tag's pose,
    and is known poorly: a flat target has two poses that look almost alike. The covariance along
    the ray covers both, so that the estimator, which sees every tag and the IMU, makes the choice.
    """

    def __init__(self, camera: Camera, tags: Mapping[int, Tag], settings: TagSettings) -> None:
        self._camera, self._tags, self._settings = camera, tags, settings
        self._detector = TagDetector(camera, settings.family)
        self._votes_for_turning = 0
        self.warnings: dict[str, str] = {}
        """What was wrong with the last picture, by cause."""

    def process(self, stamp_ns: int, pixels: Array) -> FeatureFrame:
        self._camera.check_picture(pixels)
        found = self._detector.detect(pixels)
        seen = Counter(key for key, _ in found)
        self.warnings = {
            f"unmapped_tag_{key}": f"tag {key} is in view but not in the tag map, and is not used"
            for key in sorted(seen.keys() - self._tags.keys())
        }
        ids: list[int] = []
        points, landmarks, covariances = [], [], []
        for key, corners in found:
            tag = self._tags.get(key)
            measured = self._measure(corners, tag.size) if tag and seen[key] == 1 else None
            if tag is not None and measured is not None:
                ids += range(4 * key, 4 * key + 4)
                points.append(measured[0])
                covariances.append(measured[1])
                landmarks.append(tag.corners)
        frame = FeatureFrame(
            stamp_ns,
            np.reshape(points, (-1, 3)),
            np.array(ids, dtype=np.int64),
            np.reshape(landmarks, (-1, 3)),
            np.reshape(covariances, (-1, 3, 3)),
        )

        return self._upright(frame)

    def _upright(self, frame: FeatureFrame) -> FeatureFrame:
        """Follow the map where all its tags were printed half a turn from the published pictures.

        OpenCV draws AprilTags that way. One tag cannot show it; two together fit only one way.
        """
        if not len(frame.points):
            return frame
        assert frame.covariances is not None
        opposite = np.arange(len(frame.points)) ^ 2
        turned = replace(
            frame, points=frame.points[opposite], covariances=frame.covariances[opposite]
        )
        if len(frame.points) >= 8 and abs(self._votes_for_turning) < _VOTES:
            as_published, as_turned = _misfit(frame), _misfit(turned)
            self._votes_for_turning += (as_published > 20.0 * as_turned) - (
                as_turned > 20.0 * as_published
            )
        if self._votes_for_turning <= 0:
            return frame
        self.warnings["tags_turned"] = (
            "the tags fit the map only if turned by 180 degrees, as OpenCV draws them; turn their"
            " poses in the tag map, or a lone tag will mislead at start-up"
        )
        return turned

    def _measure(self, corners: Array, size: float) -> tuple[Array, Array] | None:
        focal = self._camera.k[0, 0]
        side = float(np.linalg.norm(np.roll(corners, 1, axis=0) - corners, axis=1).min())
        if side * focal < self._settings.min_side:
            return None
        noise = self._settings.pixel_stddev / focal
        solutions = _corner_ranges(corners, size)
        if not solutions or solutions[0][0] > _MAX_MISFIT * noise:
            return None
        ranges = solutions[0][1]
        # All four ranges share one error of scale, which must not average away over the corners.
        stddev = math.hypot(2.0 * ranges.mean() * noise / side, 0.1 * size)
        if len(solutions) > 1 and solutions[1][0] < _MAX_MISFIT * noise:
            stddev = math.hypot(stddev, np.abs(solutions[1][1] - ranges).max())
        rays = np.column_stack([corners, np.ones(4)])
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        along = rays[:, :, None] * rays[:, None]
        across = (ranges * noise)[:, None, None] ** 2 * (np.eye(3) - along)
        return rays * ranges[:, None], stddev**2 * along + across


def _misfit(frame: FeatureFrame) -> float:
    assert frame.map_points is not None
    assert frame.covariances is not None
    fitted = fit_pose(matches_of(frame.points, frame.map_points, frame.covariances))
    return math.inf if fitted is None else fitted[0].cost + 1.0


def _corner_ranges(corners: Array, size: float) -> list[tuple[float, Array]]:
    """Return the misfit and the corners' ranges for each of the square's poses, the best first."""
    square = size * UNIT_CORNERS
    _, turns, shifts, _ = cv2.solvePnPGeneric(
        square, corners.reshape(4, 1, 2), np.eye(3), None, flags=cv2.SOLVEPNP_IPPE_SQUARE
    )
    solutions = []
    for turn, shift in zip(turns, shifts, strict=True):
        points = square @ cv2.Rodrigues(turn)[0].T + shift.ravel()
        if (points[:, 2] > 0.0).all():
            misfit = float(np.sqrt(np.mean((points[:, :2] / points[:, 2:] - corners) ** 2)))
            solutions.append((misfit, np.linalg.norm(points, axis=1)))
    return sorted(solutions, key=lambda solution: solution[0])
