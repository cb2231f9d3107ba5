"""GTSAM's NavStateImuEKF, driven from Python as well as we know how.

It gets the true start and the true biases, the mean of the two samples that bound each step, each
point's covariance, and one vectorised update a frame. This file imports nothing of the package,
so that `peer_script.py` pays only for what a GTSAM user would.
"""

from typing import Any

import gtsam
import numpy as np

Array = Any


class Peer:
    def __init__(
        self, q_xyzw: Array, position: Array, velocity: Array, gyro_noise: float, accel_noise: float
    ) -> None:
        params = gtsam.PreintegrationParams.MakeSharedU(9.81)
        params.setGyroscopeCovariance(gyro_noise**2 * np.eye(3))
        params.setAccelerometerCovariance(accel_noise**2 * np.eye(3))
        params.setIntegrationCovariance(1e-12 * np.eye(3))
        x, y, z, w = q_xyzw
        start = gtsam.NavState(gtsam.Rot3.Quaternion(w, x, y, z), position, velocity)
        self.filter = gtsam.NavStateImuEKF(start, 1e-4 * np.eye(9), params)

    def update(self, points: Array, landmarks: Array, noise: Array) -> None:
        """Take points in the IMU's frame, and the (3n, 3n) covariance of them all."""
        state = self.filter.state()
        expected = (landmarks - state.position()) @ state.attitude().matrix()
        jacobian = (expected @ _SKEW + _SHIFT).reshape(-1, 9)
        self.filter.updateWithVector(expected.ravel(), jacobian, points.ravel(), noise)

    def row(self) -> list[float]:
        """Return position, quaternion (x, y, z, w) and velocity."""
        state = self.filter.state()
        q = state.attitude().toQuaternion()
        return [*state.position().tolist(), q.x(), q.y(), q.z(), q.w(), *state.velocity().tolist()]


def block_diagonal(blocks: Array) -> Array:
    index = np.arange(len(blocks))
    matrix = np.zeros((len(blocks), 3, len(blocks), 3))
    matrix[index, :, index] = blocks
    return matrix.reshape(3 * len(blocks), -1)


# A point's rows of the Jacobian are [[y]x, -I, 0], in NavState's own tangent space.
_SKEW = np.zeros((3, 3, 9))
_SKEW[:, :, :3] = [np.cross(np.eye(3), axis) for axis in np.eye(3)]
_SKEW = _SKEW.reshape(3, 27)
_SHIFT = np.hstack([np.zeros((3, 3)), -np.eye(3), np.zeros((3, 3))]).ravel()
