"""Minimum-eigenvalue corners, followed from picture to picture by KLT."""

import math

import numpy as np

from ..core.geometry.rotation import Array
from .camera import Camera
from .opencv import cv2
from .settings import MonoSettings, StereoSettings

_LEVELS = 3
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 0.01)
_REFILL_SHARE = 0.85
"""Detection is the dearest step, so it waits until fewer than this share of tracks are left."""


class CornerTracker:
    """A row of `tracks` holds a corner's column and row, its last move in both, and `extra` more.

    A new corner takes all but its place from the nearest old one, as a first guess.
    """

    def __init__(self, camera: Camera, settings: MonoSettings | StereoSettings, extra: int) -> None:
        area = camera.width * camera.height / settings.max_features
        self._settings, self._spacing = settings, max(0.55 * math.sqrt(area), 3.0)
        self._next_id, self._last_ns = settings.first_id, 0
        self._last: Array | None = None
        self.ids = np.empty(0, dtype=np.int64)
        self.tracks = np.empty((0, 4 + extra), dtype=np.float32)

    def follow(self, stamp_ns: int, pixels: Array) -> None:
        """Move on to a picture whose exposure is evened out, since KLT takes that for constant."""
        if self._last is None or stamp_ns <= self._last_ns:
            self.keep(np.zeros(len(self.ids), dtype=bool))
        elif len(self.ids):
            ends, good = self.flow(self._last, pixels, self.tracks[:, 2:4])
            self.tracks[:, 2:4] = ends - self.tracks[:, :2]
            self.tracks[:, :2] = ends
            self.keep(good)
        if len(self.ids) < _REFILL_SHARE * self._settings.max_features:
            self._detect(pixels)
        self._last, self._last_ns = pixels, stamp_ns

    def flow(self, source: Array, target: Array, guess: Array) -> tuple[Array, Array]:
        """Track there and back. Return the places in `target`, and which ones came home."""
        starts, side = self.tracks[:, :2].copy(), self._settings.window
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

    def keep(self, which: Array) -> None:
        self.tracks, self.ids = self.tracks[which], self.ids[which]

    def _detect(self, pixels: Array) -> None:
        """Add corners far from the tracks and each other, which spreads them over the image."""
        margin = self._settings.window // 2
        free = np.zeros_like(pixels)
        free[margin:-margin, margin:-margin] = 255
        for centre in np.rint(self.tracks[:, :2]).astype(int).tolist():
            cv2.circle(free, tuple(centre), round(self._spacing), 0, -1)
        wanted = self._settings.max_features - len(self.ids)
        corners = cv2.goodFeaturesToTrack(
            pixels, wanted, self._settings.quality, self._spacing, mask=free
        )
        if corners is None:
            return
        fresh = np.zeros((len(corners), self.tracks.shape[1]), dtype=np.float32)
        fresh[:, :2] = corners.reshape(-1, 2)
        if len(self.ids):
            gaps = np.abs(fresh[:, None, :2] - self.tracks[:, :2]).sum(axis=2)
            fresh[:, 2:] = self.tracks[gaps.argmin(axis=1), 2:]
        self.tracks = np.vstack([self.tracks, fresh])
        self.ids = np.concatenate([self.ids, (self._next_id + np.arange(len(fresh))) % 2**32])
        self._next_id += len(fresh)
