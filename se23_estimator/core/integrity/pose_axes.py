"""Poses whose world has y up, or is NED. Their body's axes often follow the same convention."""

import math

import numpy as np

from ..calibration.extrinsics import Nominal
from ..config import Config
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Vec3
from ..wording import called, static_transform
from .motion import Motion

_LEANING, _SQUARE = math.radians(45.0), math.radians(10.0)
"""A world that leans by the first has other axes. One within the second of an axis has that up."""

_BODIES = [Pose(rot.exp((angle, 0.0, 0.0))) for angle in (math.pi, 0.5 * math.pi, -0.5 * math.pi)]
_ENU_FROM_NED = (math.sqrt(0.5), math.sqrt(0.5), 0.0, 0.0)


def is_upright(motion: Motion, body: Array, up: Vec3) -> bool:
    return rot.angle_of(motion.vertical(body).tolist(), up) < _LEANING


def other_bodies(motion: Motion, imu_T_sensor: Pose, up: Vec3) -> list[Array]:
    """Return the turns of the IMU's readings for usual body axes, under which the world leans."""
    turns = (imu_T_sensor @ each @ imu_T_sensor.inverse() for each in _BODIES)
    matrices = (rot.to_matrix(each.q_xyzw) for each in turns)
    return [each for each in matrices if not is_upright(motion, each, up)]


def pose_axes(
    vertical: Array, body: Array, nominal: Nominal, base_T_imu: Pose, config: Config
) -> str:
    """Return the message. The cure gives the map a new name, so that the poses' frame may stay."""
    axis = int(np.abs(vertical).argmax())
    square = np.eye(3)[axis] * np.sign(vertical[axis])
    is_square = rot.angle_of(vertical.tolist(), square.tolist()) < _SQUARE
    own_up = (square if is_square else vertical).tolist()
    turn, which = rot.aligning(own_up, config.up), f"{'-' * (own_up[axis] < 0.0)}{'xyz'[axis]} up"
    if is_square and np.dot(own_up, config.up) < -0.5:
        turn, which = _ENU_FROM_NED, "z the other way up, as NED has against ENU"
    old, new = config.map_frame, f"{config.map_frame}_level"
    cure = f"set map_frame to {new}, and publish: {static_transform(Pose(turn), new, old)}"
    if not np.allclose(body, np.eye(3)):
        mount = nominal.imu_T_sensor
        turned = Pose(rot.from_matrix(body.T)) @ mount
        pose = base_T_imu @ Pose(turned.q_xyzw, mount.position)
        frames = config.base_frame, nominal.frame, nominal.frame_parameter
        cure += f" and, for their body's axes, {static_transform(pose, *frames)}"
    return (
        f"the poses of {called(nominal.frame, nominal.source)} are in a world with {which}; {cure}"
    )
