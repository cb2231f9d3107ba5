"""A path's scale, yaw and lever arm against the accelerometer.

a_path = scale a_imu + turn (z x a_imu) + R'' lever + R bias + gravity's error
"""

from typing import NamedTuple

import numpy as np

from ..geometry.rotation import Array, Vec3
from .motion import Motion
from .paths import Waypoint, keyframes_of

_FEWEST_ROWS, _CORRELATED_ROWS = 8, 4.0
"""So many successive rows are as good as one independent row."""

_LEAST_NOISE, _UNEXPLAINED_SHARE = 0.012, 0.2
"""In m/s², and as a share of a mean square."""

_ANY_FACTOR, _BIAS, _GRAVITY = 1e3, 0.3, 2.0


class InertialFit(NamedTuple):
    """`mean` holds scale, turn, and the lever in the IMU's axes."""

    mean: Array
    covariance: Array
    shows_factor: bool
    shows_lever: bool
    """Whether each explains most of what the rest leaves, as noise in its column would not."""

    @property
    def factor(self) -> complex:
        """Return the path's accelerations over the true ones."""
        return complex(*self.mean[:2].tolist())

    @property
    def lever(self) -> Vec3:
        x, y, z = self.mean[2:].tolist()
        return x, y, z

    def against_factor(self, factor: complex) -> float:
        """Return the squared Mahalanobis distance of a factor from the fitted one."""
        return self._distance(slice(2), np.array([factor.real, factor.imag]))

    def against_lever(self, lever: Vec3) -> float:
        return self._distance(slice(2, 5), np.array(lever))

    def _distance(self, rows: slice, value: Array) -> float:
        apart = self.mean[rows] - value
        return float(apart.dot(np.linalg.solve(self.covariance[rows, rows], apart)))


def inertial_fit(
    waypoints: list[Waypoint], gravity: Vec3, lever_stddev: float
) -> InertialFit | None:
    """Fit a path's factor and lever arm to the accelerometer, by least squares.

    The noise is what the fit leaves, so a path that fits no such model shows nothing.
    """
    if sum(each.reading is not None for each in waypoints) < 2 * _FEWEST_ROWS:
        return None
    rows = Motion(keyframes_of(waypoints)).accelerations(gravity)
    if len(rows) < _FEWEST_ROWS:
        return None
    seen, felt = rows[..., 0].ravel(), rows[..., 1]
    turned = np.cross((0.0, 0.0, 1.0), felt)[..., None]
    steady = np.tile(np.eye(3), (len(rows), 1, 1))
    columns = np.concatenate([felt[..., None], turned, rows[..., 2:], steady], axis=2).reshape(
        -1, 11
    )
    stddevs = np.repeat([_ANY_FACTOR, lever_stddev, _BIAS, _GRAVITY], [2, 3, 3, 3])
    mean, covariance, left = _fitted(seen, columns, stddevs)
    without_factor, without_lever = (
        _fitted(seen, np.delete(columns, gone, axis=1), np.delete(stddevs, gone))[2]
        for gone in ([0, 1], [2, 3, 4])
    )
    shown = (
        left < _UNEXPLAINED_SHARE * without_factor,
        left < 2.0 * _UNEXPLAINED_SHARE * without_lever,
    )
    return InertialFit(mean[:5], covariance[:5, :5], *shown)


def _fitted(seen: Array, columns: Array, stddevs: Array) -> tuple[Array, Array, float]:
    """Return the mean, the covariance and the mean square that is left, under a Gaussian prior."""
    normal, gradient, variance = columns.T.dot(columns), columns.T.dot(seen), 0.05**2
    for _ in range(3):
        covariance = np.linalg.inv(normal / (_CORRELATED_ROWS * variance) + np.diag(stddevs**-2.0))
        mean = covariance.dot(gradient) / (_CORRELATED_ROWS * variance)
        left = float(np.mean((seen - columns.dot(mean)) ** 2)) + _LEAST_NOISE**2
        # A level drive leaves the vertical rows empty, and the fit uses up some of the others.
        variance = 1.5 * left * (1.0 + 12.0 * _CORRELATED_ROWS / len(seen))
    return mean, covariance, left
