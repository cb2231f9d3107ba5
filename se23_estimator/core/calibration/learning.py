"""What the filter keeps about its calibration besides the state's blocks."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..config import Config
from ..geometry import rotation as rot
from ..geometry.pose import IDENTITY, Pose
from ..geometry.rotation import Array
from ..state.blocks import GRAVITY, Block, sensor_blocks
from ..state.state import State
from .beliefs import Belief
from .excitation import Excitation
from .jitter import Drag, GyroFloor
from .noise import FeatureNoise, ImuNoise

_NONE: Mapping[Any, Any] = MappingProxyType({})


class Declared(NamedTuple):
    """What a sensor's last frame was declared with, and since when its mount has been that."""

    mount: Pose
    time_offset: float
    since_ns: int
    changes: int = 0

    @property
    def is_fixed(self) -> bool:
        """Tell a mount that is bolted on, and at most was corrected, from a gimbal."""
        return self.changes < 5


class Learning(NamedTuple):
    sensors: Mapping[str, Declared] = _NONE
    beliefs: Mapping[Block, Belief] = _NONE
    feature_noise: Mapping[tuple[str, str], FeatureNoise] = _NONE
    """By the sensor, and by what it measured: points, tags or tracks."""
    imu_noise: ImuNoise = ImuNoise()
    excitation: Excitation = Excitation()
    gates: Mapping[tuple[Block, ...], Array] = _NONE
    """What may be learnt of each sensor, in its own axes, where that is not all."""
    gyro_floor: GyroFloor = GyroFloor()
    drags: Mapping[tuple[Block, ...], Drag] = _NONE
    reviewed_ns: int = 0
    allowed_for: tuple[float, float] = (2.0, 2.0)
    """The largest growth of the gyro's and the accelerometer's variance allowed for so far."""


def error_if_declared(state: State, block: Block, config: Config) -> tuple[float, ...]:
    if block != GRAVITY:
        return state.values[block].error_if_declared()
    return rot.add(rot.scaled(state.gravity, -1.0), config.up, -config.gravity)[:2]


def gates_for(learning: Learning, excitation: Excitation) -> dict[tuple[Block, ...], Array]:
    gates: dict[tuple[Block, ...], Array] = {}
    for name, declared in learning.sensors.items():
        blocks = sensor_blocks(name)
        gate = gate_for(excitation, declared.mount, learning.drags.get(blocks, Drag()))
        if gate is not None:
            gates[blocks] = gate
    return gates


def gate_for(excitation: Excitation, mount: Pose, drag: Drag) -> Array | None:
    """Return what projects a correction of a sensor's blocks, or None to leave it whole."""
    gate, opening = excitation.gate, drag.opening()
    if gate is not None and mount is not IDENTITY:
        turn = np.eye(7)
        turn[:3, :3] = turn[3:6, 3:6] = rot.to_matrix(mount.q_xyzw)
        gate = turn.T.dot(gate).dot(turn)
    if opening is None:
        return gate
    return np.diag(opening) if gate is None else opening[:, None] * gate
