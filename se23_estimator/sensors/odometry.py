"""Poses that drift in a frame of their own, fused as motion: lidar, visual or legged odometry.

A pose clone A holds where on the map the odometry's last pose is. Each new pose moves it by the
odometry's own step (ΔR, Δp), and its drift is the clone's process noise:

    R_A⁺ = R_A ΔR,    p_A⁺ = p_A + (1 + scale) R_A Δp

The sensor's pose is then measured as A⁺, with white noise. So jitter does not add up as drift does.
A step that fails the gate is a reset or a loop closure, and A is cloned from the sensor anew.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.calibration.extrinsics import Nominal, sensor_blocks, sensor_of_source, with_sensor
from ..core.channels.calibration import Learnt, with_source
from ..core.channels.driver import Driver
from ..core.channels.dropped import Dropped
from ..core.channels.proposal import Proposal, Recorded, RecordedRig
from ..core.config import Config
from ..core.ekf.blocks import Block
from ..core.ekf.clones import DriftingClone, pose_of, with_clone
from ..core.ekf.covariance import Jacobian
from ..core.ekf.state import State
from ..core.errors import InputError
from ..core.fusion.context import Context
from ..core.fusion.extrinsic_rows import chained, sensor_by_imu, view_of
from ..core.fusion.frame_fit import lever_jacobian
from ..core.fusion.history import MOTION_RANK, Event, Outcome
from ..core.fusion.model import (
    Location,
    Model,
    Observation,
    Policy,
    Verdict,
)
from ..core.fusion.snapshot import ProtectionLevelTerms
from ..core.fusion.starting import origin_of_odometry
from ..core.geometry import rotation as rot
from ..core.geometry.pose import IDENTITY, Pose, checked_pose
from ..core.geometry.rotation import Array
from ..core.headers import frame_of, stamp_of
from ..core.integrity.paths import Kind, Witness
from ..core.parameters import live, parameter
from ..core.types import NEVER, Calibration, CalibrationWording, whole_stamp
from ..core.wording import called
from ..legacy import PoseSample
from ..messages.common import POSE_TYPES, pose_in

_SPACING_NS = 45_000_000
"""Poses add up their own steps, so one in this time holds nearly all that they tell."""

_NOT_MEASURED = 9999.0
"""A variance. RTAB-Map gives this when it is lost, and other publishers more."""

_FREE_DRIFT = 1.0
"""rad² or m² a second, on an axis that is not measured."""

_LONGEST_GAP_S, _MISSED_POSES = 1.0, 3.0
"""After a longer gap the IMU alone cannot tell a reset from motion."""

_FURTHEST, _ONE, _ALL_SIX, _ONE_GROUP = 1e9, np.eye(1), np.eye(6), np.zeros(1, int)


@dataclass(frozen=True)
class OdometrySettings:
    """A source of type odometry. The figures are floors: more noise than this is learnt."""

    position_stddev: float = live(0.003, "Jitter on each axis, m.", 1e-5, 10.0)
    attitude_stddev: float = live(0.002, "Jitter about each axis, rad.", 1e-5, 1.0)
    position_drift: float = live(0.01, "After a metre, m; it grows with the root.", 0.0, 10.0)
    attitude_drift: float = live(0.004, "After a metre or a radian, rad.", 0.0, 1.0)
    scale: float = parameter(1.0, "The true distance over the odometry's.", 1e-3, 1e3)
    scale_stddev: float = parameter(0.01, "Of that scale; 0 holds it.", 0.0, 0.5)


class OdometryReading(NamedTuple):
    stamp_ns: int
    nominal: Nominal
    frame: str
    """The odometry's own."""
    pose: Pose
    variances: Array
    """Of (δθ, δp), as declared. Infinite for what is not measured."""
    settings: OdometrySettings
    may_start: bool = False


class OdometryMemory(NamedTuple):
    last: OdometryReading | None = None
    """That of the clone."""
    separation: float = 0.0
    """Metres that rejected steps may have gone, since the map was last seen."""


