"""apriltag_msgs/AprilTagDetectionArray, as apriltag_ros fills it."""

from typing import Any

import numpy as np

from ..core.errors import InputError
from ..vision.camera import Camera
from ..vision.tags import Detections

MAX_DETECTIONS = 2000


def detections_from(message: Any, camera: Camera, family: str) -> Detections:
    """Its corners are in the rectified picture, anticlockwise from the bottom left.

    A pixel's centre is at 0.5 there, and at 0 in `camera`, which is the rectified one. `family`
    counts only where the message holds several.
    """
    found = list(message.detections)
    if len(found) > MAX_DETECTIONS:
        raise InputError(f"a message holds {len(found)} detections; the limit is {MAX_DETECTIONS}")
    if len({each.family for each in found}) > 1:
        name = family.rpartition("_")[2].removeprefix("tag")
        found = [each for each in found if each.family.lower().endswith(name)]
    pixels = np.reshape([[(c.x, c.y) for c in each.corners] for each in found], (-1, 4, 2))
    k = camera.k
    with np.errstate(all="ignore"):
        corners = camera.in_frame((pixels[:, ::-1] - 0.5 - k[:2, 2]) / k.diagonal()[:2])
    ids = np.array([each.id for each in found], dtype=np.int64)
    return Detections(ids, corners, k[0, 0], camera.rows_of(pixels[:, ::-1]))
