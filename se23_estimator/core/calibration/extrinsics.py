"""A sensor's extrinsics and time offset: their blocks, priors and frozen directions."""

import math
from collections.abc import Collection
from functools import cache
from typing import NamedTuple

import numpy as np

from ..config import Config, SensorSettings
from ..ekf.blocks import GRAVITY, Block
from ..ekf.state import Prior, State
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Floats
from .imu_scale import GYRO_SCALE, with_imu_scales

EXTRINSICS_TOLERANCE = np.repeat([math.radians(0.08), 0.004], 3) ** 2
OFFSET_TOLERANCE = np.array([4e-4]) ** 2
_TILT_TOLERANCE = math.radians(0.15)
"""By how much real IMUs bend these estimates where the nominal values are right."""

_P_NOMINAL_EXTRINSICS = 0.999
"""So high, since a real IMU's errors bend their estimate for the first seconds of motion."""

_P_NOMINAL_DELAY = 0.1
"""For a sensor that is known to stamp late, as a GNSS receiver does."""

_TYPICAL_ERROR_VARIANCES = np.repeat([np.inf, 0.02], 3) ** 2
_STEADY_NS = 1_000_000_000


CALIBRATED = ("rotation", "lever", "clock")


def sensor_of_source(name: str) -> str:
    """Return what names a named source's blocks, which no frame of a default source shares."""
    return f"source {name}"


@cache
def sensor_blocks(sensor: str) -> tuple[Block, Block]:
    """Return the blocks of its extrinsics (δθ and δp, in its own axes) and of its time offset."""

    def declared_mount(state: State, _: Config) -> Floats:
        mount = state.nominal[extrinsics].imu_T_sensor
        return rot.matrix_entries(mount.q_xyzw) + mount.position

    def declared_offset(state: State, _: Config) -> Floats:
        return (state.nominal[extrinsics].time_offset,)

    extrinsics = Block(f"extrinsics of {sensor}", 6, declared=declared_mount)
    offset = Block(f"time offset of {sensor}", 1, needs_motion=True, declared=declared_offset)
    return extrinsics, offset


class Nominal(NamedTuple):
    """A sensor's declared extrinsics and time offset, and since when they are unchanged."""

    sensor: str
    """Names its blocks."""
    imu_T_sensor: Pose
    time_offset: float
    since_ns: int = 0
    changes: int = 0
    frame: str = ""
    source: str = ""
    """Its name under `sources`. Without one, it is saved in an entry of `calibration`."""
    calibrates: Collection[str] = CALIBRATED
    frame_parameter: str = ""
    """Where the samples are the base's own: the parameter that would give them a frame."""
    shared_stddev: float = 0.0
    """Radians of error that all its samples may share, which is no sign of a turned mount."""
    least_offset_stddev: float = 0.0
    """Seconds, for a kind of sensor whose stamps are seldom right."""

    @property
    def is_fixed(self) -> bool:
        """Tell a sensor that is bolted on, and at most was corrected, from one on a gimbal."""
        return self.changes < 5


def sensors_of(state: State) -> list[Nominal]:
    return [each for each in state.nominal.values() if type(each) is Nominal]


def corrected_mount(nominal: Pose, deviation: Floats) -> Pose:
    a, b, c, x, y, z = deviation
    return nominal @ Pose(rot.exp((a, b, c)), (x, y, z))


def deviation_of(nominal: Pose, mount: Pose) -> tuple[float, ...]:
    step = nominal.inverse() @ mount
    return rot.log(step.q_xyzw) + step.position


def time_offset_of(state: State, sensor: str) -> float:
    """Return the estimated offset beyond the nominal one."""
    layout, block = state.covariance.layout, sensor_blocks(sensor)[1]
    return state.mean.item(layout[block].start) if block in layout.sizes else 0.0