class _Step(NamedTuple):
    reading: OdometryReading
    is_continued: bool
    """Whether the clone has been moved to this reading, and so can be measured against."""


class OdometryModel(Model[OdometryReading, _Step, OdometryMemory]):
    blank = OdometryMemory()
    policy = Policy(
        frozenset({"motion"}), calibrates=True, most_correlation=0.0, is_arbitrated=True
    )

    def __init__(self, name: str, declared_scale: float) -> None:
        self.name, self.sensor = name, sensor_of_source(name)
        self.clone = DriftingClone(f"last pose of {name}", 6, is_local=True, is_anchored=True)
        self.scale = Block(f"scale of {name}", 1, declared=lambda *_: (declared_scale,))

    def locate(
        self, sample: OdometryReading, memory: OdometryMemory, context: Context
    ) -> Location | None:
        return origin_of_odometry(context) if sample.may_start else None

    def augment(
        self, state: State, sample: OdometryReading, memory: OdometryMemory, context: Context
    ) -> tuple[State, _Step]:
        state = with_sensor(state, sample.nominal, context.config)
        if not state.has(self.scale):
            state = state.added(self.scale, _ONE * sample.settings.scale_stddev**2)
        if memory.last is None or not state.has(self.clone):
            return state, _Step(sample, False)
        if not _continues(memory.last, sample, context.status.period_s):
            return state, _Step(sample, False)
        return self._stepped(state, memory.last, sample, context), _Step(sample, True)

    def considered(self, state: State, context: Context) -> State:
        """Freeze the scale and the extrinsics, unless another source gives the position.

        Against the IMU alone, the errors of both would bend them by centimetres and degrees.
        """
        if context.other_provides("position"):
            return state.with_frozen(self.scale, None)
        extrinsics = sensor_blocks(self.sensor)[0]
        state = state.with_frozen(extrinsics, _ALL_SIX) if extrinsics in state.priors else state
        return state.with_frozen(self.scale, _ONE)

    def observe(self, state: State, matched: _Step, context: Context) -> Observation | None:
        """Return the residual of the step since the clone.

        The residual is in the clone's axes, so that a turn of both poses leaves it as it is.
        """
        if not matched.is_continued:
            return None
        view, clone = view_of(state, matched.reading, context), pose_of(state, self.clone)
        sensor = state.navigation.pose @ view.mount
        move = rot.subtract(clone.position, sensor.position)
        residual = np.array(rot.turn_between(sensor.q_xyzw, clone.q_xyzw) + move)
        weights = _jitter(matched.reading.settings, context)[:, None] ** -0.5
        by_clone = -weights * lever_jacobian(rot.scaled(move, -1.0))
        by_pose = weights * sensor_by_imu(state, view)
        rows = chained(
            weights[:, 0] * residual, by_pose, {self.clone: by_clone}, None, view, context
        )
        return Observation(rows, 6, view=view, ids=_ONE_GROUP)

    def conclude(
        self,
        state: State,
        matched: _Step,
        memory: OdometryMemory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, OdometryMemory]:
        """Clone the pose anew after a rejected step, and add further ones to the separation.

        One rejected step is a jump of the odometry. If they go on, it may be right after all.
        """
        assert context.snapshot is not None
        reading, last, separation = matched.reading, memory.last, memory.separation
        if verdict is None or not verdict.accepted:
            view = view_of(state, reading, context)
            by_state = sensor_by_imu(state, view).dot(view.equivalent)
            jitter = np.diag(_jitter(reading.settings, context))
            pose = state.navigation.pose @ view.mount
            if verdict is not None and context.status.disputing_ns == NEVER:
                context.count("odometry_jumped")
            elif verdict is not None:
                separation += math.dist(pose.position, pose_of(state, self.clone).position)
            state = with_clone(state, self.clone, pose, {view.parts: by_state}, jitter)
        saw_map = last is None or context.snapshot.epochs.mapped_ns >= last.stamp_ns
        return state, OdometryMemory(reading, 0.0 if saw_map else separation)

    def protection_terms(self, memory: OdometryMemory, context: Context) -> ProtectionLevelTerms:
        return ProtectionLevelTerms(context.imu.stamp_ns, position_separation=memory.separation)

    def _stepped(
        self, state: State, last: OdometryReading, new: OdometryReading, context: Context
    ) -> State:
        """Move the clone by the odometry's step, and add its drift.

        The scale's column is the filter's own travel. The step's jitter would drag the scale.
        """
        settings, clone, step = (
            new.settings,
            pose_of(state, self.clone),
            last.pose.inverse() @ new.pose,
        )
        gain = settings.scale + state.value(self.scale).item()
        moved = clone @ Pose(step.q_xyzw, rot.scaled(step.position, gain))
        seconds = (new.stamp_ns - last.stamp_ns) * 1e-9
        travel = rot.scaled(state.navigation.velocity, seconds / gain)
        jacobian: Jacobian = {
            self.clone: lever_jacobian(rot.subtract(moved.position, clone.position)),
            self.scale: np.array([rot.ZERO + travel]).T,
        }
        metres, radians = gain * math.hypot(*step.position), math.hypot(*rot.log(step.q_xyzw))
        turning = settings.attitude_drift**2 * (metres + radians)
        drift = context.noise * np.repeat([turning, settings.position_drift**2 * metres], 3)
        is_free = np.isinf(new.variances + last.variances)
        grown = np.where(is_free, 0.0, new.variances) - np.where(is_free, 0.0, last.variances)
        drift = np.where(is_free, _FREE_DRIFT * seconds, np.maximum(drift, grown))
        axes = np.kron(np.eye(2), rot.to_matrix((moved @ new.pose.inverse()).q_xyzw))
        moved = Pose(rot.normalised(moved.q_xyzw), moved.position)
        return with_clone(state, self.clone, moved, jacobian, (axes * drift).dot(axes.T))


