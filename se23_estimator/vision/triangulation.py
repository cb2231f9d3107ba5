"""Points and their covariances from a rectified stereo pair. NumPy only."""

from dataclasses import dataclass

import numpy as np

from ..core.geometry.rotation import Array


@dataclass(frozen=True)
class StereoGeometry:
    """Focal length and principal point in pixels; the right camera sits `baseline` m along x."""

    focal: float
    cx: float
    cy: float
    baseline: float

    def project(self, points: Array) -> Array:
        """Return rows of the left column, the row and the right column."""
        x, y, z = points.T
        scale = self.focal / z
        return np.column_stack(
            [self.cx + x * scale, self.cy + y * scale, self.cx + (x - self.baseline) * scale]
        )

    def triangulate(self, pixels: Array, stddev: float) -> tuple[Array, Array]:
        """Undo `project`, and carry independent noise on the three coordinates to first order."""
        left, row, right = pixels.T
        disparity = left - right
        scale = self.baseline / disparity
        rays = np.column_stack([left - self.cx, row - self.cy, np.full(len(left), self.focal)])
        points = rays * scale[:, None]
        jacobians = np.zeros((len(points), 3, 3))
        jacobians[:, :, 2] = points / disparity[:, None]
        jacobians[:, :, 0] = -jacobians[:, :, 2]
        jacobians[:, 0, 0] += scale
        jacobians[:, 1, 1] = scale
        return points, stddev**2 * jacobians @ jacobians.transpose(0, 2, 1)
