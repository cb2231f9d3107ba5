"""A sensor's calibration in the user's terms: poses in the base frame, and total time offsets."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..calibration.averaging import OBSERVED
from ..calibration.extrinsics import Nominal, corrected_mount, sensor_blocks, sensors_of
from ..config import Config
from ..ekf.blocks import Block
from ..fusion.model import COMMON_MODE_SIGMAS
from ..fusion.snapshot import Snapshot
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..types import Calibration, CalibrationWording, Quantity, SensorCalibration

_AXES = [f"{kind} {axis}" for kind in ("rotation", "position") for axis in "xyz"]
_ENOUGH_DOF, _REFUTING_SIGMAS = 30.0, 3.0


class Learnt(NamedTuple):
    """A snapshot, as a report of the calibration reads it."""

    now: Snapshot
    refuted: set[Block]
    base_T_imu: Pose
    config: Config

    def nominal(self, sensor: str) -> Nominal | None:
        """Return what a sensor is declared with, unless it is unknown or held fixed."""
        every = sensors_of(self.now.state)
        unnamed = [each for each in every if not each.source][
            : len(self.config.calibration.entries)
        ]
        found = (each for each in every if each.sensor == sensor)
        return next((each for each in found if each.source or each in unnamed), None)

    def stddevs(self, block: Block, variances: Array | None = None) -> Array:
        """Return a block's standard deviations, with a tolerance for the model's errors."""
        state = self.now.state
        variances = np.abs(state.covariance.variances(block) if variances is None else variances)
        if (prior := state.priors.get(block)) is None:
            return np.sqrt(variances)
        return np.sqrt(np.minimum(variances + prior.tolerance, prior.slab_variance))

    def figures(self, blocks: tuple[Block, ...]) -> tuple[Array, Array, list[bool]]:
        """Return the blocks' values and standard deviations, and whether each is refuted."""
        stddevs = np.concatenate([self.stddevs(block) for block in blocks])
        return self.now.state.value(blocks), stddevs, [block in self.refuted for block in blocks]

    def quantity(
        self, block: Block, declared: Any, prior: Any, rows: Any = slice(None)
    ) -> Quantity:
        """Return some numbers of a block, as a deviation from `declared` that began at `prior`."""
        deviations, stddevs = self.now.state.value(block)[rows], self.stddevs(block)[rows]
        declared = declared + 0.0 * deviations
        value, stddev, given = (
            tuple(e.tolist()) for e in (declared + deviations, stddevs, declared)
        )
        observed = bool((stddevs < OBSERVED * prior).any())
        differs = bool((np.abs(deviations) > _REFUTING_SIGMAS * stddevs).any())
        return Quantity(value, stddev, given, observed, differs)

    def noise_scales(self, models: Mapping[str, str]) -> dict[str, float]:
        """Return standard deviations over the declared, for these models' names by their kinds."""
        records = {kind: self.now.sources.get(name) for kind, name in models.items()}
        scales = {kind: each.status.learnt.scale for kind, each in records.items() if each}
        return {kind: math.sqrt(s.value) for kind, s in scales.items() if s.dof > _ENOUGH_DOF}

    def sensor(
        self, nominal: Nominal, models: Mapping[str, str], wording: CalibrationWording
    ) -> SensorCalibration:
        """Return a sensor's extrinsics, time offset and noise."""
        state, settings, sources = self.now.state, self.config.calibration, self.now.sources
        extrinsics, offset = sensor_blocks(nominal.sensor)
        given, deviation = self.base_T_imu @ nominal.imu_T_sensor, state.value(extrinsics)
        pose = corrected_mount(given, deviation.tolist()) if deviation.any() else given
        turn, own = rot.to_matrix(pose.q_xyzw), state.covariance.of(extrinsics)
        variances = np.concatenate(
            [(turn.dot(each) * turn).sum(axis=1) for each in (own[:3, :3], own[3:, 3:])]
        )
        stddevs = np.append(self.stddevs(extrinsics, variances), self.stddevs(offset))
        first = [settings.mount_rotation_stddev] * 3 + [settings.mount_position_stddev] * 3
        offset_stddev = max(settings.time_offset_stddev, nominal.least_offset_stddev)
        jitters = (
            sources[name].status.learnt.jitter for name in models.values() if name in sources
        )
        a, b, c, x, y, z, t = stddevs.tolist()
        is_shared = math.hypot(*deviation[:3]) < COMMON_MODE_SIGMAS * nominal.shared_stddev
        is_shared &= math.hypot(*deviation[3:]) < _REFUTING_SIGMAS * math.hypot(x, y, z)
        is_late = offset in self.refuted
        if nominal.least_offset_stddev:  # Its declared offset is given up from the start.
            is_late = abs(state.value(offset).item()) > _REFUTING_SIGMAS * t
        return SensorCalibration(
            time_offset=nominal.time_offset + state.value(offset).item(),
            time_offset_stddev=t,
            base_T_sensor=pose,
            rotation_stddev=(a, b, c),
            position_stddev=(x, y, z),
            declared_time_offset=nominal.time_offset,
            declared_base_T_sensor=given,
            is_fixed=nominal.is_fixed,
            not_observed=not_observed(stddevs, np.array([*first, offset_stddev])),
            differs=("mount",) * (extrinsics in self.refuted and not is_shared)
            + ("time offset",) * is_late,
            noise_scales=self.noise_scales(models),
            stamp_jitter=math.sqrt(max((each.variance for each in jitters), default=0.0)),
            source=nominal.source,
            wording=wording._replace(frame=nominal.frame, frame_parameter=nominal.frame_parameter),
        )


def not_observed(stddevs: Array, first: Array) -> tuple[str, ...]:
    """Name the extrinsics' axes, and the time offset, whose variance is still near its prior."""
    return tuple(np.array([*_AXES, "time offset"])[stddevs > OBSERVED * first].tolist())


def with_source(found: Calibration, name: str, group: str, own: SensorCalibration) -> Calibration:
    """Add a source's calibration, and the values of its parameters that declare what differs."""
    values: dict[str, Any] = {}
    if "time offset" in own.differs:
        values["time_offset"] = round(own.time_offset, 5)
    if "mount" in own.differs and own.is_fixed:
        q_xyzw, position = rot.canonical(own.base_T_sensor.q_xyzw), own.base_T_sensor.position
        values["mount_position"] = tuple(round(each, 5) for each in position)
        values["mount_orientation_xyzw"] = tuple(round(each, 7) for each in q_xyzw)
    for key, quantity in own.unknowns.items():
        if quantity.differs:
            numbers = tuple(float(f"{each:.6g}") for each in quantity.value)
            values[key.lower()] = numbers[0] if len(numbers) == 1 else numbers
    return replace(
        found,
        sensors={name: own} | found.sensors if own.source else found.sensors,
        sources=found.sources | {name: own},
        parameters=found.parameters | {f"{group}.{key}": each for key, each in values.items()},
    )
