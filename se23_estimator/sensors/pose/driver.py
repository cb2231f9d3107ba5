"""Poses as a source: their messages and frames, a latched pose, and their calibration."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...core.calibration.extrinsics import Nominal, sensor_of_source
from ...core.channels.calibration import Learnt, with_source
from ...core.channels.clock import Clock
from ...core.channels.driver import Causes, Driver
from ...core.channels.dropped import Dropped
from ...core.channels.proposal import Proposal, Recorded, RecordedRig
from ...core.config import Config, PoseSettings, SensorSettings
from ...core.errors import InputError
from ...core.fusion.history import FIX_RANK, Event, Outcome
from ...core.fusion.model import Part
from ...core.fusion.snapshot import Snapshot
from ...core.geometry.pose import Pose
from ...core.geometry.rotation import Array
from ...core.headers import frame_of, stamp_of
from ...core.integrity.keyframes import Fit
from ...core.integrity.paths import Witness
from ...core.types import NEVER, Calibration, CalibrationWording, whole_stamp
from ...core.wording import called
from ...legacy import BASE_POSE, PoseSample
from ...messages.common import POSE_TYPES, pose_in
from .measured import Measured, covariance_of, measured_of
from .model import PoseModel, PoseReading, completed

_SHORTEST_NS, _MOST_FRAMES = 15_000_000, 16

_BURST_NS, _QUIET_NS = 200_000_000, 500_000_000
"""Old poses within the first time are a latch's. The last holds if none follows in the second."""

_PARKED_SPEED = 0.05


class _Given(NamedTuple):
    """A message's contents. `base_T_child` is None where TF must give it."""

    stamp_ns: int
    parent: str
    child: str
    pose: Pose
    covariance: Array
    base_T_child: Pose | None


@dataclass(slots=True, eq=False)
class _Frame:
    """One frame whose poses come. A named source has only one."""

    sensor: str
    clock: Clock
    poses: PoseModel
    positions: PoseModel
    partial: PoseModel

    def model_for(self, measured: Measured) -> PoseModel:
        return self.partial if not measured.xy else self.poses if measured.yaw else self.positions


