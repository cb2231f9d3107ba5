"""The one update: any measurement, with the Kalman gain or with another."""

from typing import NamedTuple

import numpy as np

from ..geometry.rotation import Array
from ..measurements.measurement import Measurement
from ..state.state import State

NIS_LIMIT = 35.0
"""The normalised innovation squared of a pose exceeds this in one honest frame of 200,000."""


class Gain(NamedTuple):
    """The correction of the error state, and its derivative by the residual."""

    correction: Array
    matrix: Array


class Innovation:
    """A measurement, weighed against the state's covariance as it is now.

    Its residual is the measurement's, less what the state's expected error accounts for.
    """

    __slots__ = ("_inverse", "_on_pose", "columns", "cross", "jacobian", "noise", "residual")

    def __init__(self, state: State, measurement: Measurement) -> None:
        covariance = state.covariance
        self.residual, self.noise = measurement.residual, measurement.noise
        self.columns, self.jacobian = covariance.layout.joined(measurement.jacobian)
        self.cross = covariance.cross(self.columns, self.jacobian)
        self._inverse: Array | None = None
        self._on_pose: tuple[list[float], list[list[float]]] | None = None
        if state.lag is not None:
            expected = np.zeros(covariance.layout.size)
            expected[covariance.layout.moving] = state.lag
            self.residual = self.residual - self.jacobian.dot(expected[self.columns])

    def inverse(self) -> Array:
        """Return (H P H' + R)^-1."""
        if self._inverse is None:
            spread = self.cross[:, self.columns].dot(self.jacobian.T)
            spread += self.noise
            self._inverse = np.linalg.inv(spread)
        return self._inverse

    def on_pose(self) -> tuple[list[float], list[list[float]]]:
        """Return H' S^-1 r and H' S^-1 H, for a Jacobian that begins with the pose's columns."""
        if self._on_pose is None:
            by_pose = self.jacobian[:, :6]
            weighted = self.inverse().dot(by_pose)
            self._on_pose = self.residual.dot(weighted).tolist(), weighted.T.dot(by_pose).tolist()
        return self._on_pose

    def nis(self) -> float:
        """Return the normalised innovation squared."""
        return float(self.inverse().dot(self.residual).dot(self.residual))


def kalman_gain(innovation: Innovation) -> Gain:
    matrix = innovation.cross.T.dot(innovation.inverse())
    return Gain(matrix.dot(innovation.residual), matrix)


def update(state: State, innovation: Innovation, gain: Gain) -> None:
    """Correct the state. Its covariance follows the gain that is really applied."""
    state.covariance = state.covariance.updated(
        gain.matrix, innovation.columns, innovation.jacobian, innovation.cross, innovation.noise
    )
    state.correct(gain.correction)
