"""The camera's calibration, as an adjustment has found it."""

import math

import numpy as np

from ..core.calibration.extrinsics import EXTRINSICS_TOLERANCE, OFFSET_TOLERANCE, deviation_of
from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Array
from ..core.report.calibration_report import not_observed
from ..core.types import Calibration, SensorCalibration
from .adjustment import Adjustment, Solution
from .recording import Recording

_SIGNIFICANT = 4.0
_LEVEL = math.radians(0.5)


def calibration_of(
    recording: Recording,
    solution: Solution,
    adjustment: Adjustment,
    errors: Array,
    lean: float,
    noise_scales: tuple[float, float],
) -> Calibration:
    """`errors` are draws of the rig's, and `lean` is the deviation of the map's vertical."""
    pose, given = (
        recording.base_T_imu @ m for m in (solution.imu_T_camera, recording.imu_T_camera)
    )
    turn, first = np.kron(np.eye(2), rot.to_matrix(pose.q_xyzw)), adjustment.rig_stddevs[:7]
    variances = np.mean(np.hstack([errors[:, :6] @ turn.T, errors[:, 6:7]]) ** 2, axis=0)
    stddevs = np.minimum(
        np.sqrt(variances + np.append(EXTRINSICS_TOLERANCE, OFFSET_TOLERANCE)), first
    )
    gaps = np.append(turn @ deviation_of(pose, given), solution.time_offset)
    far = np.abs(gaps) > _SIGNIFICANT * stddevs + 1e-6
    a, b, c, x, y, z, t = stddevs.tolist()
    sensor = SensorCalibration(
        time_offset=recording.time_offset + solution.time_offset,
        time_offset_stddev=t,
        base_T_sensor=pose,
        rotation_stddev=(a, b, c),
        position_stddev=(x, y, z),
        declared_time_offset=recording.time_offset,
        declared_base_T_sensor=given,
        is_fixed=True,
        not_observed=not_observed(stddevs, first),
        differs=("mount",) * bool(far[:6].any()) + ("time offset",) * bool(far[6]),
        noise_scales={"tags": adjustment.noise / recording.noise},
    )
    tilt = 0.0, math.degrees(lean), lean < _LEVEL, False
    return Calibration({recording.sensor: sensor}, (0.0, 0.0, 1.0), *tilt, [], *noise_scales)
