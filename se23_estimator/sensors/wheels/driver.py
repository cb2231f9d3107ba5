"""The wheels as a source: their messages, their rest, their calibration and their warnings."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.channels.calibration import Learnt, with_source
from ...core.channels.driver import Causes, Driver
from ...core.channels.dropped import Dropped
from ...core.channels.proposal import Proposal, Recorded, RecordedRig
from ...core.config import Config, WheelSettings
from ...core.errors import InputError
from ...core.fusion.history import MOTION_RANK, Event, Outcome
from ...core.geometry import rotation as rot
from ...core.geometry.pose import IDENTITY
from ...core.geometry.rotation import Array, Quat
from ...core.integrity.keyframes import Fit
from ...core.integrity.paths import Kind, Witness
from ...core.types import (
    Calibration,
    CalibrationWording,
    SensorCalibration,
    Status,
    whole_stamp,
)
from ...legacy import WheelSample
from ...messages.common import TWIST_TYPES, twist_frame
from .imu_mount import attitude_on_wheels
from .model import WheelModel, WheelReading
from .readings import Averager, StuckDetector, sample_of, used_variances
from .reckoning import Reckoned
from .rest import RestDetector

_FASTEST, _SHORTEST_NS = 200.0, 8_000_000
_WRONG_SCALE = 0.05
"""A smaller error of the scale is corrected without a word."""


class Wheels(Driver):
    message_type = TWIST_TYPES
    provides, samples, rolls = ("velocity",), "wheel speeds", True
    causes = Causes(
        invalid="invalid_wheels",
        no_transform="no_wheel_transform",
        too_late="wheels_untimely",
        too_early="wheels_untimely",
        silent="wheels_silent",
        lost="wheels_lost",
        unused="wheels_unused",
    )
    consequences = ("wheel_scale", "wheel_time_offset", "wheel_slip")

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal:
        """Propose the source if the twists are a rolling base's.

        Wheels roll along x, and never up. A base that also goes sideways reports its turns.
        """
        samples = [sample_of(each) for each in topic.messages]
        x, y, z, roll, pitch, yaw = np.abs(
            np.nan_to_num([(*e.linear, *e.angular) for e in samples])
        ).max(axis=0)
        if not (x or y):
            return Proposal("its twist is always zero", is_fused=False)
        if z or roll or pitch or (y and not yaw) or twist_frame(topic.messages[0]) == rig.map_frame:
            return Proposal("its twist is not a rolling base's", is_fused=False)
        return Proposal("a twist along the floor, as a base's wheels give it", rank=2)

    def default_settings(self, config: Config) -> WheelSettings:
        return replace(config.wheels, scale=1.0) if self.channel.is_named else config.wheels

    @cached_property
    def _model(self) -> WheelModel:
        channel = self.channel
        return WheelModel(channel.name, channel.settings, lambda: channel.source.time_offset)

    def clear(self) -> None:
        self._rest, self._averager, self._mount = RestDetector(), Averager(), IDENTITY
        self._alone = self._with_gyro = Reckoned()
        self._stuck = StuckDetector()

    def take(self, message: Any) -> Sequence[Event]:
        if (reading := self._reading_of(message)) is None:
            return ()
        ballot, name = self.host.rest, self.channel.name
        if at_rest := self._rest.is_at_rest(reading) and ballot.is_open:
            # The floor itself may move, in a lift. The standstill's gate tells.
            reading = reading._replace(variances=(*reading.variances[:2], math.inf), at_rest=True)
        events = (
            [] if self.channel.is_left_out else ballot.by_speed(name, reading.stamp_ns, at_rest)
        )
        if (mean := self._averager.mean_with(reading)) is not None:
            twist = tuple(round(each, 9) for each in (*mean.velocity, mean.turn_rate))
            value = twist if any(mean.velocity) else None
            if self._stuck.is_stuck(twist[0]):
                self.channel.screen.deny()
            parts = [(self._model, mean)]
            events.append(Event(mean.stamp_ns, parts, MOTION_RANK, name, mean, value))
        return events

    def digest(self, outcome: Outcome) -> None:
        if (verdict := outcome.result.verdict) is not None and not verdict.accepted:
            self.channel.drop(
                "wheel_slip",
                "the wheels slip, or disagree with the IMU; a brief slip does no harm, and if it"
                " lasts, check their frame in TF, their units and their sign",
                outcome.event.sample.samples,
            )
        self._note(outcome)

    def rolling_frame(self, message: Any) -> str:
        return self.channel.source.frame or twist_frame(message) or self.host.config.base_frame

    def imu_attitude(self, forces: Array, messages: Iterable[Any]) -> Quat | None:
        twists = map(sample_of, messages)
        speeds = [(each.stamp_ns * 1e-9, *each.linear[:2], each.angular[2]) for each in twists]
        return attitude_on_wheels(forces, np.array(speeds))

    def status(self, status: Status) -> Status:
        return replace(status, wheel_samples=status.wheel_samples + self.channel.samples)

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        """Return the calibration with the wheels' scale, alignment, lever arm and time offset.

        The fields `wheel_*` are those of the first source of this type that was fused.
        """
        channel, model, given = self.channel, self._model, self.channel.settings
        if not learnt.now.state.has(model.alignment):
            return found
        scale = learnt.quantity(model.alignment, given.scale, given.scale_stddev, slice(1))
        angles = learnt.quantity(model.alignment, 0.0, given.alignment_stddev, slice(1, 3))
        lever = learnt.quantity(model.lever, 0.0, given.lever_stddev)
        offset = learnt.quantity(model.offset, channel.source.time_offset, given.time_offset_stddev)
        is_late = model.offset in learnt.refuted
        own = SensorCalibration(
            time_offset=offset.value[0],
            time_offset_stddev=offset.stddev[0],
            base_T_sensor=self._mount,
            rotation_stddev=rot.ZERO,
            position_stddev=rot.ZERO,
            declared_time_offset=channel.source.time_offset,
            declared_base_T_sensor=self._mount,
            is_fixed=True,
            not_observed=("time offset",) * (not offset.observed),
            differs=("time offset",) * is_late,
            noise_scales={},
            unknowns={
                "scale": scale,
                "yaw_and_pitch": replace(angles, differs=False),
                "lever": replace(lever, differs=False),
            },
            source=channel.label,
            wording=CalibrationWording(offset_parameter=f"{channel.group}.time_offset"),
        )
        found = with_source(found, channel.name, channel.group, own)
        if found.wheel_scale is not None:
            return found
        return replace(
            found,
            wheel_scale=scale.value[0],
            wheel_scale_stddev=scale.stddev[0],
            wheel_time_offset=own.time_offset,
            wheel_time_offset_stddev=own.time_offset_stddev,
            wheel_time_offset_differs=is_late,
        )

    def findings(self, found: Calibration) -> dict[str, tuple[str, str]]:
        channel, said = self.channel, {}
        if (own := found.sources.get(channel.name)) is None:
            return {}
        (scale,), (stddev,) = own.unknowns["scale"].value, own.unknowns["scale"].stddev
        if abs(scale - channel.settings.scale) > max(_WRONG_SCALE, 5.0 * stddev):
            said["wheel_scale"] = (
                f"{self._called} read {scale:.3f} times the true speed, which is allowed for",
                f"divide the driver's wheel radius by that, or set {channel.group}.scale to it",
            )
        if "time offset" in own.differs and not channel.is_named:
            late = own.declared_time_offset - own.time_offset
            way = "late" if late > 0.0 else "early"
            said["wheel_time_offset"] = (
                f"the wheels' speeds are {1e3 * abs(late):.0f} ms {way},"
                " as a driver's rolling mean makes them, which is allowed for",
                f"set wheels.time_offset to {own.time_offset:.3f}, or use calibration.yaml",
            )
        return said

    @property
    def _called(self) -> str:
        return (
            f"the wheels of source {self.channel.name!r}" if self.channel.is_named else "the wheels"
        )

    def _reading_of(self, message: Any) -> WheelReading | None:
        """Check a message. The latest transform places it, since wheels do not roam."""
        channel, is_sample = self.channel, isinstance(message, WheelSample)
        sample = message if is_sample else sample_of(message)
        stamp_ns = channel.imu_time(whole_stamp(sample.stamp_ns))
        try:
            (x, y, z), (_, _, rate) = map(float, sample.linear), map(float, sample.angular)
            a, b, c = map(float, sample.variances)
        except (TypeError, ValueError) as error:
            raise InputError(
                "a wheel sample's linear, angular and variances take three numbers each"
            ) from error
        variances = used_variances((x, y, z), (a, b, c), channel.settings)
        if not math.hypot(x, y, z, rate) < _FASTEST:
            text = "dropped wheels with NaN or an absurd speed; check the driver"
            raise Dropped("invalid_wheels", text)
        if not math.isfinite(variances[0]):
            raise Dropped(
                "wheels_unmeasured",
                "dropped wheel odometry whose covariance says that the forward speed is not"
                " measured; give the driver a true figure, or zeros",
            )
        base_T_wheels = channel.source.mount or sample.base_T_wheels
        if not is_sample:
            base_T_wheels = channel.place(self.rolling_frame(message))
        mount = channel.on_imu(base_T_wheels)
        if not channel.admits(stamp_ns, _SHORTEST_NS):
            return None
        self._mount = base_T_wheels
        return WheelReading(stamp_ns, mount, (x, y, z), rate, variances, channel.may_start())

    def _note(self, outcome: Outcome) -> None:
        """Add up the twists: alone, to check the IMU, and with the gyro, to check them."""
        reading, channel, history = outcome.event.sample, self.channel, self.host.history
        stamp_ns, mount = reading.stamp_ns, reading.mount
        self._alone = self._alone.after(stamp_ns, reading.velocity, reading.turn_rate)
        keyframes = self.host.diagnoser.keyframes_of(self._called)
        if keyframes.is_due(stamp_ns):
            mean = keyframes.reading_until(stamp_ns, True, history)
            keyframes.add(stamp_ns, Fit(self._alone.pose @ mount.inverse()), mean)
        if outcome.after is None:
            return
        spin = rot.subtract(outcome.reading, outcome.after.state.gyro_bias)
        turn_rate, scale = rot.rotate(rot.conjugate(mount.q_xyzw), spin)[2], channel.settings.scale
        velocity = rot.scaled(reading.velocity, 1.0 / scale)
        self._with_gyro = self._with_gyro.after(stamp_ns, velocity, turn_rate)
        path = channel.path_of(self._witness)
        path.has_moved |= any(velocity)
        path.has_reversed |= velocity[0] < -3.0 * channel.settings.speed_stddev
        if path.is_due(stamp_ns):
            path.add(self._with_gyro.pose, mount, outcome, history)

    @cached_property
    def _witness(self) -> Witness:
        name, group, scale = self.channel.name, self.channel.group, self.channel.settings.scale
        return Witness(
            name, name, self._called, Kind.TWIST, scale_parameter=f"{group}.scale", scale=scale
        )
