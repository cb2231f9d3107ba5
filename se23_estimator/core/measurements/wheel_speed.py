"""The velocity of a point on the vehicle, as its wheels measure it."""

from dataclasses import dataclass

import numpy as np

from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Floats, Vec3
from ..state.blocks import ATTITUDE, GYRO_BIAS, VELOCITY, WHEELS
from ..state.covariance import Jacobian
from ..state.state import State
from .measurement import Measurement


@dataclass(frozen=True, slots=True, eq=False)
class WheelReading:
    """In the wheels' frame, at `mount` on the IMU. An axis not measured has variance inf."""

    stamp_ns: int
    mount: Pose
    velocity: Vec3
    turn_rate: float
    variances: Array

    @property
    def floor_normal(self) -> Array:
        return np.array(rot.rotate(self.mount.q_xyzw, (0.0, 0.0, 1.0)))


def wheel_speed(state: State, reading: WheelReading, gyro: Floats) -> Measurement:
    """Measure (1 + scale) (v + (0, yaw v_x - lever w_z, pitch v_x)), with v = W'(R'V + w x r).

    The two angles say how far the way of travel is from the frame's x axis. The lever is how far
    the frame is ahead of the point that does not slide sideways.
    """
    (q_xyzw, _, velocity), mount = state.navigation, reading.mount
    scale, yaw, pitch, lever = state.values[WHEELS]
    spin = np.array(rot.subtract(gyro, state.gyro_bias))
    back = rot.to_matrix(mount.q_xyzw).T
    from_map, by_spin = back.dot(rot.to_matrix(q_xyzw).T), -back.dot(rot.skew(mount.position))
    moving, turn_rate = from_map.dot(velocity) + by_spin.dot(spin), float(back[2].dot(spin))
    askew = np.array([[1.0, 0.0, 0.0], [yaw, 1.0, 0.0], [pitch, 0.0, 1.0]])
    true = askew.dot(moving) - (0.0, lever * turn_rate, 0.0)

    by_moving, by_model = (1.0 + scale) * askew, np.zeros((3, 4))
    by_velocity, by_bias = by_moving.dot(from_map), -by_moving.dot(by_spin)
    by_bias[1] += (1.0 + scale) * lever * back[2]
    forward, by_model[:, 0] = (1.0 + scale) * moving[0], true
    by_model[(1, 2, 1), (1, 2, 3)] = forward, forward, -(1.0 + scale) * turn_rate
    jacobian: Jacobian = {
        (ATTITUDE, VELOCITY, GYRO_BIAS, WHEELS): np.concatenate(
            [by_velocity.dot(rot.skew(velocity)), by_velocity, by_bias, by_model], axis=1
        )
    }
    residual = np.array(reading.velocity) - (1.0 + scale) * true
    return Measurement(residual, jacobian, np.diag(reading.variances))
