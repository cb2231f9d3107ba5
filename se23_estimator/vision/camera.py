"""A camera's calibration, as sensor_msgs/CameraInfo holds it. NumPy only."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry.rotation import Array

_COEFFICIENTS = {"plumb_bob": (4, 5), "rational_polynomial": (8,), "equidistant": (4,)}


@dataclass(frozen=True, eq=False)
class Camera:
    """k and d describe the raw image; r and p, the rectified one of a stereo pair."""

    width: int
    height: int
    model: str
    k: Array
    d: Array
    r: Array
    p: Array

    def __post_init__(self) -> None:
        numbers = np.concatenate([each.ravel() for each in (self.k, self.d, self.r, self.p)])
        if not np.isfinite(numbers).all() or min(self.k[0, 0], self.k[1, 1]) <= 0.0:
            raise InputError(
                "the camera is not calibrated: its focal length is not a positive number"
            )
        if not (16 <= self.width <= 16384 and 16 <= self.height <= 16384):
            raise InputError(f"a resolution of {self.width}x{self.height} is not plausible")
        if len(self.d) not in _COEFFICIENTS.get(self.model, ()):
            raise InputError(
                f"distortion model {self.model!r} with {len(self.d)} coefficients is not supported;"
                f" use {', '.join(_COEFFICIENTS)}"
            )

    def check_picture(self, pixels: Array) -> None:
        if pixels.shape != (self.height, self.width):
            raise InputError(
                f"a picture is {pixels.shape[1]}x{pixels.shape[0]}, but its calibration is for"
                f" {self.width}x{self.height}"
            )


def camera_from_info(info: Any) -> Camera:
    model, d = info.distortion_model, np.array(info.d, dtype=float)
    if not d.any() and model != "equidistant":
        model, d = "plumb_bob", np.zeros(5)
    k, r, p = (np.array(each, dtype=float).reshape(3, -1) for each in (info.k, info.r, info.p))
    return Camera(info.width, info.height, model, k, d, r if r.any() else np.eye(3), p)
