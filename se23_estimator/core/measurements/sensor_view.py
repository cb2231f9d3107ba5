"""A sensor's pose on the IMU as now estimated, and how its calibration enters any measurement."""

import math
from dataclasses import dataclass
from operator import sub

import numpy as np

from ..fitting.frame import Frame
from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, MATRIX, SCALAR, BlockMatrix
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Floats
from ..state.blocks import (
    ATTITUDE,
    GYRO_BIAS,
    MOVING,
    POSE,
    POSITION,
    VELOCITY,
    Block,
    sensor_blocks,
)
from ..state.covariance import Jacobian, layout_of
from ..state.state import State
from .measurement import Measurement

_MOUNT, _OFFSET = sensor_blocks("")
_AT = layout_of((*MOVING, _MOUNT, _OFFSET))
_TURN, _MOVE = _AT[ATTITUDE], _AT[POSITION]
_MOUNT_TURN, _MOUNT_MOVE = (slice(i, i + 3) for i in _AT.rows(_MOUNT)[::3])
_COLUMN = np.eye(3)[:, :, None]
_EQUIVALENT = BlockMatrix(
    np.eye(6, _AT.size),
    [(_TURN, _MOUNT_TURN, MATRIX), (_MOVE, _MOUNT_MOVE, MATRIX)],
    [(_MOVE, _MOUNT_TURN, MATRIX.transpose(0, 2, 1))],
    [(_TURN, _AT[_OFFSET], _COLUMN)],
    [(_MOVE, _AT[_OFFSET], _COLUMN)],
    [(_MOVE, _AT[VELOCITY], SCALAR)],
    [(_MOVE, _TURN, CROSS)],
    [(_TURN, _AT[GYRO_BIAS], -MATRIX)],
)
_BY_CALIBRATION = BlockMatrix(
    np.zeros((6, 7)),
    [(_TURN, _TURN, MATRIX), (_MOVE, _MOVE, MATRIX)],
    [(_MOVE, _TURN, MATRIX.transpose(0, 2, 1))],
    [(_MOVE, slice(6, 7), _COLUMN)],
    [(_TURN, slice(6, 7), _COLUMN)],
)


@dataclass(slots=True, eq=False)
class SensorView:
    """`mount` is the sensor's pose when it measured, on the IMU at the state's stamp.

    A frame depends on the sensor's pose alone. So an error of the calibration looks like some
    error of the IMU's pose, and `equivalent` gives that, over the blocks `parts`.
    """

    mount: Pose
    parts: tuple[Block, ...] = POSE
    equivalent: Array | None = None

    @property
    def turn_rate(self) -> float:
        return 0.0 if self.equivalent is None else math.hypot(*self.equivalent[:3, -1].tolist())

    def jacobian(self, by_pose: Jacobian) -> Jacobian:
        """Take a Jacobian that holds the calibration for exact, and add the calibration's part."""
        if self.equivalent is None:
            return by_pose
        whole: Jacobian = {self.parts: by_pose[POSE].dot(self.equivalent)}
        return whole if len(by_pose) == 1 else {**whole, **_without_pose(by_pose)}

    def of(self, measurement: Measurement) -> Measurement:
        measurement.jacobian = self.jacobian(measurement.jacobian)
        return measurement

    def by_turn(self) -> Jacobian:
        return self.jacobian({POSE: np.eye(3, 6)})

    def by_calibration(self) -> Jacobian:
        if self.equivalent is None:
            return {}
        return {self.parts[-2:]: self.equivalent[:, _AT[_MOUNT, _OFFSET]]}


def sensor_view(state: State, frame: Frame, gyro: Floats) -> SensorView:
    """What the frame's stamp does not hold of the time offset is crossed at a steady speed."""
    blocks = sensor_blocks(frame.sensor)
    mount = frame.mount @ state.values[blocks[0]].correction
    left = state.values[blocks[1]].seconds - frame.placement.shift
    (q_xyzw, _, velocity), spin = state.navigation, rot.subtract(gyro, state.gyro_bias)
    travel = rot.scaled(velocity, left)
    turn = rot.exp(rot.scaled(spin, left))
    mount = Pose(turn, rot.rotate(rot.conjugate(q_xyzw), travel)) @ mount

    rate = rot.rotate(q_xyzw, spin)
    equivalent = _EQUIVALENT((
        *_by_mount(q_xyzw, mount),
        *rate, *rot.add(velocity, rot.cross(travel, rate)), left, *travel,
        *[left * entry for entry in rot.matrix_entries(q_xyzw)],
    ))  # fmt: skip
    return SensorView(mount, MOVING + blocks, equivalent)


def by_calibration_at(navigation: ExtendedPose, mount: Pose, spin: Floats) -> tuple[float, ...]:
    """Return the numbers that the pose's Jacobian by the calibration is made of."""
    q_xyzw, _, velocity = navigation
    return (*_by_mount(q_xyzw, mount), *velocity, *rot.rotate(q_xyzw, spin))


def shear_of_correction(old: Floats, new: Floats) -> Array:
    """Return by how much a correction has changed that Jacobian, negated.

    The mount shows only as the vehicle turns, and the time offset only as its velocity or its rate
    of turn changes. A correction does all three on paper. Adding this times the calibration's error
    to the pose's keeps the filter from taking its own corrections for motion.
    """
    return _BY_CALIBRATION(tuple(map(sub, old, new)))


def _by_mount(q_xyzw: Floats, mount: Pose) -> tuple[float, ...]:
    r, arm = (
        rot.matrix_entries(rot.multiply(q_xyzw, mount.q_xyzw)),
        rot.rotate(q_xyzw, mount.position),
    )
    return r + rot.cross(arm, r[0::3]) + rot.cross(arm, r[1::3]) + rot.cross(arm, r[2::3])


def _without_pose(jacobian: Jacobian) -> Jacobian:
    return {part: matrix for part, matrix in jacobian.items() if part is not POSE}
