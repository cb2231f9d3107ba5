"""Points of known landmarks, one by one: for frames that fix the pose poorly or not at all."""

import numpy as np

from ..fitting.pose_fit import Matches, linearise
from ..geometry.pose import Pose
from ..state.blocks import POSE
from .measurement import Measurement


def mapped_points(map_T_imu: Pose, imu_T_sensor: Pose, matches: Matches) -> Measurement:
    """Measure y = R'(p - P) for each point, whitened and reduced to at most six rows by QR."""
    sensor_q = (map_T_imu @ imu_T_sensor).q_xyzw
    system = linearise(matches, sensor_q, map_T_imu.position, imu_T_sensor.inverse().position)
    reduced = np.asarray(np.linalg.qr(system, mode="r"))[:6]
    return Measurement(reduced[:, 6], {POSE: reduced[:, :6]}, np.eye(len(reduced)))
