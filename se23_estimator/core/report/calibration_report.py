"""What has been learnt of the IMU and of the map's tilt. Each sensor adds its own part."""

import math
from collections.abc import Iterable

from ..calibration.averaging import OBSERVED, refuted
from ..calibration.imu_scale import GYRO_SCALE, IMU_SCALES
from ..calibration.quantities import imu_quantities
from ..channels.calibration import Learnt
from ..channels.driver import Driver
from ..config import Config
from ..ekf.blocks import GRAVITY
from ..fusion.snapshot import Snapshot
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Vec3
from ..types import Calibration


def calibration_of(
    now: Snapshot | None, base_T_imu: Pose, drivers: Iterable[Driver], config: Config
) -> Calibration:
    up, first = config.up, math.degrees(config.calibration.map_tilt_stddev)
    if now is None:
        return Calibration({}, up, _tilt(up), first, False, False, [], 1.0, 1.0)
    state, stddev, scales = now.state, first, {}
    learnt = Learnt(now, refuted(state), base_T_imu, config)
    if GRAVITY in state.priors:
        up = rot.scaled(state.gravity, -1.0 / config.gravity)
        stddev = math.degrees(learnt.stddevs(GRAVITY).max()) / config.gravity
    if state.has(GYRO_SCALE):
        scales = imu_quantities(*learnt.figures(IMU_SCALES), config.calibration)
    found = Calibration(
        sensors={},
        map_up=up,
        map_tilt_deg=_tilt(up),
        map_tilt_stddev_deg=stddev,
        map_tilt_observed=stddev < OBSERVED * first,
        map_tilt_differs=GRAVITY in learnt.refuted,
        misplaced_tags=[],
        gyro_noise_scale=math.sqrt(now.noise.gyro) / config.imu.gyro_noise_density,
        accel_noise_scale=math.sqrt(now.noise.accel) / config.imu.accel_noise_density,
        scales=scales,
    )
    for driver in drivers:
        found = driver.calibration(found, learnt)
    return found


def _tilt(up: Vec3) -> float:
    return math.degrees(math.atan2(math.hypot(up[0], up[1]), abs(up[2])))
