"""Finding tags, and locating their corners to a fraction of a pixel."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry.rotation import Array
from .camera import Camera
from .opencv import cv2, distorted, undistorted

_ALONG = np.linspace(0.12, 0.88, 16)
_ACROSS = np.linspace(-1.0, 1.0, 13)
_MAX_EDGE_SCATTER = 0.6
"""Pixels. An edge less straight than this is partly hidden, or smeared."""


def dictionary_of(family: str) -> Any:
    if not hasattr(cv2, "aruco"):
        raise InputError("this OpenCV has no aruco module; install version 4.7 or later")
    kind, _, name = family.upper().partition("_")
    known = (
        f"DICT_{kind}_{name}" if kind == "APRILTAG" or name == "ORIGINAL" else f"DICT_{name}_1000"
    )
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, known))


def is_upside_down(family: str) -> bool:
    """Tell whether this OpenCV holds the family half a turn from its published pictures.

    That differs between builds and not by version, so look at a tag whose top row is known.
    """
    top_row = (_drawn("apriltag_36h11", 3)[1] > 0).tolist()
    return family.startswith("apriltag") and top_row != [0, 1, 1, 1, 0, 0, 1, 0]


def _drawn(family: str, key: int) -> Array:
    dictionary = dictionary_of(family)
    draw = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
    return draw(dictionary, key, dictionary.markerSize + 2)


def picture_of(family: str, key: int) -> Array:
    """Return a tag upright, a pixel for each cell, with its black border."""
    return np.rot90(_drawn(family, key), 2 * is_upside_down(family))


def _finder(dictionary: Any) -> Callable[[Array], Any]:
    modern = hasattr(cv2.aruco, "ArucoDetector")
    options = cv2.aruco.DetectorParameters() if modern else cv2.aruco.DetectorParameters_create()
    if options.minMarkerDistanceRate <= 0.05:
        # Older releases take a one-cell white margin for a second outline, and keep only that.
        options.minMarkerDistanceRate = 0.02
    if modern:
        return cv2.aruco.ArucoDetector(dictionary, options).detectMarkers
    return lambda pixels: cv2.aruco.detectMarkers(pixels, dictionary, parameters=options)


class TagDetector:
    def __init__(self, camera: Camera, family: str) -> None:
        self._camera = camera
        dictionary = dictionary_of(family)
        self._first_corner = 2 * is_upside_down(family)
        self._cells = dictionary.markerSize + 2
        self._find = _finder(dictionary)

    def detect(self, pixels: Array) -> list[tuple[int, Array]]:
        """Return each tag's id and its four corners on the plane z = 1."""
        outlines, ids, _ = self._find(pixels)
        if ids is None or not len(ids):
            return []
        corners = undistorted(self._camera, np.reshape(outlines, (-1, 4, 2)))
        corners = np.roll(corners, self._first_corner, axis=1)
        grey = pixels.astype(np.float32)
        good = np.ones(len(corners), dtype=bool)
        for _ in range(2):
            sharper, good = self._from_edges(grey, corners)
            corners = np.where(good[:, None, None], sharper, corners)
        found: list[tuple[int, Array]] = []
        for key, outline in zip(np.ravel(ids)[good].tolist(), corners[good], strict=True):
            # One tag may be found by two outlines, whose edges then lead to the same corners.
            size = np.ptp(outline, axis=0).max()
            if not any(key == k and np.abs(outline - o).max() < 0.1 * size for k, o in found):
                found.append((key, outline))
        return found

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
        reach = np.clip(0.7 * depths / self._cells, 1.5 / focal, 5.0 / focal)[..., None]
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

        rises = np.maximum(np.diff(profiles), 0.0) ** 2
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
