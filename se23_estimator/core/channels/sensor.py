"""What the author of a sensor writes against."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..calibration.extrinsics import CALIBRATED
from ..geometry.rotation import Array


@dataclass(frozen=True)
class Unknown:
    """`size` numbers that are estimated with the pose. They start at 0, known to `stddev`.

    `walk` is their random walk, in their own unit per root second.
    """

    stddev: float
    size: int = 1
    walk: float = 0.0


@dataclass(frozen=True, slots=True, eq=False)
class SensorState:
    """The sensor's frame at the time of a message."""

    position: Array
    rotation: Array
    """Takes the sensor's axes to the map's."""
    velocity: Array
    """In the map's axes."""
    angular_velocity: Array
    """In its own axes."""
    unknowns: Mapping[str, Array]
    message: Any


class Sensor:
    """Subclass it with `message_type`, `read` and `predict`. docs/own-sensor.md has the rest."""

    message_type: str | Sequence[str] = ()
    """Such as "sensor_msgs/msg/Range", or several."""
    unknowns: ClassVar[Mapping[str, Unknown]] = {}
    provides: Collection[str] | None = None
    """Some of position, height, heading and velocity. None leaves it to `predict` to show."""
    calibrates: Collection[str] = CALIBRATED
    relocalises = False
    """Whether its values may rightly jump, as a localiser's do when it closes a loop."""

    def read(self, message: Any) -> tuple[Any, Any] | None:
        """Return the value and its covariance, or None to skip the message."""
        raise NotImplementedError

    def predict(self, at: SensorState) -> Any:
        """Return the value that `read` would give with no noise."""
        raise NotImplementedError

    def residual(self, value: Array, predicted: Array) -> Array:
        """Return the first less the second. Override it for angles, which wrap."""
        return np.subtract(value, predicted)

    def jacobian(self, at: SensorState) -> Mapping[str, Any] | None:
        """Return the derivatives of `predict` by name, or None to have them taken numerically.

        The names are "position", "rotation" (a small turn about the map's axes), "velocity",
        "angular_velocity" and those of the unknowns. One that is left out is zero.
        """
        return None
