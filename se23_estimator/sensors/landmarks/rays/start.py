"""Giving the filter the tilt, the velocity and the biases that the rays have shown."""

import math
from typing import NamedTuple

import numpy as np

from ....core.ekf.blocks import ATTITUDE, BIASES, INERTIAL, VELOCITY
from ....core.ekf.covariance import Jacobian
from ....core.ekf.state import State
from ....core.fusion.context import Context
from ....core.fusion.model import Location, Model, Policy
from ....core.geometry import rotation as rot
from ....core.geometry.pose import Pose
from ....core.geometry.rotation import Array, Quat, Vec3

_KNOWN_SPEED, _KNOWN_SHARE = 0.4, 0.25
"""A velocity that is vaguer than so many m/s, and this share of itself, has no scale."""


class Start(NamedTuple):
    """The IMU in a level frame of any heading."""

    q_xyzw: Quat
    velocity: Vec3
    biases: Array
    covariance: Array
    """Laid out as `INERTIAL` is. Its rows of the position are zero."""


def speed_stddev(state: State) -> float:
    """Return that of the velocity in the body's axes, which the heading's error does not change."""
    jacobian: Jacobian = {ATTITUDE: rot.skew(state.navigation.velocity), VELOCITY: np.eye(3)}
    return math.sqrt(abs(state.covariance.through(jacobian).trace()))


def is_speed_known(state: State) -> bool:
    speed = math.hypot(*state.navigation.velocity)
    return speed_stddev(state) < max(_KNOWN_SPEED, _KNOWN_SHARE * speed)


class StartModel(Model[Start, None, None]):
    """The position and the heading stay as they were, with their errors."""

    name, policy = "start by rays", Policy()

    def locate(self, sample: Start, memory: None, context: Context) -> Location:
        base_T_imu, up = context.imu.base_T_imu, context.config.up
        up_in_base = rot.rotate(rot.multiply(base_T_imu.q_xyzw, rot.conjugate(sample.q_xyzw)), up)
        return Location(Pose(rot.aligning(up_in_base, up)) @ base_T_imu, on_map=False)

    def augment(
        self, state: State, sample: Start, memory: None, context: Context
    ) -> tuple[State, None]:
        if is_speed_known(state):
            return state, None
        up, state = context.config.up, state.unanchored()
        to_old = rot.multiply(state.navigation.q_xyzw, rot.conjugate(sample.q_xyzw))
        turn = rot.multiply(rot.aligning(rot.rotate(to_old, up), up), to_old)
        velocity = rot.rotate(turn, sample.velocity)
        kept, by_start = np.zeros((15, 15)), np.eye(15)
        kept[:3, :3], kept[3:6, 3:6] = np.outer(up, up), np.eye(3)
        kept[6:9, :3] = -rot.skew(velocity).dot(kept[:3, :3])
        by_start[:9, :9] = np.kron(np.eye(3), rot.to_matrix(turn))
        noise = by_start.dot(sample.covariance).dot(by_start.T)
        navigation = state.navigation._replace(
            q_xyzw=rot.normalised(rot.multiply(turn, sample.q_xyzw)), velocity=velocity
        )
        covariance = state.covariance.replaced(INERTIAL, {INERTIAL: kept}, noise)
        state = state._replace(navigation=navigation, covariance=covariance)
        return state.with_value(BIASES, sample.biases), None

    def observe(self, state: State, matched: None, context: Context) -> None:
        return None
