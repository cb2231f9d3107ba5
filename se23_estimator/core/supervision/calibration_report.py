"""The calibration in the user's terms: poses in the base frame, and offsets all told."""

import math

import numpy as np

from ..calibration.beliefs import OBSERVED, Belief
from ..config import Config
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Vec3
from ..state.blocks import GRAVITY, WHEELS, sensor_blocks
from ..steps.filter_state import FilterState
from ..types import Calibration, SensorCalibration

_AXES = [f"{kind} {axis}" for kind in ("rotation", "position") for axis in "xyz"]


def calibration_of(
    now: FilterState | None, base_T_imu: Pose, misplaced: list[int], config: Config
) -> Calibration:
    first = math.degrees(config.calibration.map_tilt_stddev)
    if now is None:
        return Calibration(
            {}, config.up, _tilt(config.up), first, False, False, misplaced, 1.0, 1.0
        )
    state, belief = now.state, now.learning.beliefs.get(GRAVITY)
    up, stddev = config.up, first
    if belief is not None:
        up = rot.scaled(state.gravity, -1.0 / config.gravity)
        stddev = math.degrees(_stddevs(state.covariance.variances(GRAVITY), belief).max())
        stddev /= config.gravity
    return Calibration(
        {name: _sensor(now, name, base_T_imu, config) for name in now.learning.sensors},
        up,
        _tilt(up),
        stddev,
        stddev < OBSERVED * first,
        belief is not None and belief.is_refuted,
        misplaced,
        math.sqrt(state.imu_noise.gyro),
        math.sqrt(state.imu_noise.accel),
        1.0 + state.values[WHEELS].scale if WHEELS in state.values else None,
        math.sqrt(state.covariance.variances(WHEELS)[0]) if WHEELS in state.values else None,
    )


def not_observed(stddevs: Array, first: Array) -> tuple[str, ...]:
    """Name those of the mount's numbers, and the time offset, that are much as they began."""
    return tuple(np.array([*_AXES, "time offset"])[stddevs > OBSERVED * first].tolist())


def _tilt(up: Vec3) -> float:
    return math.degrees(math.atan2(math.hypot(up[0], up[1]), abs(up[2])))


def _stddevs(variances: Array, belief: Belief | None) -> Array:
    """Allow for the errors of the filter's own model, which its covariance knows nothing of."""
    if belief is None:
        return np.sqrt(variances)
    return np.sqrt(np.minimum(variances + belief.hypothesis.tolerance, belief.hypothesis.free))


def _sensor(now: FilterState, name: str, base_T_imu: Pose, config: Config) -> SensorCalibration:
    state, learning, settings = now.state, now.learning, config.calibration
    declared, (mount, offset) = learning.sensors[name], sensor_blocks(name)
    pose = given = base_T_imu @ declared.mount
    seconds, stddevs = declared.time_offset, np.zeros(7)
    if mount in state.values:
        pose, seconds = (
            given @ state.values[mount].correction,
            seconds + state.values[offset].seconds,
        )
        turn = np.kron(np.eye(2), rot.to_matrix(pose.q_xyzw))
        variances = np.einsum("ij,jk,ik->i", turn, state.covariance.of(mount), turn)
        stddevs[:6] = _stddevs(variances, learning.beliefs.get(mount))
        stddevs[6:] = _stddevs(state.covariance.variances(offset), learning.beliefs.get(offset))
    first = [settings.mount_rotation_stddev] * 3 + [settings.mount_position_stddev] * 3
    a, b, c, x, y, z, t = stddevs.tolist()
    return SensorCalibration(
        time_offset=seconds,
        time_offset_stddev=t,
        base_T_sensor=pose,
        rotation_stddev=(a, b, c),
        position_stddev=(x, y, z),
        declared_time_offset=declared.time_offset,
        declared_base_T_sensor=given,
        is_fixed=declared.is_fixed,
        not_observed=not_observed(stddevs, np.array([*first, settings.time_offset_stddev])),
        differs=tuple(
            label
            for label, block in (("mount", mount), ("time offset", offset))
            if block in learning.beliefs and learning.beliefs[block].is_refuted
        ),
        noise_scales={
            kind: math.sqrt(noise.shown)
            for (sensor, kind), noise in learning.feature_noise.items()
            if sensor == name and noise.freedom > 30.0
        },
    )
