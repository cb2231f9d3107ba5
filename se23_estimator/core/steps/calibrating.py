"""The calibration's part in a frame's steps: before the correction, in its gain, and after it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..calibration.beliefs import Belief, Hypothesis
from ..calibration.gain import jitter_pull, learning_gain
from ..calibration.learning import Declared, error_if_declared, gate_for
from ..calibration.noise import FeatureNoise, ImuNoise
from ..config import Config, SensorSettings
from ..correction.update import Gain, Innovation
from ..fitting.frame import Frame
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array
from ..measurements.sensor_view import SensorView, sensor_view, shear_of_correction
from ..state.blocks import (
    ACCEL_BIAS,
    BIASES,
    EDGE_BIAS,
    GRAVITY,
    PLACED,
    POSE,
    Block,
    Part,
    sensor_blocks,
)
from ..state.rig import EdgeBias, Mount, TimeOffset
from ..state.state import AS_DECLARED, ImuNoiseScale
from .context import Context
from .filter_state import FilterState

SETTLING_NS = 500_000_000
"""After a pose was taken from a frame, the velocity is unknown for this long."""

_REVIEW_NS = 240_000_000
_LONGEST_CONVERGENCE_NS = 10_000_000_000
_ODOMETRY_SETTLING_NS = 2_000_000_000
_STEADY_NS = 1_000_000_000
MOUNT_TOLERANCE = np.repeat([math.radians(0.08), 0.004], 3) ** 2
OFFSET_TOLERANCE = np.array([4e-4]) ** 2
_TILT_TOLERANCE = math.radians(0.15)
_CLOCK_WALK = 1.5e-4
"""s/sqrt(s). Clocks that disagree may drift too."""

_FOUND_STDDEV = 0.01
_RELINEARISED = 0.2
"""A step of the time offset leaves about this share of itself in doubt, as it was only linear."""


Before = tuple[ExtendedPose, Mapping[Block, Any], ImuNoiseScale]
"""The navigation, the values and the IMU's noise, as a frame found them."""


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
    for blocks, matrix in sensor_view(state, frame, context.gyro).by_calibration().items():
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
    if learning.excitation.gate is not None:
        gate = gate_for(learning.excitation, frame.mount)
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


def is_calibrating(now: FilterState) -> bool:
    return bool(now.state.sets or now.learning.beliefs)


def is_settled(now: FilterState, config: Config) -> bool:
    """Tell whether errors are small and explained, so that a frame may teach more than the pose."""
    stamp_ns = now.state.stamp_ns
    if now.funnel is None or stamp_ns - now.fixes.reset_ns <= SETTLING_NS or now.mirror:
        return False
    funnel = now.funnel.funnel
    long_ago = stamp_ns - funnel.opened_ns > _LONGEST_CONVERGENCE_NS
    return long_ago or funnel.is_closed(stamp_ns, config.ppf)


def gain_of_frame(
    now: FilterState, sensor: SensorView, innovation: Innovation, learns: bool, config: Config
) -> Gain:
    """Return the Kalman gain, with the calibration's rows as far as the frame may teach them."""
    state = now.state
    gain = learning_gain(state, now.learning, innovation, learns, sensor)
    if learns and sensor.equivalent is not None:
        blocks, pull = (
            sensor.parts[-2:],
            jitter_pull(state, innovation, sensor, now.fixes.interval, config.imu),
        )
        gate, everything = now.learning.gates.get(blocks), tuple(state.covariance.layout.sizes)
        gain.correction[:] -= state.covariance.of(everything, blocks).dot(
            pull if gate is None else gate.dot(pull)
        )
    return gain


def teaches(now: FilterState, config: Config) -> bool:
    return not now.nis_failures and is_calibrating(now) and is_settled(now, config)


def feature_scale(now: FilterState, frame: Frame, kind: str, config: Config) -> float:
    known = now.learning.feature_noise.get((frame.sensor, kind))
    return known.scale if known and config.calibration.learn_noise else 1.0


def learn_feature_noise(
    now: FilterState, frame: Frame, kind: str, shown: float, freedom: int, config: Config
) -> float:
    """Note the variance that a frame showed, over the declared one. Return the scale to use."""
    if not config.calibration.learn_noise or frame.sensor not in now.learning.sensors:
        return 1.0
    known, key = now.learning.feature_noise, (frame.sensor, kind)
    noise = (known.get(key) or FeatureNoise()).after(shown, freedom)
    now.learning = now.learning._replace(feature_noise={**known, key: noise})
    return noise.scale


