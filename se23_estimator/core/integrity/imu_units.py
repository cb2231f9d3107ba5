"""An IMU in the wrong units, or without gravity, by its own readings alone."""

import math
from collections.abc import Sequence

from ..config import Config
from ..ekf.prediction import Reading
from ..types import Diagnosis
from .finding import Finding, Passed

_FEWEST_SAMPLES, _FEWEST_FOR_A_FACTOR = 9, 25
_FASTEST_TURN = 20.0
"""Radians a second. No vehicle keeps this up, and a slow turn in degrees a second exceeds it."""

GROSS = 1.3
"""A sensor's factor beyond this, or its inverse, is no error of scale."""

_USUAL_FACTORS = (2.0, 4.0, 8.0, 1000.0, 9.80665, 180.0 / math.pi, 2.0 * math.pi, 1.0 / 0.3048)


def check_imu_units(means: Sequence[Reading], config: Config) -> Finding:
    """Take the mean readings of the last seconds, five a second. Most must show the fault."""
    if len(means) < _FEWEST_SAMPLES:
        return Passed.UNDECIDED
    if sum(math.hypot(*each[:3]) > _FASTEST_TURN for each in means) >= _FEWEST_SAMPLES:
        return gyro_units(f"reads over {_FASTEST_TURN:g} rad/s for seconds", math.pi / 180, config)
    sizes, gravity = sorted(math.hypot(*each[3:]) for each in means), config.gravity
    low, size, high = (sizes[len(sizes) * quarters // 4] for quarters in (1, 2, 3))
    gross = GROSS if len(means) >= _FEWEST_FOR_A_FACTOR else 2.0 * GROSS
    if not gravity or (low < gross * gravity and gross * high > gravity):
        return Passed.YES
    reads = f"the accelerometer reads {size:.3g} where gravity is {gravity:g}"
    steady = math.hypot(*(sum(each[axis] for each in means) for axis in (3, 4, 5))) / len(means)
    factor = usual_factor(gravity / (size + 1e-12))
    if size < gravity and not (steady > 0.6 * size and high < 1.25 * low and size > 0.08 * gravity):
        return Diagnosis(
            "gravity_removed",
            f"{reads}; gravity seems to be removed: publish the raw acceleration (REP-145)",
        )
    hint = "it seems to be in g: " if factor == 9.80665 else "check its units and its range: "
    scale = factor * config.imu.accel_scale
    return Diagnosis("accel_units", f"{reads}; {hint}set imu.accel_scale to {scale:.6g}")


def gyro_units(symptom: str, factor: float, config: Config) -> Diagnosis:
    """Return the diagnosis of a gyro whose reading times `factor` is the true rate."""
    factor = usual_factor(factor)
    hint = "it seems to be in deg/s" if factor == math.pi / 180 else "check its units and its range"
    scale = factor * config.imu.gyro_scale
    return Diagnosis("gyro_units", f"the gyro {symptom}; {hint}: set imu.gyro_scale to {scale:.6g}")


def usual_factor(factor: float, tolerance: float = 0.08) -> float:
    """Return the factor between two usual units or ranges, where the measured one is near it."""
    usual = (*_USUAL_FACTORS, math.pi / 180, *(1.0 / each for each in _USUAL_FACTORS))
    near = (each for each in usual if abs(abs(factor) / each - 1.0) < tolerance)
    return math.copysign(next(near, float(f"{factor:.3g}")), factor)
