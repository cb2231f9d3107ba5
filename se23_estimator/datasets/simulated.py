"""A simulated flight, so that the demo and the tests need no download."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.geometry.rotation import Array
from .flight import Flight
from .trajectory import Trajectory

START_NS = 1_700_000_000_000_000_000

_GYRO_BIAS, _ACCEL_BIAS = (0.01, -0.02, 0.03), (0.05, -0.08, 0.1)
_GYRO_NOISE_DENSITY, _ACCEL_NOISE_DENSITY = 1.5e-3, 3e-2

# Centre, amplitude, angular frequency and phase of x, y, z and of yaw, pitch, roll.
PATH = np.array([[1.0, 2.0, 1.5], [2.5, 1.8, 0.6], [0.5, 1.0, 0.7], [0.0, 0.4, 1.0]])
ANGLES = np.array([[1.0, 0.0, 0.0], [1.8, 0.25, 0.3], [0.35, 1.1, 1.3], [0.0, 0.5, 1.0]])


def _wave(shape: Array, seconds: Array, derivative: int = 0) -> Array:
    centre, amplitude, frequency, phase = shape
    angle = frequency * seconds[:, None] + phase + derivative * np.pi / 2.0
    return (derivative == 0) * centre + amplitude * frequency**derivative * np.sin(angle)


def simulated_flight(
    duration: float = 30.0,
    rate: float = 200.0,
    seed: int = 0,
    imperfection: float = 1.0,
    start_s: float = 0.0,
    path: Array = PATH,
    angles: Array = ANGLES,
) -> Flight:
    """Fly a figure of eight, or other waves. `imperfection` scales the IMU's noise and biases."""
    offsets_ns = np.round(np.arange(round(duration * rate)) * 1e9 / rate).astype(np.int64)
    offsets_ns += round(start_s * 1e9)
    seconds = offsets_ns * 1e-9
    attitude, before, after = (
        Rotation.from_euler("ZYX", _wave(angles, seconds + dt)) for dt in (0.0, -1e-4, 1e-4)
    )
    gyro = (before.inv() * after).as_rotvec() / 2e-4
    accel = attitude.inv().apply(_wave(path, seconds, 2) + np.array([0.0, 0.0, 9.81]))
    noise = np.random.default_rng([seed, 0]).standard_normal((2, len(seconds), 3)) * np.sqrt(rate)
    stamps_ns = START_NS + offsets_ns
    return Flight(
        "simulated flight",
        stamps_ns,
        gyro + imperfection * (_GYRO_NOISE_DENSITY * noise[0] + _GYRO_BIAS),
        accel + imperfection * (_ACCEL_NOISE_DENSITY * noise[1] + _ACCEL_BIAS),
        Trajectory(stamps_ns, _wave(path, seconds), attitude.as_quat(), _wave(path, seconds, 1)),
        imperfection * np.tile(_GYRO_BIAS + _ACCEL_BIAS, (len(seconds), 1)),
    )
