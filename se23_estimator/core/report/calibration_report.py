"""The calibration in the user's terms: poses in the base frame, and offsets all told."""

import math
from dataclasses import replace

import numpy as np

from ..calibration.averaging import OBSERVED, refuted
from ..calibration.extrinsics import Nominal, corrected_mount, sensor_blocks, sensors_of
from ..calibration.imu_scale import GYRO_SCALE, IMU_SCALES
from ..calibration.optics import optics_blocks
from ..calibration.quantities import imu_quantities, optics_quantities
from ..config import Config
from ..ekf.blocks import GRAVITY, Block
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Vec3
from ..sources.frame_source import source_name
from ..sources.mapped_points import MappedPoints
from ..sources.poses import Poses, Positions
from ..sources.snapshot import Snapshot
from ..sources.tags import Tags
from ..sources.tracks import Tracks
from ..sources.wheels import WHEEL_OFFSET, WHEELS
from ..types import Calibration, SensorCalibration

_AXES = [f"{kind} {axis}" for kind in ("rotation", "position") for axis in "xyz"]
_ENOUGH_DOF = 30.0
_SOURCES = MappedPoints, Tags, Tracks, Poses, Positions


def calibration_of(
    now: Snapshot | None, base_T_imu: Pose, misplaced: list[int], config: Config
) -> Calibration:
    first = math.degrees(config.calibration.map_tilt_stddev)
    if now is None:
        return Calibration(
            {}, config.up, _tilt(config.up), first, False, False, misplaced, 1.0, 1.0
        )
    state, up, stddev = now.state, config.up, first
    differing, sensors = refuted(state), sensors_of(state)[: len(config.calibration.entries)]
    if GRAVITY in state.priors:
        up = rot.scaled(state.gravity, -1.0 / config.gravity)
        stddev = math.degrees(_stddevs(state, GRAVITY).max()) / config.gravity
    wheels = {}
    if state.has(WHEELS):
        wheels = {
            "wheel_scale": 1.0 + state.value(WHEELS).item(0),
            "wheel_scale_stddev": _stddevs(state, WHEELS).item(0),
            "wheel_time_offset": config.wheels.time_offset + state.value(WHEEL_OFFSET).item(),
            "wheel_time_offset_stddev": _stddevs(state, WHEEL_OFFSET).item(),
            "wheel_time_offset_differs": WHEEL_OFFSET in differing,
        }
    points = (now.sources.get(source_name(MappedPoints.kind, each.sensor)) for each in sensors)
    found, scales = {}, {}
    if state.has(GYRO_SCALE):
        scales = imu_quantities(*_figures(state, IMU_SCALES, differing), config.calibration)
    for each in sensors:
        found[each.sensor] = _sensor(now, each, base_T_imu, differing, config)
        if state.has((blocks := optics_blocks(each.sensor))[0]):
            figures = _figures(state, blocks, differing)
            optics, size = optics_quantities(each.sensor, *figures, config.calibration)
            found[each.sensor], scales = replace(found[each.sensor], optics=optics), scales | size
    return Calibration(
        found,
        up,
        _tilt(up),
        stddev,
        stddev < OBSERVED * first,
        GRAVITY in differing,
        misplaced,
        math.sqrt(now.noise.gyro) / config.imu.gyro_noise_density,
        math.sqrt(now.noise.accel) / config.imu.accel_noise_density,
        map_stddev=max([each[1].own.stddev for each in points if each], default=0.0),
        scales=scales,
        **wheels,
    )


def not_observed(stddevs: Array, first: Array) -> tuple[str, ...]:
    """Name those of the extrinsics' numbers, and the time offset, that are much as they began."""
    return tuple(np.array([*_AXES, "time offset"])[stddevs > OBSERVED * first].tolist())


def _tilt(up: Vec3) -> float:
    return math.degrees(math.atan2(math.hypot(up[0], up[1]), abs(up[2])))


def _stddevs(state: State, block: Block, variances: Array | None = None) -> Array:
    """Allow for the errors of the filter's own model, which its covariance knows nothing of."""
    variances = np.abs(state.covariance.variances(block) if variances is None else variances)
    if (prior := state.priors.get(block)) is None:
        return np.sqrt(variances)
    return np.sqrt(np.minimum(variances + prior.tolerance, prior.if_wrong))


def _figures(
    state: State, blocks: tuple[Block, ...], differing: set[Block]
) -> tuple[Array, Array, list[bool]]:
    stddevs = np.concatenate([_stddevs(state, block) for block in blocks])
    return state.value(blocks), stddevs, [block in differing for block in blocks]


def _sensor(
    now: Snapshot, nominal: Nominal, base_T_imu: Pose, differing: set[Block], config: Config
) -> SensorCalibration:
    state = now.state
    settings = config.calibration
    extrinsics, offset = sensor_blocks(nominal.sensor)
    given, deviation = base_T_imu @ nominal.imu_T_sensor, state.value(extrinsics)
    pose = corrected_mount(given, deviation.tolist()) if deviation.any() else given
    turn, own = rot.to_matrix(pose.q_xyzw), state.covariance.of(extrinsics)
    variances = np.concatenate(
        [(turn.dot(each) * turn).sum(axis=1) for each in (own[:3, :3], own[3:, 3:])]
    )
    stddevs = np.append(_stddevs(state, extrinsics, variances), _stddevs(state, offset))
    first = [settings.mount_rotation_stddev] * 3 + [settings.mount_position_stddev] * 3
    names = {each.kind: source_name(each.kind, nominal.sensor) for each in _SOURCES}
    statuses = {kind: now.sources[name][0] for kind, name in names.items() if name in now.sources}
    a, b, c, x, y, z, t = stddevs.tolist()
    return SensorCalibration(
        time_offset=nominal.time_offset + state.value(offset).item(),
        time_offset_stddev=t,
        base_T_sensor=pose,
        rotation_stddev=(a, b, c),
        position_stddev=(x, y, z),
        declared_time_offset=nominal.time_offset,
        declared_base_T_sensor=given,
        is_fixed=nominal.is_fixed,
        not_observed=not_observed(stddevs, np.array([*first, settings.time_offset_stddev])),
        differs=("mount",) * (extrinsics in differing) + ("time offset",) * (offset in differing),
        noise_scales={
            kind: math.sqrt(status.learnt.scale.value)
            for kind, status in statuses.items()
            if status.learnt.scale.dof > _ENOUGH_DOF
        },
        stamp_jitter=math.sqrt(
            max([0.0, *(each.learnt.jitter.variance for each in statuses.values())])
        ),
        gives_poses=nominal.gives_poses,
    )
