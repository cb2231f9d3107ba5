"""Attitude, position and velocity from an IMU and landmarks.

The names in `__all__` are the public library. Everything in the subpackages is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.channels.sensor import Sensor, Unknown
    from .core.config import Config
    from .core.errors import InputError
    from .core.geometry.pose import Pose
    from .core.types import Calibration, Estimate, FeatureFrame, ImuSample, Status
    from .estimator import Estimator
    from .files.maps import load_map
    from .files.parameter_files import load_config
    from .legacy import PoseSample, WheelSample

__version__ = "0.1.0"
__all__ = [
    "Calibration",
    "Config",
    "Estimate",
    "Estimator",
    "FeatureFrame",
    "ImuSample",
    "InputError",
    "Pose",
    "PoseSample",
    "Sensor",
    "Status",
    "Unknown",
    "WheelSample",
    "load_config",
    "load_map",
]

_HOMES = {
    "Calibration": "core.types",
    "Config": "core.config",
    "Estimate": "core.types",
    "Estimator": "estimator",
    "FeatureFrame": "core.types",
    "ImuSample": "core.types",
    "InputError": "core.errors",
    "Pose": "core.geometry.pose",
    "PoseSample": "legacy",
    "Sensor": "core.channels.sensor",
    "Status": "core.types",
    "Unknown": "core.channels.sensor",
    "WheelSample": "legacy",
    "load_config": "files.parameter_files",
    "load_map": "files.maps",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line can set NumPy's thread count before its import.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