def with_sensor(state: State, given: Nominal, config: Config) -> State:
    """Give a new sensor its blocks. For a known one, follow a change of the nominal values."""
    extrinsics, offset = sensor_blocks(given.sensor)
    known = state.nominal.get(extrinsics)
    if known is None:
        state = _with_priors(state, given, config)
        if not state.has(GYRO_SCALE):
            state = with_imu_scales(state, config.calibration)
        return state.with_nominal(extrinsics, given._replace(since_ns=state.stamp_ns))
    moved = known.imu_T_sensor is not given.imu_T_sensor and known[1] != given[1]
    if not moved and known.time_offset == given.time_offset:
        return state
    # A user who declares what the filter had found must not have it counted twice.
    seconds, deviation = state.value(offset).item(), state.value(extrinsics).tolist()
    left = seconds + known.time_offset - given.time_offset
    state = state.with_value(offset, min(left, seconds, key=abs))
    rest = deviation_of(given.imu_T_sensor, corrected_mount(known.imu_T_sensor, deviation))
    was_steady = known.is_fixed and state.stamp_ns - known.since_ns > _STEADY_NS
    if was_steady and math.hypot(*rest) < 0.7 * math.hypot(*deviation):
        state = state.with_value(extrinsics, np.array(rest))
    since_ns = state.stamp_ns if moved else known.since_ns
    changed = given._replace(since_ns=since_ns, changes=known.changes + moved)
    return state.with_nominal(extrinsics, changed)


def _with_priors(state: State, given: Nominal, config: Config) -> State:
    """Return the state with a sensor's extrinsics and time offset to calibrate.

    Sensors that have no name, and no entry left to be saved in, are held fixed.
    """
    settings, (extrinsics, offset) = config.calibration, sensor_blocks(given.sensor)
    others = [each for each in sensors_of(state) if each.sensor != given.sensor and not each.source]
    can_be_saved = bool(given.source) or len(others) < len(settings.entries)
    rotation, lever, clock = (can_be_saved and each in given.calibrates for each in CALIBRATED)
    saved = settings.saved.get(given.sensor) or settings.saved.get(given.frame)
    saved = saved if saved and not given.source else SensorSettings()
    stddevs = rotation * settings.mount_rotation_stddev, lever * settings.mount_position_stddev
    spike_variance = np.repeat([saved.rotation_stddev, saved.position_stddev], 3) ** 2
    prior = Prior(
        np.repeat(stddevs, 3) ** 2,
        spike_variance,
        EXTRINSICS_TOLERANCE,
        _P_NOMINAL_EXTRINSICS,
        _TYPICAL_ERROR_VARIANCES,
    )
    state = state.calibrating(extrinsics, prior)
    stddev = settings.time_offset_stddev
    stddev = stddev and max(stddev, given.least_offset_stddev)
    prior = Prior(np.array([clock * stddev**2]), np.zeros(1), OFFSET_TOLERANCE)
    if given.least_offset_stddev:
        prior = prior._replace(p_nominal=_P_NOMINAL_DELAY)
    return state.calibrating(offset, prior)


def with_offset_found(
    state: State, sensor: str, seconds: float, stddev: float, config: Config
) -> State:
    """Take a time offset from a search, and give up what was estimated under a wrong one."""
    extrinsics, offset = sensor_blocks(sensor)
    state = _with_priors(state, state.nominal[extrinsics], config)
    for block, prior in state.priors.items():
        if block is GRAVITY or block.absorbs_offset_of in ("*", sensor):
            state = state.calibrating(block, prior)
    return state.with_value(offset, seconds).forgotten(offset, np.array([[stddev**2]]))


def with_map_tilt(state: State, config: Config) -> State:
    """Return the state with gravity's direction in the map to calibrate.

    Once a map is met its axes count, and the vertical may lean against them.
    """
    if GRAVITY in state.priors or not config.calibration.map_tilt_stddev * config.gravity:
        return state
    slab_variance, tolerance = (
        np.full(2, (config.gravity * angle) ** 2)
        for angle in (config.calibration.map_tilt_stddev, _TILT_TOLERANCE)
    )
    return state.calibrating(GRAVITY, Prior(slab_variance, np.zeros(2), tolerance))