def learn_imu_noise(now: FilterState, innovation: Innovation, config: Config) -> None:
    if not config.calibration.learn_noise:
        now.state.imu_noise = AS_DECLARED
    elif now.still is not None or not is_settled(now, config):
        now.state.imu_noise = now.learning.imu_noise.scale(config.imu)
    else:
        noise = now.learning.imu_noise.after(innovation, config.imu)
        now.learning = now.learning._replace(imu_noise=noise)
        if not noise.frames or now.state.imu_noise is AS_DECLARED:
            now.state.imu_noise = noise.scale(config.imu)


def _doubt_calibration(now: FilterState, frame: Frame, context: Context) -> None:
    """What was lately learnt, while the IMU's noise was taken for too small, is less certain.

    The sensor's own pose is not, and nor is the sum of gravity and the accelerometer's bias. If
    they were, the next contradiction would go straight into the calibration.
    """
    state, learning, config = now.state, now.learning, context.config
    (gyro, accel), covariance = learning.allowed_for, state.covariance
    excess = learning.imu_noise.growth(config.imu)
    ratio = max(excess[0] / gyro, excess[1] / accel)
    if ratio < 2.0:
        return
    partners: dict[Block, tuple[tuple[Block, ...], Array]] = {
        GRAVITY: ((ACCEL_BIAS,), rot.to_matrix(state.navigation.q_xyzw)[:2].T)
    }
    mount, offset = sensor_blocks(frame.sensor)
    for matrix in sensor_view(state, frame, context.gyro).by_calibration().values():
        partners.update({mount: (POSE, -matrix[:, :6]), offset: (POSE, -matrix[:, 6:])})
    for block, belief in learning.beliefs.items():
        variances = covariance.variances(block)
        more = np.clip(belief.proven_variances - variances, 0.0, (2.0 * ratio - 1.0) * variances)
        others, along = partners.get(block, ((), np.empty((0, block.width))))
        spread = np.vstack([along, np.eye(block.width)])
        covariance = covariance.widened((*others, block), (spread * more).dot(spread.T))
    state.covariance = covariance
    now.learning = learning._replace(
        beliefs={block: each.reopened(state.stamp_ns) for block, each in learning.beliefs.items()},
        allowed_for=(max(gyro, excess[0]), max(accel, excess[1])),
        reviewed_ns=learning.reviewed_ns - _REVIEW_NS,
    )


def discount_correction(now: FilterState, found: Before) -> None:
    """Keep the calibration from taking what a frame did to the estimate for motion."""
    state, (before, values, _) = now.state, found
    if not values or before is state.navigation or now.fixes.reset_ns == state.stamp_ns:
        return
    if rot.angle_between(before.q_xyzw, state.navigation.q_xyzw) > 0.1:
        return
    for name, declared in now.learning.sensors.items():
        blocks = sensor_blocks(name)
        if blocks[0] in values:
            old, new = (
                declared.mount @ each[blocks[0]].correction for each in (values, state.values)
            )
            shear = shear_of_correction(before, old, state.navigation, new)
            state.covariance = state.covariance.coupled(POSE, blocks, shear)


def review(now: FilterState, frame: Frame, before: Before, context: Context) -> None:
    """Allow for what the frame has shown up, and take stock a few times a second."""
    state, learning, config = now.state, now.learning, context.config
    _, values, noise = before
    if state.imu_noise is not noise:
        _doubt_calibration(now, frame, context)
        learning = now.learning
    block = sensor_blocks(frame.sensor)[1]
    if (
        block in values
        and (step := abs(state.values[block].seconds - values[block].seconds)) > 5e-4
    ):
        doubt = np.array([[(_RELINEARISED * step) ** 2]])
        state.covariance = state.covariance.widened(block, doubt)
    elapsed_ns = state.stamp_ns - learning.reviewed_ns
    if abs(elapsed_ns) < _REVIEW_NS or not (state.values or learning.beliefs):
        return
    if (
        block in learning.beliefs
        and learning.beliefs[block].is_refuted
        and learning.excitation.is_moving
    ):
        wander = np.array([[_CLOCK_WALK**2 * 1e-9 * min(abs(elapsed_ns), _STEADY_NS)]])
        state.covariance = state.covariance.widened(block, wander)
    excitation = learning.excitation.after(context.recent(), abs(elapsed_ns) * 1e-9, config.imu)
    gates: dict[tuple[Block, ...], Array] = {
        sensor_blocks(name): gate_for(excitation, declared.mount)
        for name, declared in learning.sensors.items()
        if excitation.gate is not None and config.calibration.estimates_rig
    }
    beliefs = {
        block: belief.after(
            state.stamp_ns, error_if_declared(state, block, config), state.covariance.of(block)
        )
        if belief.is_due(state.stamp_ns)
        else belief
        for block, belief in learning.beliefs.items()
    }
    now.learning = learning._replace(
        excitation=excitation, gates=gates, beliefs=beliefs, reviewed_ns=state.stamp_ns
    )
