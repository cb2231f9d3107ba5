"""The libraries that find tags and read their ids: AprilTag 3, and OpenCV's aruco module."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry.rotation import Array
from .families import Family, family_of
from .opencv import cv2

Finder = Callable[[Array], tuple[Array, Array]]
"""Takes a picture to ids (n,) and outlines (n, 4, 2) in pixels, clockwise from the top left."""

_INSTALL = "run `pip install pyapriltags`, or `apt install python3-apriltag`"
_USUAL_THRESHOLD, _DARK_THRESHOLDS = 7.0, (25.0, 50.0)
_LARGE = 1_000_000
"""A picture of more pixels is searched for outlines at half its size."""


def finder_for(family: Family, detector: str, pixels: int) -> Finder:
    if family.apriltag3 and detector != "opencv":
        if (finder := _apriltag3(family.apriltag3, 2.0 if pixels > _LARGE else 1.0)) is not None:
            return finder
        if detector == "apriltag3" or not family.opencv:
            raise InputError(f"{family.name} needs the AprilTag 3 library here: {_INSTALL}")
    if detector == "apriltag3" or not family.opencv:
        raise InputError(f"detector {detector} cannot find {family.name}; set detector to auto")
    if family.border == 1:
        return _opencv(family, _USUAL_THRESHOLD)
    # Kalibr's tags touch small squares at their corners, which a darker threshold parts.
    finders = [_opencv(family, each) for each in (_USUAL_THRESHOLD, *_DARK_THRESHOLDS)]

    def find_in_grid(pixels: Array) -> tuple[Array, Array]:
        ids, outlines = zip(*(find(pixels) for find in finders), strict=True)
        return np.concatenate(ids), np.concatenate(outlines)

    return find_in_grid


@cache
def _apriltag3(family: str, decimation: float) -> Finder | None:
    """Return a finder from whichever binding of AprilTag 3 is installed.

    A detector is kept for good, since some bindings crash as they free one.
    """
    for name in ("pyapriltags", "pupil_apriltags", "dt_apriltags"):
        with suppress(ImportError, OSError):
            kept = import_module(name).Detector(families=family, quad_decimate=decimation)
            return _as_finder(lambda pixels: [(t.tag_id, t.corners) for t in kept.detect(pixels)])  # noqa: B023
    with suppress(ImportError, AttributeError):
        own = import_module("apriltag").apriltag(family, decimate=decimation, maxhamming=2)
        return _as_finder(lambda pixels: [(t["id"], t["lb-rb-rt-lt"]) for t in own.detect(pixels)])
    return None


def _as_finder(detect: Callable[[Array], list[tuple[int, Array]]]) -> Finder:
    def find(pixels: Array) -> tuple[Array, Array]:
        try:
            found = detect(np.ascontiguousarray(pixels))
        except RuntimeError:  # Debian's binding raises this where it finds nothing.
            found = []
        outlines = np.reshape([corners for _, corners in found], (-1, 4, 2))
        return np.array([key for key, _ in found], dtype=np.int64), outlines[:, ::-1] - 0.5

    return find


def _opencv(family: Family, threshold: float) -> Finder:
    dictionary, first = _dictionary(family), 2 * _is_upside_down(family)
    modern = hasattr(cv2.aruco, "ArucoDetector")
    options = cv2.aruco.DetectorParameters() if modern else cv2.aruco.DetectorParameters_create()
    options.markerBorderBits, options.adaptiveThreshConstant = family.border, threshold
    if options.minMarkerDistanceRate <= 0.05:
        # Older releases take a one-cell white margin for a second outline, and keep only that.
        options.minMarkerDistanceRate = 0.02
    detector = cv2.aruco.ArucoDetector(dictionary, options) if modern else None

    def find(pixels: Array) -> tuple[Array, Array]:
        if detector is None:
            outlines, ids, _ = cv2.aruco.detectMarkers(pixels, dictionary, parameters=options)
        else:
            outlines, ids, _ = detector.detectMarkers(pixels)
        ids = np.ravel([] if ids is None else ids).astype(np.int64)
        return ids, np.roll(np.reshape(outlines, (-1, 4, 2)).astype(float), first, axis=1)

    return find


def _dictionary(family: Family) -> Any:
    if not hasattr(cv2, "aruco"):
        raise InputError("this OpenCV has no aruco module; install version 4.7 or later")
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, family.opencv))


def _is_upside_down(family: Family) -> bool:
    """Tell whether this OpenCV holds the family half a turn from its published pictures.

    That differs between builds and not by version, so look at a tag whose top row is known.
    """
    top_row = (_drawn(family_of("apriltag_36h11"), 3)[1] > 0).tolist()
    return "APRILTAG" in family.opencv and top_row != [0, 1, 1, 1, 0, 0, 1, 0]


def _drawn(family: Family, key: int) -> Array:
    dictionary = _dictionary(family)
    if not 0 <= key < len(dictionary.bytesList):
        raise InputError(
            f"{family.name} has the ids 0 to {len(dictionary.bytesList) - 1}, not {key}"
        )
    draw = getattr(cv2.aruco, "generateImageMarker", None) or cv2.aruco.drawMarker
    return draw(dictionary, key, family.cells, borderBits=family.border)


def picture_of(name: str, key: int) -> Array:
    """Return a tag upright, a pixel for each cell, with its black border."""
    family = family_of(name)
    if not family.opencv:
        raise InputError(f"{family.name} cannot be drawn here; its makers publish its pictures")
    return np.rot90(_drawn(family, key), 2 * _is_upside_down(family))
