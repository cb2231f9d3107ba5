"""One camera's front end: corners, tracked by KLT in the pictures as they come, as rays."""

import numpy as np

from ..core.geometry.rotation import Array
from ..core.types import FeatureFrame
from .camera import Camera
from .corners import CornerTracker
from .opencv import cv2, undistorted
from .settings import MonoSettings

_WIDEST = 6.0
"""The tangent of 80°, beyond which a fisheye's rays are not found well."""

_FEWEST_TRACKS = 10


class MonoFrontEnd:
    """Gives each picture's tracks as unit rays in the camera's optical frame."""

    def __init__(self, camera: Camera, settings: MonoSettings) -> None:
        self._camera, self._stddev = camera, settings.track_stddev / camera.k[0, 0]
        self._corners = CornerTracker(camera, settings, extra=0)
        self.warnings: dict[str, str] = {}
        """What was wrong with the last picture, by cause."""

    def process(self, stamp_ns: int, raw: Array) -> FeatureFrame:
        camera, corners = self._camera, self._corners
        camera.check_picture(raw)
        corners.follow(stamp_ns, cv2.equalizeHist(raw))
        pixels = corners.tracks[:, :2].astype(float)
        plane = undistorted(camera, pixels) if len(pixels) else pixels
        kept = np.hypot(*plane.T) < _WIDEST
        rays = np.column_stack([plane[kept], np.ones(kept.sum())]).dot(camera.frame_R_picture.T)
        self.warnings = {}
        if len(rays) < _FEWEST_TRACKS:
            self.warnings["no_texture"] = (
                "the pictures have too few corners to track; check the lens cap, the focus and the"
                " exposure"
            )
        return FeatureFrame(
            stamp_ns,
            rays / np.linalg.norm(rays, axis=1, keepdims=True),
            corners.ids[kept],
            rows=camera.rows_of(pixels[kept]),
            ray_stddevs=np.full(len(rays), self._stddev),
        )
