"""The paper's front end: minimum-eigenvalue corners, tracked by KLT and triangulated."""

import math

import numpy as np

from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.types import FeatureFrame
from .camera import Camera
from .opencv import cv2, rectifying_maps
from .settings import StereoSettings
from .stereo_pair import paired
from .triangulation import StereoGeometry

_LEVELS = 3
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 0.01)
_REFILL_SHARE = 0.85
"""Detection is the dearest step, so it waits until fewer than this share of tracks are left."""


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
        self._spacing = max(0.55 * math.sqrt(left.width * left.height / settings.max_features), 3.0)
        self._next_id = settings.first_id
        self._last: Array | None = None
        self._last_ns = 0
        self._ids = np.empty(0, dtype=np.int64)
        # For each track: column, row, disparity, and its last move in column and row.
        self._tracks = np.empty((0, 5), dtype=np.float32)

    def process(self, stamp_ns: int, raw_left: Array, raw_right: Array) -> FeatureFrame:
        left, right = self._rectified(0, raw_left), self._rectified(1, raw_right)
        if self._last is None or stamp_ns <= self._last_ns:
            self._keep(np.zeros(len(self._ids), dtype=bool))
        elif len(self._ids):
            self._follow(self._last, left)
        if len(self._ids) < _REFILL_SHARE * self._settings.max_features:
            self._detect(left)
        self._last, self._last_ns = left, stamp_ns
        if len(self._ids):
            self._match(left, right)

        column, row, disparity = self._tracks[:, :3].astype(float).T
        pixels = np.column_stack([column, row, column - disparity])
        points, covariances = self._geometry.triangulate(pixels, self._settings.pixel_stddev)
        rectified_R_camera = self._cameras[0].r @ self._cameras[0].frame_R_picture.T
        covariances = rectified_R_camera.T @ covariances @ rectified_R_camera
        return FeatureFrame(stamp_ns, points @ rectified_R_camera, self._ids, None, covariances)

    def _rectified(self, side: int, raw: Array) -> Array:
        """Rectify, and even out exposure, since KLT takes brightness to be constant."""
        self._cameras[side].check_picture(raw)
        pixels = cv2.remap(
            raw, *self._maps[side], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
        )
        return cv2.equalizeHist(pixels)

    def _flow(self, source: Array, target: Array, guess: Array) -> tuple[Array, Array]:
        """Track there and back. Return the places in `target`, and which ones came home."""
        starts, side = self._tracks[:, :2].copy(), self._settings.window
        options = {
            "winSize": (side, side),
            "criteria": _STOP,
            "flags": cv2.OPTFLOW_USE_INITIAL_FLOW,
        }
        ends, there, _ = cv2.calcOpticalFlowPyrLK(
            source, target, starts, starts + guess, maxLevel=_LEVELS, **options
        )
        homes, back, _ = cv2.calcOpticalFlowPyrLK(
            target, source, ends, ends - guess, maxLevel=_LEVELS, **options
        )
        ends, homes = ends.reshape(-1, 2), homes.reshape(-1, 2)
        good = (there.ravel() == 1) & (back.ravel() == 1)
        good &= np.hypot(*(homes - starts).T) < self._settings.max_return_error
        inside = (ends >= 3.0) & (ends < np.array(target.shape[::-1]) - 4.0)
        return ends, good & inside.all(axis=1)

    def _follow(self, last: Array, left: Array) -> None:
        ends, good = self._flow(last, left, self._tracks[:, 3:])
        self._tracks[:, 3:] = ends - self._tracks[:, :2]
        self._tracks[:, :2] = ends
        self._keep(good)

    def _match(self, left: Array, right: Array) -> None:
        settings, geometry = self._settings, self._geometry
        guess = np.zeros((len(self._ids), 2), dtype=np.float32)
        guess[:, 0] = -self._tracks[:, 2]
        ends, good = self._flow(left, right, guess)
        self._tracks[:, 2] = disparity = self._tracks[:, 0] - ends[:, 0]
        good &= np.abs(self._tracks[:, 1] - ends[:, 1]) < settings.max_epipolar_error
        self.warnings = {}
        if (disparity[good] < -settings.min_disparity).sum() > max(0.6 * good.sum(), 10):
            self.warnings["cameras_swapped"] = (
                "the stereo matches lie behind the cameras; swap the left and the right topic"
            )
        good &= disparity > settings.min_disparity
        self._keep(good & (disparity < geometry.focal * geometry.baseline / settings.min_depth))

    def _detect(self, left: Array) -> None:
        """Add corners far from the tracks and each other, which spreads them over the image."""
        margin = self._settings.window // 2
        free = np.zeros_like(left)
        free[margin:-margin, margin:-margin] = 255
        for centre in np.rint(self._tracks[:, :2]).astype(int).tolist():
            cv2.circle(free, tuple(centre), round(self._spacing), 0, -1)
        wanted = self._settings.max_features - len(self._ids)
        corners = cv2.goodFeaturesToTrack(
            left, wanted, self._settings.quality, self._spacing, mask=free
        )
        if corners is None:
            return
        fresh = np.zeros((len(corners), 5), dtype=np.float32)
        fresh[:, :2] = corners.reshape(-1, 2)
        if len(self._ids):
            gaps = np.abs(fresh[:, None, :2] - self._tracks[:, :2]).sum(axis=2)
            fresh[:, 2:] = self._tracks[gaps.argmin(axis=1), 2:]
        self._tracks = np.vstack([self._tracks, fresh])
        self._ids = np.concatenate([self._ids, (self._next_id + np.arange(len(fresh))) % 2**32])
        self._next_id += len(fresh)

    def _keep(self, which: Array) -> None:
        self._tracks, self._ids = self._tracks[which], self._ids[which]
