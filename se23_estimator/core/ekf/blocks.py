"""The names of the state's blocks.

An error is true minus estimated. The vehicle's is a twist (δθ, δp, δv) in map axes about its own
position, so nothing depends on how far away the map's origin is.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..geometry.rotation import Array


class Block(NamedTuple):
    """One thing that is estimated, or a set of like things. Each has `width` numbers of error."""

    name: str
    width: int


@dataclass(frozen=True, slots=True, eq=False)
class Members:
    """Some members of a block that is a set, by their indices in it."""

    block: Block
    indices: Array


Part = Block | tuple[Block, ...] | Members
"""Anything that names rows of the covariance."""

ATTITUDE = Block("attitude", 3)
POSITION = Block("position", 3)
VELOCITY = Block("velocity", 3)
GYRO_BIAS = Block("gyro bias", 3)
ACCEL_BIAS = Block("accelerometer bias", 3)
GRAVITY = Block("gravity along the map's x and y", 2)

MAPPED_POINTS = Block("mapped points", 3)
SLAM_POINTS = Block("SLAM points", 3)
"""Each shares the vehicle's δθ, as a further column of the group SE_K(3)."""

TAGS = Block("tags", 6)
"""Each has a twist (δp, δθ) of its own, in map axes about a fixed origin near it."""

FACING = Block("the turn by which a lone tag seems off, as cos - 1 and sin", 2)
FLOOR = Block("the floor's height", 1)
ANCHOR = Block("the pose at which a standstill began", 6)

POSE = (ATTITUDE, POSITION)
NAVIGATION = (*POSE, VELOCITY)
BIASES = (GYRO_BIAS, ACCEL_BIAS)
INERTIAL = (*NAVIGATION, *BIASES)
MOVING = (*INERTIAL, GRAVITY)
"""The blocks that every state begins with, and that the prediction involves."""
