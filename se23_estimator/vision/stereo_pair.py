"""Two cameras as a rectified pair, wherever their driver has put the baseline."""

from dataclasses import replace

import numpy as np

from ..core.errors import InputError
from ..core.geometry.pose import Pose
from .camera import Camera
from .opencv import as_stereo_pair

_LONGEST = 20.0


def paired(
    left: Camera, right: Camera, left_T_right: Pose | None, baseline: float = 0.0
) -> tuple[Camera, Camera]:
    """Return the two with one projection, and the baseline in the right one's P as ROS has it.

    A given baseline goes over that of P, in either camera and of either sign, and that over TF's.
    """
    if (left.width, left.height) != (right.width, right.height):
        raise InputError("the left and right cameras must have the same resolution")
    in_p = abs(left.p[0, 3] / left.rectified_k[0, 0] - right.p[0, 3] / right.rectified_k[0, 0])
    if not in_p and left_T_right is not None and any(left_T_right.position):
        left, right = as_stereo_pair(left, right, left_T_right)
        in_p = float(np.linalg.norm(left_T_right.position))
    baseline = baseline or in_p
    if not 0.0 < baseline < _LONGEST:
        found = f"a baseline of {baseline:.3g} m" if baseline else "no baseline, in P or in TF"
        raise InputError(
            f"the stereo pair has {found}; calibrate the two as a pair, or set the parameter"
            " baseline, in metres"
        )
    # Any common projection rectifies as well, and one focal length keeps the rest simple.
    (focal, _, cx), (_, _, cy), _ = left.rectified_k
    p = np.array([[focal, 0.0, cx, 0.0], [0.0, focal, cy, 0.0], [0.0, 0.0, 1.0, 0.0]])
    return replace(left, p=p), replace(right, p=p - focal * baseline * np.eye(3, 4, 3))
