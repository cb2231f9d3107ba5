"""The paper's front end: minimum-eigenvalue corners, tracked by KLT and triangulated."""

import numpy as np

from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.types import FeatureFrame
from .camera import Camera
from .corners import CornerTracker
from .opencv import cv2, rectifying_maps
from .settings import StereoSettings
from .stereo_pair import paired
from .triangulation import StereoGeometry

_DISPARITY = 4
"""Its column in the tracks."""


class StereoFrontEnd:
    """Gives each pair's points in the left camera's optical frame, with ids and covariances."""

    def __init__(
        self,
        left: Camera,
        right: Camera,
        settings: StereoSettings,
        left_T_right: Pose | None = None,
    ) -> None:
        left, right = paired(left, right, left_T_right, settings.baseline)
        focal = left.p[0, 0]
        self.warnings: dict[str, str] = {}
        """What was wrong with the last pair, by cause."""
        self._cameras, self._settings = (left, right), settings
        self._maps = rectifying_maps(left), rectifying_maps(right)
        self._geometry = StereoGeometry(focal, left.p[0, 2], left.p[1, 2], -right.p[0, 3] / focal)
        self._corners = CornerTracker(left, settings, extra=1)

    def process(self, stamp_ns: int, raw_left: Array, raw_right: Array) -> FeatureFrame:
        left, right = self._rectified(0, raw_left), self._rectified(1, raw_right)
        corners = self._corners
        corners.follow(stamp_ns, left)
        if len(corners.ids):
            self._match(left, right)

        column, row, disparity = corners.tracks[:, (0, 1, _DISPARITY)].astype(float).T
        pixels = np.column_stack([column, row, column - disparity])
        points, covariances = self._geometry.triangulate(pixels, self._settings.pixel_stddev)
        rectified_R_camera = self._cameras[0].r @ self._cameras[0].frame_R_picture.T
        covariances = rectified_R_camera.T @ covariances @ rectified_R_camera
        return FeatureFrame(stamp_ns, points @ rectified_R_camera, corners.ids, None, covariances)

    def _rectified(self, side: int, raw: Array) -> Array:
        """Rectify, and even out exposure, since KLT takes brightness to be constant."""
        self._cameras[side].check_picture(raw)
        pixels = cv2.remap(
            raw, *self._maps[side], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
        )
        return cv2.equalizeHist(pixels)

    def _match(self, left: Array, right: Array) -> None:
        settings, geometry = self._settings, self._geometry
        corners, tracks = self._corners, self._corners.tracks
        guess = np.zeros((len(tracks), 2), dtype=np.float32)
        guess[:, 0] = -tracks[:, _DISPARITY]
        ends, good = corners.flow(left, right, guess)
        tracks[:, _DISPARITY] = disparity = tracks[:, 0] - ends[:, 0]
        good &= np.abs(tracks[:, 1] - ends[:, 1]) < settings.max_epipolar_error
        self.warnings = {}
        if (disparity[good] < -settings.min_disparity).sum() > max(0.6 * good.sum(), 10):
            self.warnings["cameras_swapped"] = (
                "the stereo matches lie behind the cameras; swap the left and the right topic"
            )
        good &= disparity > settings.min_disparity
        corners.keep(good & (disparity < geometry.focal * geometry.baseline / settings.min_depth))