def _continues(last: OdometryReading, new: OdometryReading, period_s: float) -> bool:
    """Tell whether a step leads from one to the other: no long gap, new frame or new start."""
    longest_s = max(_LONGEST_GAP_S, _MISSED_POSES * period_s) if period_s else math.inf
    is_restarted = new.pose == IDENTITY != last.pose
    seconds = (new.stamp_ns - last.stamp_ns) * 1e-9
    return new.frame == last.frame and 0.0 < seconds <= longest_s and not is_restarted


def _jitter(settings: OdometrySettings, context: Context) -> Array:
    return context.noise * np.repeat([settings.attitude_stddev, settings.position_stddev], 3) ** 2


class Odometry(Driver):
    message_type, provides, samples = POSE_TYPES, ("motion",), "poses"
    consequences = ("source_rejected", "odometry_jumped")

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal:
        """Propose the source if the poses move, in a frame that is not the map's.

        It goes before a twist, unless its poses are a flat integral of that twist.
        """
        poses, frame = [pose_in(each)[0] for each in topic.messages], frame_of(topic.messages[0])
        if frame in ("", rig.map_frame) or len({each.position for each in poses}) < 2:
            return Proposal("it has no poses that move in a frame of their own", is_fused=False)
        is_flat = not any(each.position[2] or any(each.q_xyzw[:2]) for each in poses)
        why = f"poses in the frame {frame!r}, which is not the map's, and so may drift"
        return Proposal(why, rank=1 if is_flat else 3)

    def default_settings(self, config: Config) -> OdometrySettings:
        return OdometrySettings()

    @cached_property
    def _model(self) -> OdometryModel:
        return OdometryModel(self.channel.name, self.channel.settings.scale)

    def clear(self) -> None:
        self._noted: OdometryReading | None = None
        self._losses = 0
        """How often it has said that it is lost. Its frame is then taken for a new one."""

    def take(self, message: Any) -> Sequence[Event]:
        channel = self.channel
        if isinstance(message, PoseSample):
            stamp_ns, frame, child = whole_stamp(message.stamp_ns), "", ""
            pose, covariance = message.map_T_sensor, message.covariance
            mount = channel.source.mount or message.base_T_sensor
        else:
            stamp_ns, frame = stamp_of(message), frame_of(message)
            pose, covariance, child = pose_in(message)
            child = channel.source.frame or child
            mount = channel.place(child)
        pose, variances = self._checked(pose, covariance)
        nominal, stamp_ns = channel.nominal(child, mount), channel.imu_time(stamp_ns)
        if not channel.admits(stamp_ns, _SPACING_NS, ""):
            return ()
        frame = f"{frame} {self._losses}"
        reading = OdometryReading(
            stamp_ns, nominal, frame, pose, variances, channel.settings, channel.may_start()
        )
        return [Event(stamp_ns, [(self._model, reading)], MOTION_RANK, channel.name, reading, pose)]

    def digest(self, outcome: Outcome) -> None:
        verdict = outcome.result.verdict
        self._note(outcome)
        if "odometry_jumped" in outcome.result.counts:
            self.host.health.drops["odometry_jumped"] += 1
        self.channel.warn_if_lasting(
            "source_rejected",
            "its steps contradict the other sensors, and are not fused; check its scale, its frame"
            " and its time offset",
            verdict is not None and not verdict.accepted,
        )

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        model, name, group = self._model, self.channel.name, self.channel.group
        if (nominal := learnt.nominal(model.sensor)) is None:
            return found
        cure = f"raise {group}.position_stddev and {group}.attitude_stddev"
        wording = CalibrationWording("", "", f"{group}.time_offset", self.samples, cure)
        settings, own = self.channel.settings, learnt.sensor(nominal, {"poses": name}, wording)
        scale = learnt.quantity(model.scale, settings.scale, settings.scale_stddev)
        return with_source(found, name, group, replace(own, unknowns={"scale": scale}))

    def _note(self, outcome: Outcome) -> None:
        """Add a pose to its path."""
        reading, last, channel = outcome.event.sample, self._noted, self.channel
        nominal, scale, name = reading.nominal, reading.settings.scale, channel.name
        parameter = f"{channel.group}.scale"
        witness = Witness(
            name, name, called("", name), Kind.ODOMETRY, True, False, parameter, scale, nominal
        )
        path, self._noted = channel.path_of(witness), reading
        if last is None or not _continues(last, reading, 0.0):
            path.restart()
        if path.is_due(reading.stamp_ns):
            pose = Pose(reading.pose.q_xyzw, rot.scaled(reading.pose.position, scale))
            path.add(pose, nominal.imu_T_sensor, outcome, self.host.history)

    def _checked(self, given: Pose, covariance: Any) -> tuple[Pose, Array]:
        """Return a valid pose and its six variances.

        A pose with no roll, pitch or height at all is planar, and says nothing of the tilt.
        """
        declared = np.zeros(36) if covariance is None else np.ravel(covariance)
        if len(declared) != 36:
            raise InputError("a pose's covariance takes 6 x 6 numbers")
        variances = np.roll(declared[::7], 3).clip(0.0)
        variances[~(variances < _NOT_MEASURED)] = math.inf
        try:
            pose = checked_pose(given.q_xyzw, given.position, "it")
            if np.isinf(variances[3:5]).any() or math.hypot(*pose.position) > _FURTHEST:
                raise InputError("its x and y are absurd or declared as not measured")
        except InputError as error:
            self._losses += 1
            message = f"dropped a pose, as {error}; that is how odometry says that it is lost"
            raise Dropped(self.causes.invalid, message) from None
        if not any(pose.q_xyzw[:2]) and not pose.position[2]:
            variances[:2], variances[5] = math.inf, 0.0
        return pose, variances
