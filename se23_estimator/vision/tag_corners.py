"""Locating the corners of tags to a fraction of a pixel."""

import numpy as np

from ..core.geometry.rotation import Array
from .camera import Camera
from .families import family_of
from .opencv import cv2, distorted, undistorted
from .settings import TagSettings
from .tag_finders import finder_for
from .tags import Detections

_ALONG = np.linspace(0.12, 0.88, 16)
_ACROSS = np.linspace(-1.0, 1.0, 13)
_ROUGH = 0.7
_MAX_EDGE_SCATTER = 0.6
"""Pixels. An edge less straight than this is partly hidden, or smeared."""


def require_detector(settings: TagSettings) -> None:
    """Raise `InputError` unless some library here finds this family."""
    finder_for(family_of(settings.family), settings.detector, 0)


class TagDetector:
    def __init__(self, camera: Camera, settings: TagSettings) -> None:
        self._camera, self._family = camera, family_of(settings.family)
        self._find = finder_for(self._family, settings.detector, camera.width * camera.height)

    def detect(self, pixels: Array) -> Detections:
        camera = self._camera
        camera.check_picture(pixels)
        ids, outlines = self._find(pixels)
        if not len(ids):
            return Detections(ids, outlines, camera.k[0, 0])
        corners, grey = undistorted(camera, outlines), pixels.astype(np.float32)
        sharper, good = self._from_edges(grey, corners)
        # An outline that was only roughly right is measured again from the better one.
        again = good & (np.abs(sharper - corners).max(axis=(1, 2)) * camera.k[0, 0] > _ROUGH)
        if again.any():
            sharper[again], good[again] = self._from_edges(grey, sharper[again])
        corners = sharper
        ids, corners = ids[good], corners[good]
        # One tag may be found by two outlines, whose edges then lead to the same corners.
        gaps = np.abs(corners[:, None] - corners).max(axis=(2, 3))
        same = (ids[:, None] == ids) & (gaps < 0.1 * np.ptp(corners, axis=1).max(axis=1))
        first = ~np.tril(same, -1).any(axis=1)
        ids, corners = ids[first], corners[first]
        rows = camera.rows_of(distorted(camera, corners)) if len(ids) else None
        return Detections(ids, camera.in_frame(corners), camera.k[0, 0], rows)

    def _from_edges(self, grey: Array, corners: Array) -> tuple[Array, Array]:
        """Fit a line to each edge of the black square, and intersect the lines.

        Blur rounds a corner inward, which would read as distance. It leaves an edge where it is.
        Arrays run over tags, edges, places along an edge, and steps across it.
        """
        focal = self._camera.k[0, 0]
        edges = np.roll(corners, -1, axis=1) - corners
        lengths = np.linalg.norm(edges, axis=2, keepdims=True)
        outward = edges[..., ::-1] * (1.0, -1.0) / lengths
        depths = np.abs(np.sum((np.roll(corners, 1, axis=1) - corners) * outward, axis=2))
        # Stay within the black border and the white margin, each one cell wide.
        reach = np.clip(0.7 * depths / self._family.cells, 1.5 / focal, 5.0 / focal)[..., None]
        places = corners[:, :, None] + _ALONG[:, None] * edges[:, :, None]
        steps = (reach * _ACROSS)[:, :, None, :, None] * outward[:, :, None, None]
        raw = distorted(self._camera, places[:, :, :, None] + steps).astype(np.float32)
        profiles = cv2.remap(
            grey,
            raw.reshape(len(corners), -1, 2),
            None,
            cv2.INTER_LINEAR,
            None,
            cv2.BORDER_REPLICATE,
        ).reshape(raw.shape[:-1])

        rises = (
            np.maximum(np.diff(profiles) * (1.0 if self._family.dark_inside else -1.0), 0.0) ** 2
        )
        middles = 0.5 * (_ACROSS[1:] + _ACROSS[:-1])
        offsets = rises @ middles / (rises.sum(axis=3) + 1e-9) * reach
        centred = _ALONG - 0.5
        mean, slope = offsets.mean(axis=2), offsets @ centred / (centred @ centred)
        scatter = np.std(offsets - slope[..., None] * centred, axis=2) * focal
        starts = corners + (mean - 0.5 * slope)[..., None] * outward
        ends = corners + edges + (mean + 0.5 * slope)[..., None] * outward
        one = np.ones((*mean.shape, 1))
        lines = np.cross(np.dstack([starts, one]), np.dstack([ends, one]))
        meets = np.cross(np.roll(lines, 1, axis=1), lines)
        with np.errstate(all="ignore"):
            sharper = meets[..., :2] / meets[..., 2:]
        moved = np.linalg.norm(sharper - corners, axis=2) * focal
        return sharper, ((scatter < _MAX_EDGE_SCATTER) & (moved < 8.0)).all(axis=1)
