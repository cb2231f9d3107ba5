"""The blocks of the state, and what each knows of its own behaviour.

An error is true minus estimated. The vehicle's is a twist (δθ, δp, δv) in map axes about its own
position, so nothing depends on how far away the map's origin is.
"""

from collections.abc import Callable, Set
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ..geometry.rotation import Array, Floats, skew

if TYPE_CHECKING:
    from ..config import Config
    from .state import State


@dataclass(frozen=True, eq=False)
class Block:
    """One thing that is estimated, or a set of like things. Each has `width` numbers of error.

    A block equals only itself, so a function that makes one for a name must cache it. The methods
    are those of a plain vector. A subclass overrides them.
    """

    name: str
    width: int
    is_local: bool = False
    """Whether it is marginalised when the vehicle's pose is reset."""
    is_anchored: bool = False
    """Whether it was placed from the vehicle's pose, and so goes when that is moved or turned."""
    needs_position: bool = False
    """Whether dead reckoning may freeze it, until a model measures where the vehicle goes."""
    needs_motion: bool = False
    """Whether only changing IMU readings make it observable, as they do a time offset."""
    is_ambiguous: bool = False
    """Whether the data allow poses that are far apart, for as long as it is in the state."""
    absorbs_offset_of: str | None = None
    """The sensor whose wrong time offset would have bent it; "*" for any."""
    declared: Callable[["State", "Config"], Floats] | None = None
    """For calibration that outlasts a restart: gives the values from which it is a deviation."""

    def retracted(self, value: Array, error: Array, along_arc: Array | None) -> Array:
        """Return the value with an error added. `along_arc` is the left Jacobian of a large δθ."""
        return value + error

    def recentring(self, before: "State", after: "State") -> list["Shear"]:
        """Return what re-expresses its error about a corrected estimate."""
        return []

    def resolved(self, state: "State") -> "State":
        """Return the state without this ambiguous block, whose variance goes into the pose."""
        return state

    def given_way(self, state: "State", measured: Set[str]) -> "State":
        """Return the state without this stand-in, if a sample measures what it stands in for."""
        return state

    def hides_map_tilt(self, state: "State") -> bool:
        """Tell whether its own error cannot be told from the map's tilt."""
        return False


@dataclass(frozen=True, slots=True, eq=False)
class Members:
    """Some members of a block that is a set, by their indices in it."""

    block: Block
    indices: Array


Part = Block | tuple[Block, ...] | Members
"""Anything that names rows of the covariance."""


class Shear(NamedTuple):
    """A change of coordinates: the error of `part` gains `jacobian` times the error of `by`."""

    part: Part
    by: Part
    jacobian: Array


class Columns(Block):
    """Positions that share the vehicle's δθ, as further columns of the group SE_K(3)."""

    def retracted(self, value: Array, error: Array, along_arc: Array | None) -> Array:
        return value + (error if along_arc is None else error.reshape(-1, 3).dot(along_arc).ravel())

    def recentring(self, before: "State", after: "State") -> list[Shear]:
        steps = (before.value(self) - after.value(self)).reshape(-1, 3)
        return [Shear(self, ATTITUDE, skew(steps).reshape(-1, 3))]


ATTITUDE = Block("attitude", 3)
POSITION = Block("position", 3)
VELOCITY = Block("velocity", 3)
GYRO_BIAS = Block("gyro bias", 3, needs_position=True)
ACCEL_BIAS = Block("accelerometer bias", 3)
GRAVITY = Block("gravity along the map's x and y", 2)

POSE = (ATTITUDE, POSITION)
NAVIGATION = (*POSE, VELOCITY)
BIASES = (GYRO_BIAS, ACCEL_BIAS)
INERTIAL = (*NAVIGATION, *BIASES)
IMU_STATE = (*INERTIAL, GRAVITY)
"""The blocks that every state begins with, and that the prediction involves."""
