"""apriltag_msgs/AprilTagDetectionArray, as apriltag_ros fills it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry.block_matrix import rows_of
from ..vision.camera import Camera
from ..vision.settings import TagSettings
from ..vision.tags import Detections

MAX_DETECTIONS = 2000


def detections_reader(camera: Camera, settings: TagSettings) -> Callable[[Any], Detections]:
    """Return a function that reads this camera's detections.

    A detector is taken to work on rectified pictures, unless the settings say raw.
    """
    camera = camera if settings.pictures == "raw" else camera.as_rectified()
    return lambda message: detections_from(message, camera, settings.family)


def detections_from(message: Any, camera: Camera, family: str) -> Detections:
    """Return a message's ids, and its corners on the normalised image plane.

    The message has them in pixels of `camera`, anticlockwise from the bottom left. A pixel's centre
    is at 0.5 there, and at 0 in `camera`. `family` counts only where the message holds several.
    """
    count = len(message.rows if hasattr(message, "rows") else message.detections)
    if count > MAX_DETECTIONS:
        raise InputError(f"a message holds {count} detections; the limit is {MAX_DETECTIONS}")
    rows = message.rows if hasattr(message, "rows") else list(map(_row_of, message.detections))
    if len({row[0] for row in rows}) > 1:
        name = family.rpartition("_")[2].removeprefix("tag")
        rows = [row for row in rows if row[0].lower().endswith(name)]
    table = rows_of((row[1:] for row in rows), 9)
    pixels = table[:, 1:].reshape(-1, 4, 2)
    k = camera.k
    with np.errstate(all="ignore"):
        plane = (pixels[:, ::-1] - 0.5 - k[:2, 2]) / k.diagonal()[:2]
        if len(rows) and (camera.d.any() or camera.model == "equidistant"):
            from ..vision.opencv import undistorted

            plane = undistorted(camera, pixels[:, ::-1] - 0.5)
        corners = camera.in_frame(plane)
    ids = table[:, 0].astype(np.int64)
    return Detections(ids, corners, k[0, 0], camera.rows_of(pixels[:, ::-1]))


def _row_of(detection: Any) -> tuple[Any, ...]:
    """Return it as `cdr_objects.read_detections` does."""
    a, b, c, d = detection.corners
    return detection.family, detection.id, a.x, a.y, b.x, b.y, c.x, c.y, d.x, d.y
