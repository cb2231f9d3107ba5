"""A sensor, the map and tags get their blocks of calibration when the filter first meets them."""

import math

import numpy as np

from ..calibration.beliefs import Belief, Hypothesis
from ..calibration.jitter import Drag
from ..calibration.learning import Declared, gate_for
from ..calibration.noise import ImuNoise
from ..config import Config, SensorSettings
from ..fitting.frame import Frame
from ..geometry import rotation as rot
from ..geometry.rotation import Array
from ..state.blocks import (
    BIASES,
    EDGE_BIAS,
    GRAVITY,
    PLACED,
    POSE,
    Part,
    sensor_blocks,
)
from ..state.rig import EdgeBias, Mount, TimeOffset
from ..state.state import AS_DECLARED
from .context import Context
from .filter_state import FilterState

_ODOMETRY_SETTLING_NS = 2_000_000_000
_STEADY_NS = 1_000_000_000
MOUNT_TOLERANCE = np.repeat([math.radians(0.08), 0.004], 3) ** 2
OFFSET_TOLERANCE = np.array([4e-4]) ** 2
_TILT_TOLERANCE = math.radians(0.15)
_FOUND_STDDEV = 0.01


def meet_sensor(now: FilterState, frame: Frame, context: Context) -> None:
    """Give a new sensor its blocks. For a known one, follow a change in what is declared."""
    learning, placement, config = now.learning, frame.placement, context.config
    known = learning.sensors.get(frame.sensor)
    if known is not None and placement.is_found:
        _begin_again(now, frame, config)
    if known is None:
        if len(learning.sensors) >= len(config.calibration.entries) or _is_too_soon(now, frame):
            return
        declared = Declared(frame.mount, placement.time_offset, frame.stamp_ns)
        if config.calibration.estimates_rig:
            _add_blocks(now, frame, config)
            if PLACED in now.state.sets and not learning.sensors:
                _tie_to_pose(now, frame, context)
    elif known.time_offset == placement.time_offset and (
        known.mount is frame.mount or known.mount == frame.mount
    ):
        return
    else:
        declared = _redeclared(now, known, frame)
    now.learning = now.learning._replace(sensors={**learning.sensors, frame.sensor: declared})


def _is_too_soon(now: FilterState, frame: Frame) -> bool:
    """Odometry must first find its velocity and the level, or nothing is linear."""
    young = frame.stamp_ns - now.fixes.started_ns < _ODOMETRY_SETTLING_NS
    return young and not now.fixes.saw_map and frame.check().mapped is None


def _tie_to_pose(now: FilterState, frame: Frame, context: Context) -> None:
    """What placed landmarks have fixed so far is the sensor's pose, and not the IMU's."""
    state = now.state
    for blocks, matrix in context.sensor_view(state, frame).by_calibration().items():
        state.covariance = state.covariance.coupled(POSE, blocks, -matrix)
    state.widen(0.0, 0.0, 0.05)


def _begin_again(now: FilterState, frame: Frame, config: Config) -> None:
    """Take the time offset that a search found, and give up what was learnt under a wrong one."""
    state, (mount, offset), initial = now.state, sensor_blocks(frame.sensor), config.initial
    state.values = {**state.values, mount: Mount(), offset: TimeOffset(frame.placement.shift)}
    state.gravity, state.imu_noise = rot.scaled(config.up, -config.gravity), AS_DECLARED
    beliefs = now.learning.beliefs
    variances: dict[Part, Array] = {
        offset: np.array([_FOUND_STDDEV**2]),
        BIASES: np.repeat([initial.gyro_bias_stddev, initial.accel_bias_stddev], 3) ** 2,
    }
    variances.update({b: beliefs[b].hypothesis.free for b in (mount, GRAVITY) if b in beliefs})
    for part, diagonal in variances.items():
        state.covariance = state.covariance.replaced(part, {}, np.diag(diagonal))
    now.learning = now.learning._replace(imu_noise=ImuNoise())
    now.fixes = now.fixes._replace(on_map=False)


def _add_blocks(now: FilterState, frame: Frame, config: Config) -> None:
    settings, blocks = config.calibration, sensor_blocks(frame.sensor)
    mount, offset = blocks
    free = np.repeat([settings.mount_rotation_stddev, settings.mount_position_stddev], 3) ** 2
    now.state.add(mount, Mount(), np.diag(free))
    now.state.add(offset, TimeOffset(), np.array([[settings.time_offset_stddev**2]]))
    learning = now.learning
    if (gate := gate_for(learning.excitation, frame.mount, Drag())) is not None:
        learning = learning._replace(gates={**learning.gates, blocks: gate})
    saved = settings.saved.get(frame.sensor, SensorSettings())
    known = np.repeat([saved.rotation_stddev, saved.position_stddev], 3) ** 2
    hypotheses = {
        mount: Hypothesis(known, MOUNT_TOLERANCE, free),
        offset: Hypothesis(np.zeros(1), OFFSET_TOLERANCE, now.state.covariance.variances(offset)),
    }
    beliefs = {b: Belief(each, frame.stamp_ns) for b, each in hypotheses.items() if each.free.any()}
    now.learning = learning._replace(beliefs={**learning.beliefs, **beliefs})


def _redeclared(now: FilterState, known: Declared, frame: Frame) -> Declared:
    """A user who declares what the filter had found must not have it counted twice."""
    (mount, offset), values = sensor_blocks(frame.sensor), dict(now.state.values)
    moved, time_offset = known.mount != frame.mount, frame.placement.time_offset
    if offset in values:
        left = values[offset].seconds + known.time_offset - time_offset
        values[offset] = TimeOffset(min(left, values[offset].seconds, key=abs))
        rest = Mount(frame.mount.inverse() @ known.mount @ values[mount].correction)
        was_steady = known.is_fixed and frame.stamp_ns - known.since_ns > _STEADY_NS
        if was_steady and _size(rest) < 0.7 * _size(values[mount]):
            values[mount] = rest
        now.state.values = values
    since_ns = frame.stamp_ns if moved else known.since_ns
    return Declared(frame.mount, time_offset, since_ns, known.changes + moved)


def _size(mount: Mount) -> float:
    return math.hypot(*mount.error_if_declared())


def meet_map(now: FilterState, config: Config) -> None:
    """From here on the map's axes count, and the vertical may lean against them."""
    variance = (config.gravity * config.calibration.map_tilt_stddev) ** 2
    if variance and GRAVITY not in now.learning.beliefs:
        now.state.covariance = now.state.covariance.widened(GRAVITY, variance * np.eye(2))
        tolerance = np.full(2, (config.gravity * _TILT_TOLERANCE) ** 2)
        belief = Belief(
            Hypothesis(np.zeros(2), tolerance, np.full(2, variance)), now.state.stamp_ns
        )
        now.learning = now.learning._replace(beliefs={GRAVITY: belief, **now.learning.beliefs})


def meet_tags(now: FilterState, config: Config) -> None:
    stddev = config.calibration.tag_edge_stddev
    if stddev and EDGE_BIAS not in now.state.values:
        now.state.add(EDGE_BIAS, EdgeBias(), np.array([[stddev**2]]))
