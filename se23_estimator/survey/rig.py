"""The cameras' calibration, as an adjustment has found it."""

import math
from dataclasses import replace

import numpy as np

from ..core.calibration.averaging import OBSERVED
from ..core.calibration.extrinsics import EXTRINSICS_TOLERANCE, OFFSET_TOLERANCE, deviation_of
from ..core.calibration.imu_scale import SCALE_TOLERANCE
from ..core.calibration.quantities import imu_quantities
from ..core.channels.calibration import not_observed
from ..core.config import Config
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.types import Calibration, Quantity, SensorCalibration
from ..sensors.landmarks.tags.optics import OPTICS_TOLERANCE, nominal_optics, optics_quantities
from .adjustment import OPTICS, SCALES, Adjustment, columns_of
from .recording import Declared, Recording
from .solution import Fitted, Solution

_SIGNIFICANT_SIGMAS = 4.0
_IMU_SCALE = 0.01
"""How far off a real IMU puts the scene's scale, beyond what the adjustment expects."""

_DILUTION = 0.15
"""The IMU's noise passes for motion that the pictures lack, which makes the scene come out small:
by about this, times the scale's variance, for each state. That is a sixth on a gentle, shaky drive.
"""

_LEVEL = math.radians(0.5)


def calibration_of(
    recording: Recording,
    solution: Solution,
    adjustment: Adjustment,
    errors: Array,
    noise_scales: tuple[float, float],
    size: Quantity,
    config: Config,
    lean: float,
) -> Calibration:
    """Return the adjusted rig as a `Calibration`.

    `errors` are draws of the rig's, and `lean` is the deviation of the map's vertical.
    """
    sensors = {}
    for index, (declared, fitted) in enumerate(
        zip(recording.cameras, solution.cameras, strict=True)
    ):
        own = errors[:, columns_of(index)], adjustment.prior[columns_of(index)]
        sensor = _sensor(declared, fitted, *own, recording.base_T_imu, config)
        noise_scales_of_tags = {"tags": adjustment.noise / recording.noise}
        sensors[declared.sensor] = replace(
            sensor, noise_scales=noise_scales_of_tags, stamp_jitter=adjustment.jitter
        )
    tolerance = np.tile(SCALE_TOLERANCE, 2)
    posterior_stddevs, differ = _judged(
        solution.scales, errors[:, SCALES], tolerance, adjustment.prior[SCALES]
    )
    verdicts = differ[:9].any(), differ[9:].any()
    scales = imu_quantities(solution.scales, posterior_stddevs, verdicts, config.calibration)
    tilt = 0.0, math.degrees(lean), lean < _LEVEL, False
    up, scales = (0.0, 0.0, 1.0), {**scales, "tag_scale": size}
    return Calibration(sensors, up, *tilt, [], *noise_scales, scales=scales)


def _sensor(
    declared: Declared,
    fitted: Fitted,
    errors: Array,
    prior: Array,
    base_T_imu: Pose,
    config: Config,
) -> SensorCalibration:
    pose, given = base_T_imu @ fitted.imu_T_camera, base_T_imu @ declared.imu_T_camera
    turn, first = np.kron(np.eye(2), rot.to_matrix(pose.q_xyzw)), prior[:7]
    variances = np.mean(np.hstack([errors[:, :6] @ turn.T, errors[:, 6:7]]) ** 2, axis=0)
    stddevs = np.minimum(
        np.sqrt(variances + np.append(EXTRINSICS_TOLERANCE, OFFSET_TOLERANCE)), first
    )
    gaps = np.append(turn @ deviation_of(pose, given), fitted.time_offset)
    far = np.abs(gaps) > _SIGNIFICANT_SIGMAS * stddevs + 1e-6
    deviations = fitted.optics - nominal_optics(declared.sensor, config.calibration)
    posterior_stddevs, differ = _judged(
        deviations, errors[:, OPTICS], OPTICS_TOLERANCE, prior[OPTICS]
    )
    verdicts = differ[:4].any(), differ[4], False
    a, b, c, x, y, z, t = stddevs.tolist()
    return SensorCalibration(
        time_offset=declared.time_offset + fitted.time_offset,
        time_offset_stddev=t,
        base_T_sensor=pose,
        rotation_stddev=(a, b, c),
        position_stddev=(x, y, z),
        declared_time_offset=declared.time_offset,
        declared_base_T_sensor=given,
        is_fixed=True,
        not_observed=not_observed(stddevs, first),
        differs=("mount",) * bool(far[:6].any()) + ("time offset",) * bool(far[6]),
        noise_scales={},
        optics=optics_quantities(
            declared.sensor, deviations, posterior_stddevs, verdicts, config.calibration
        )[0],
    )


def size_of(factor: float, errors: Array, states: int, config: Config) -> Quantity:
    """Return the tags' size over the given one, from its estimate and draws of its error."""
    declared, first = config.calibration.tag_scale, config.calibration.tag_size_stddev
    variance = float(np.mean(errors**2))
    shrinkage = _DILUTION * states * variance / factor
    stddev = math.sqrt(variance + shrinkage**2 + _IMU_SCALE**2) if first else 0.0
    differs = abs(factor - declared) > _SIGNIFICANT_SIGMAS * stddev > 0.0
    return Quantity((factor,), (stddev,), (declared,), stddev < OBSERVED * first, differs)


def _judged(
    deviations: Array, errors: Array, tolerance: Array, first: Array
) -> tuple[Array, Array]:
    """Return each number's standard deviation, and whether it differs from its nominal value."""
    stddevs = np.minimum(np.sqrt(np.mean(errors**2, axis=0) + tolerance), first)
    return stddevs, np.abs(deviations) > _SIGNIFICANT_SIGMAS * stddevs + 1e-6
