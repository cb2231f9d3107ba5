"""The names of the state's blocks.

The attitude's error is in map axes, R = exp([e]x) R_est. The others are plain differences, true
minus estimated, so that nothing depends on how far away the map's origin is.
"""

from dataclasses import dataclass
from functools import lru_cache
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
WHEELS = Block("wheels", 4)
PLACED = Block("placed landmarks", 3)
REFINED = Block("mapped points", 3)
TAGS = Block("tags", 6)
EDGE_BIAS = Block("bias of the tags' edges", 1)

POSE = (ATTITUDE, POSITION)
NAVIGATION = (*POSE, VELOCITY)
BIASES = (GYRO_BIAS, ACCEL_BIAS)
INERTIAL = (*NAVIGATION, *BIASES)
MOVING = (*INERTIAL, GRAVITY)
"""The blocks that every state has, and that the prediction involves."""


@lru_cache(maxsize=64)
def sensor_blocks(sensor: str) -> tuple[Block, Block]:
    """Return the blocks of a sensor's mount and of its time offset."""
    return Block(f"mount of {sensor}", 6), Block(f"time offset of {sensor}", 1)
