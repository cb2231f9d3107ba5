"""A camera's calibration, as sensor_msgs/CameraInfo holds it. NumPy only."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry.rotation import Array

LONGEST_SIDE = 16384
"""Of a picture, in pixels."""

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
    frame_R_picture: Array = field(default_factory=lambda: np.eye(3))
    """Takes the axes of a picture that comes rectified back to those of the camera's frame."""

    def __post_init__(self) -> None:
        numbers = np.concatenate([each.ravel() for each in (self.k, self.d, self.r, self.p)])
        if not np.isfinite(numbers).all() or min(self.k[0, 0], self.k[1, 1]) <= 0.0:
            raise InputError(
                "the camera is not calibrated: its focal length is not a positive number"
            )
        if self.k[2, :2].any() or self.p[2, :2].any() or self.p[1, 0]:
            raise InputError(
                "K and P must hold the centre in their third column; is one transposed?"
            )
        if not (16 <= self.width <= LONGEST_SIDE and 16 <= self.height <= LONGEST_SIDE):
            raise InputError(f"a resolution of {self.width}x{self.height} is not plausible")
        if len(self.d) not in _COEFFICIENTS.get(self.model, ()):
            raise InputError(
                f"distortion model {self.model!r} with {len(self.d)} coefficients is not supported;"
                f" use {', '.join(_COEFFICIENTS)}"
            )

    @property
    def rectified_k(self) -> Array:
        return self.p[:, :3] if min(self.p[0, 0], self.p[1, 1]) > 0.0 else self.k

    def as_rectified(self) -> "Camera":
        """Return the camera whose raw pictures are this one's rectified ones."""
        size, plain = (self.width, self.height), (self.rectified_k, np.zeros(5), np.eye(3))
        return Camera(*size, "plumb_bob", *plain, self.p, self.frame_R_picture @ self.r.T)

    def in_frame(self, plane: Array) -> Array:
        """Take points on the picture's plane z = 1 to that of the camera's frame."""
        rays = plane @ self.frame_R_picture.T[:2] + self.frame_R_picture[:, 2]
        return rays[..., :2] / rays[..., 2:]

    def rows_of(self, pixels: Array) -> Array:
        """Return how far down the picture these are, from -0.5 to 0.5."""
        return np.minimum(np.maximum(pixels[..., 1] / self.height, 0.0), 1.0) - 0.5

    def check_picture(self, pixels: Array) -> None:
        if pixels.shape != (self.height, self.width):
            raise InputError(
                f"a picture is {pixels.shape[1]}x{pixels.shape[0]}, but its calibration is for"
                f" {self.width}x{self.height}"
            )


def as_named(model: str, d: Array) -> tuple[str, Array]:
    """Take coefficients in the order of OpenCV's eight, as Orbbec's driver sends for any model."""
    if not 4 <= len(d) <= 14 or d[8:].any():
        return model, d
    eight = np.pad(d, (0, 10))[:8]
    if model in ("plumb_bob", "rational_polynomial"):
        return ("rational_polynomial", eight) if eight[5:].any() else ("plumb_bob", eight[:5])
    if model == "equidistant" and not eight[4:].any():
        return model, eight[:4]
    if model == "equidistant" and not eight[[2, 3, 6, 7]].any():
        return model, eight[[0, 1, 4, 5]]
    return model, d


def camera_from_info(info: Any) -> Camera:
    model, d = as_named(info.distortion_model, np.array(info.d, dtype=float))
    if not d.any() and model != "equidistant":
        model, d = "plumb_bob", np.zeros(5)
    k, r, p = (np.array(each, dtype=float).reshape(3, -1) for each in (info.k, info.r, info.p))
    camera = Camera(info.width, info.height, model, k, d, r if r.any() else np.eye(3), p)
    # The calibration is the whole sensor's. A picture is a region of that, and then binned.
    roi, bx, by = info.roi, max(info.binning_x, 1), max(info.binning_y, 1)
    left, top = (roi.x_offset, roi.y_offset) if roi.width and roi.height else (0, 0)
    width, height = (roi.width or info.width) // bx, (roi.height or info.height) // by
    shrink = np.diag([1.0 / bx, 1.0 / by, 1.0])
    shrink[:2, 2] = (0.5 - left) / bx - 0.5, (0.5 - top) / by - 0.5
    return replace(camera, width=width, height=height, k=shrink @ k, p=shrink @ p)
