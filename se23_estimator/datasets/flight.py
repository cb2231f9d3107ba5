"""A recording, real or simulated."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry.pose import IDENTITY, Pose
from ..core.geometry.rotation import Array
from .trajectory import Trajectory

PAPER_GYRO_NOISE, PAPER_ACCEL_NOISE = 0.11, 0.1


@dataclass(frozen=True, eq=False)
class Flight:
    """IMU samples, and the truth of the base frame where there is any."""

    name: str
    stamps_ns: Array
    gyro: Array
    accel: Array
    truth: Trajectory | None = None
    true_biases: Array | None = None
    """Gyro, then accelerometer, one row for each row of the truth."""
    base_T_imu: Pose = IDENTITY
    base_T_camera: Pose | None = None


def with_paper_noise(flight: Flight, seed: int) -> Flight:
    """Add the white noise that the paper's experiment adds to every sample."""
    noise = np.random.default_rng([seed, 1]).standard_normal((len(flight.stamps_ns), 6))
    return replace(
        flight,
        gyro=flight.gyro + PAPER_GYRO_NOISE * noise[:, :3],
        accel=flight.accel + PAPER_ACCEL_NOISE * noise[:, 3:],
    )