class Poses(Driver):
    message_type, samples = POSE_TYPES, "poses"
    provides: Collection[str] = ("position",)
    causes = Causes(
        invalid="invalid_pose",
        no_transform="no_pose_transform",
        too_late="frame_too_late",
        too_early="frame_ahead",
        lost="pose_lost",
        unused="invalid_pose",
    )
    consequences = ("pose_rejected",)
    is_quiet_at_rest = True

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal:
        frame, rows, found = frame_of(topic.messages[0]), [], []
        if frame not in ("", rig.map_frame) and not rig.is_on_map(frame):
            return Proposal(f"its frame {frame!r} is not fixed in the map", is_fused=False)
        for each in topic.messages:
            pose, covariance, _ = pose_in(each)
            with suppress(InputError):
                found.append(measured_of(pose, covariance_of(covariance), None, PoseSettings()))
                rows.append((stamp_of(each) * 1e-9, *pose.position))
        if not found:
            return Proposal("none of its poses measures anything", is_fused=False)
        if not (last := found[-1]).xy:
            return Proposal(f"the {' and '.join(sorted(last.provides))} alone", rank=5)
        if last.yaw:
            return Proposal("poses in the map's frame", rank=5, has_own_map=True)
        return Proposal("positions in the map's frame", rank=5, fixes=np.array(rows))

    def default_settings(self, config: Config) -> PoseSettings:
        return config.poses

    def clear(self) -> None:
        self._frames: dict[str, _Frame] = {}
        self._latched: _Given | None = None
        self._latched_ns = self._first_old_ns = NEVER
        """When that came, and when the first old pose did, by the time that has elapsed."""
        self._has_been_timely = self._has_placed = False

    def take(self, message: Any) -> Sequence[Event]:
        given, history, now_ns = (
            self._given(message),
            self.host.history,
            self.host.health.elapsed_ns,
        )
        self._latched = None
        if not self._has_been_timely:
            oldest_ns = history.stamp_of(0) if history.steps else -NEVER
            is_old = given.stamp_ns + 1e9 * self._time_offset(given.child) <= oldest_ns
            if is_old and self._first_old_ns == NEVER:
                self._first_old_ns = now_ns
            if not is_old or now_ns - self._first_old_ns < _BURST_NS:
                self._latched, self._latched_ns = given, now_ns
                if is_old:
                    return ()
        return self._events(given)

    def keep_house(self) -> Sequence[Event]:
        """Take a latched pose as of now, if nothing has placed the robot and it is parked."""
        given, history = self._latched, self.host.history
        if given is None or self.host.health.elapsed_ns - self._latched_ns < _QUIET_NS:
            return ()
        latest = history.latest
        if latest is not None and latest.provided_ns("velocity", "motion") != NEVER:
            is_moving = math.hypot(*latest.state.navigation.velocity) > _PARKED_SPEED
        else:
            is_moving = history.steps[-1].imu.excitation.shows_time_offset
        if latest is not None and latest.epochs.saw_map:
            self._latched = None
        if is_moving or self._latched is None:
            return ()
        stamp_ns = history.newest_ns - round(1e9 * self._time_offset(given.child))
        return self._events(given._replace(stamp_ns=stamp_ns), is_latched=True)

    def digest(self, outcome: Outcome) -> None:
        reading, verdict = outcome.event.sample, outcome.result.verdict
        is_rejected = verdict is not None and not verdict.accepted
        self.host.health.drops["pose_rejected"] += is_rejected
        self.channel.warn_if_lasting(
            "pose_rejected",
            "the poses contradict the other sensors, and are not fused; check that they are in the"
            f" landmarks' map, and {self._frame_parameter}",
            is_rejected,
        )
        if not reading.measured.xy:
            return
        self._note(outcome)
        if reading.measured.tilt:
            nominal, stamp_ns = reading.nominal, reading.stamp_ns
            keyframes = self.host.diagnoser.keyframes_of(nominal.sensor, source=self.channel.name)
            if keyframes.is_due(stamp_ns):
                keyframes.nominal = nominal
                fit = Fit(reading.measured.pose @ nominal.imu_T_sensor.inverse())
                keyframes.add(
                    stamp_ns, fit, keyframes.reading_until(stamp_ns, True, self.host.history)
                )

    def longest_wait_s(self, now: Snapshot) -> float:
        return (now.observer.expires_ns - now.observer.fitted_ns) * 1e-9

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        """Return the calibration with that of each frame whose poses were fused.

        Poses go by their frame's name, unless a camera has that.
        """
        channel, group = self.channel, self.channel.group
        cure = f"raise their covariances, or {group}.position_stddev and {group}.attitude_stddev"
        for child, each in self._frames.items():
            if (nominal := learnt.nominal(each.sensor)) is None:
                continue
            models = {"poses": each.poses.name, "positions": each.positions.name}
            wording = CalibrationWording("", "", f"{group}.time_offset", self.samples, cure)
            if channel.is_named:
                own = learnt.sensor(nominal, {"poses": channel.name}, wording)
                found = with_source(found, channel.name, group, own)
            else:
                is_taken = child in found.sensors or each.sensor in learnt.config.calibration.saved
                own = learnt.sensor(nominal, models, wording)
                found = replace(
                    found, sensors=found.sensors | {each.sensor if is_taken else child: own}
                )
        return found

    @property
    def _frame_parameter(self) -> str:
        return f"{self.channel.group}.{'frame' if self.channel.is_named else 'child_frame'}"

    def _note(self, outcome: Outcome) -> None:
        """Add a pose to its path. What it does not measure is the estimate's."""
        (model, reading), channel = outcome.event.parts[0], self.channel
        nominal, measured = reading.nominal, reading.measured
        witness = Witness(
            channel.name,
            model.name,
            called(nominal.frame, nominal.source),
            shows_heading=measured.yaw,
            scale_parameter=f"{channel.group}.scale",
            scale=channel.settings.scale,
            nominal=nominal,
        )
        if (path := channel.path_of(witness)).is_due(reading.stamp_ns) and outcome.after:
            mount, path.stddev = nominal.imu_T_sensor, math.sqrt(measured.variances()[3:5].max())
            pose = completed(measured, guess := outcome.after.state.navigation.pose @ mount)
            position = pose.position if measured.z else (*pose.position[:2], guess.position[2])
            path.add(Pose(pose.q_xyzw, position), mount, outcome, self.host.history)

    def _given(self, message: Any) -> _Given:
        if isinstance(message, PoseSample):
            stamp_ns, covariance = whole_stamp(message.stamp_ns), covariance_of(message.covariance)
            pose, mount = message.map_T_sensor, self.channel.source.mount or message.base_T_sensor
            return _Given(stamp_ns, "", message.sensor, pose, covariance, mount)
        pose, given, child = pose_in(message)
        child = self.channel.source.frame or child
        child = BASE_POSE if child in ("", self.host.config.base_frame) else child
        return _Given(stamp_of(message), frame_of(message), child, pose, covariance_of(given), None)

    def _saved(self, child: str) -> SensorSettings | None:
        saved = self.host.config.calibration.saved
        return None if self.channel.is_named else saved.get(f"poses of {child}") or saved.get(child)

    def _time_offset(self, child: str) -> float:
        return (self._saved(child) or self.channel.source).time_offset

    def _events(self, given: _Given, is_latched: bool = False) -> Sequence[Event]:
        channel, map_T_parent = self.channel, self._parent(given.parent)
        try:
            measured = measured_of(given.pose, given.covariance, map_T_parent, channel.settings)
        except InputError as error:
            self._latched = None
            raise Dropped("invalid_pose", f"dropped a pose, as {error}") from None
        self._has_placed |= measured.xy
        self.provides = (
            ("position",) if self._has_placed else tuple(measured.provides - {"position"})
        )
        if self._may_repeat_fixes(measured):
            self._latched = None
            raise Dropped(
                "repeated_fixes",
                f"dropped positions on {channel.topic}, which may repeat the GNSS fixes, as"
                " navsat_transform's do; if they are independent, name them under sources",
            )
        nominal = self._nominal(given)._replace(shared_stddev=channel.settings.attitude_stddev)
        self._latched = None
        stamp_ns, frame = (
            given.stamp_ns + round(1e9 * nominal.time_offset),
            self._frame(given.child),
        )
        if frame is None or not channel.is_timely(stamp_ns, frame.clock):
            return ()
        if not channel.screen.is_due(frame.sensor, stamp_ns, _SHORTEST_NS):
            return ()
        self._has_been_timely = True
        channel.count(stamp_ns)
        reading = PoseReading(stamp_ns, nominal, measured, is_latched, channel.may_start())
        parts: list[Part] = [(frame.model_for(measured), reading)]
        if measured.is_planar and self.host.height_hold is not None:
            parts.append((self.host.height_hold, False))
        return [Event(stamp_ns, parts, FIX_RANK, channel.name, reading, given.pose, frame.sensor)]

    def _may_repeat_fixes(self, measured: Measured) -> bool:
        if self.channel.is_named or measured.yaw or not measured.xy:
            return False
        others = (each.driver for each in self.host.channels.values() if each.source.enabled)
        return any(each.is_geodetic and each.will_place() for each in others)

    def _parent(self, parent: str) -> Pose | None:
        """Return a pose's frame in the map, or None if it is the map.

        Only a static transform may lead to the map: a moving one may well be our own.
        """
        map_frame, transforms = self.host.config.map_frame, self.host.transforms
        if parent in ("", map_frame):
            return None
        if transforms is None or (found := transforms.fixed(map_frame, parent)) is None:
            raise self.channel.missing(
                f"dropped a pose in the frame {parent!r}; if that drifts, give its source the type"
                f" odometry, and otherwise set map_frame to that, or publish a static transform"
                f" from {map_frame!r} to it"
            )
        return found

    def _nominal(self, given: _Given) -> Nominal:
        channel, child, saved = self.channel, given.child, self._saved(given.child)
        frame = "" if child == BASE_POSE else child
        mount = (saved and saved.mount) or given.base_T_child or channel.place(frame)
        if channel.is_named:
            return channel.nominal(frame, mount)
        return Nominal(
            f"poses of {child}",
            channel.on_imu(mount),
            self._time_offset(child),
            frame=child,
            frame_parameter="" if frame else self._frame_parameter,
        )

    def _frame(self, child: str) -> _Frame | None:
        label = self.channel.label
        key = label or child
        if key not in self._frames and len(self._frames) < _MOST_FRAMES:
            sensor = sensor_of_source(label) if label else f"poses of {child}"
            names = (
                label or f"{kind} of {child}".removesuffix(" of ")
                for kind in ("poses", "positions")
            )
            poses, positions = (
                PoseModel(next(names), sensor, shows_heading, self.channel.settings.relocalises)
                for shows_heading in (True, False)
            )
            name = label or f"partial poses of {child}".removesuffix(" of ")
            partial = PoseModel(name, sensor, False, False, on_map=False)
            self._frames[key] = _Frame(sensor, self.channel.new_clock(), poses, positions, partial)
        return self._frames.get(key)
