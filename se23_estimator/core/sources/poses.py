"""Poses in the map frame from another system: motion capture, AMCL or SLAM. Each is a pose fit."""

import math
from typing import NamedTuple

import numpy as np

from ..calibration.extrinsics import Nominal, time_offset_of, with_map_tilt, with_sensor
from ..ekf.blocks import GYRO_BIAS, POSITION
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..landmarks.lone_tag import without_facing
from ..types import NEVER
from .context import Context
from .frame_fit import lever_jacobian
from .frame_source import FrameSource, source_name
from .mapped import LINEAR, PATIENCE_S
from .snapshot import Doubt
from .source import Inflate, Location, Observation, Policy, Remedy, Sight, Source, Verdict
from .starting import origin_of_odometry
from .wheels import WHEEL_LEVER, WHEELS

_NO_NOISE = 30.0
"""An error of so many deviations is a jump, and says nothing of the noise."""

_SHARED = 3.3
"""Successive poses may share their whole error, which averaging does not remove. So the bound
allows for this many of its declared deviations.
"""


class PoseReading(NamedTuple):
    """`axes` index what is measured of (δθ, δp) in map axes, and `covariance` is over those."""

    stamp_ns: int
    nominal: Nominal
    map_T_sensor: Pose
    axes: Array
    covariance: Array

    @property
    def has_tilt(self) -> bool:
        return bool(self.axes[0] == 0)


class PoseMemory(NamedTuple):
    rejected: int = 0
    """How many poses running."""
    doubt: Doubt = Doubt()


class Poses(Source[PoseReading, PoseReading, PoseMemory]):
    kind, blank = "poses", PoseMemory()
    policy = Policy(sees_landmarks=True, on_map=True)

    def __init__(self, sensor: str) -> None:
        self.sensor, self.name = sensor, source_name(self.kind, sensor)

    def delay(self, state: State) -> float:
        return time_offset_of(state, self.sensor)

    def locate(self, sample: PoseReading, memory: PoseMemory, context: Context) -> Location | None:
        """A tilt that is not measured is the estimate's, or else gravity's."""
        mount, now = sample.nominal.imu_T_sensor, context.snapshot
        guess = (now.state.navigation.pose if now else origin_of_odometry(context).pose) @ mount
        q_xyzw, position = sample.map_T_sensor.q_xyzw, sample.map_T_sensor.position
        context.note("no_heading", not self.policy.shows_heading)
        if not sample.has_tilt:
            yaw = _yaw_between(guess.q_xyzw, q_xyzw) * self.policy.shows_heading
            q_xyzw = rot.multiply(rot.exp((0.0, 0.0, yaw)), guess.q_xyzw)
        return Location(Pose(q_xyzw, position) @ mount.inverse())

    def augment(
        self, state: State, sample: PoseReading, memory: PoseMemory, context: Context
    ) -> tuple[State, PoseReading]:
        """Residuals that last show that the poses wander, as GNSS does. The position goes along."""
        state = with_sensor(without_facing(state), sample.nominal, context.config)
        for block in (WHEELS, WHEEL_LEVER, GYRO_BIAS):
            state = state.with_frozen(block, None)
        scale, persistence, _ = context.status.learnt
        if (lasting := persistence.correlation**2 * scale.value) and not context.other_sees_map:
            moves, wander = sample.axes >= 3, np.zeros(3)
            wander[sample.axes[moves] - 3] = lasting * sample.covariance.diagonal()[moves]
            state = state.inflated(POSITION, np.diag(wander))
        return with_map_tilt(state, context.config) if sample.has_tilt else state, sample

    def observe(self, state: State, matched: PoseReading, context: Context) -> Observation:
        """Measure the sensor's pose. On the other axes, the fit is the filter's own estimate."""
        view, axes = FrameSource.view(state, matched, context), matched.axes
        by_pose = lever_jacobian(rot.rotate(state.navigation.q_xyzw, view.mount.position))
        whitener = np.linalg.inv(np.linalg.cholesky(context.noise * matched.covariance))
        residual = whitener.dot(_errors(state.navigation.pose @ view.mount, matched)[axes])
        measurement = FrameSource.measured(
            residual, whitener.dot(by_pose[axes]), {}, None, view, context
        )
        held = 1.0 / (np.abs(state.covariance.variances(view.parts[:2])) + 1e-12)
        held[axes] = 0.0
        key = np.array([int((1 << axes).sum())])
        sight = Sight(view.mount.position, math.inf, view, key, held=np.diag(held))
        return Observation(measurement, len(axes), sight=sight)

    def dispute(
        self,
        state: State,
        matched: PoseReading,
        memory: PoseMemory,
        verdict: Verdict,
        context: Context,
    ) -> tuple[State, PoseMemory, Remedy]:
        """A glitch passes within a second. A jump that lasts wins, unless landmarks refute it."""
        config, status = context.config, context.status
        errors = np.zeros(6)
        sensor = state.navigation.pose @ FrameSource.view(state, matched, context).mount
        errors[matched.axes] = _errors(sensor, matched)[matched.axes]
        turn, move = np.linalg.norm(errors.reshape(2, 3), axis=1).tolist()
        noise = math.sqrt(context.noise * matched.covariance[-1, -1])
        far = turn > LINEAR or move > max(config.ppf.position_final, _NO_NOISE * noise)
        context.note("far", far)
        context.note("pose_rejected")
        rejected = memory.rejected + 1
        seconds = max((state.stamp_ns - status.last_fused_ns) * 1e-9, 0.01)
        lasting = status.disputing_ns != NEVER and seconds > PATIENCE_S
        wins = rejected >= config.features.relocalise_frames and (lasting or not far)
        assert context.snapshot is not None
        if context.snapshot.epochs.saw_map and (not wins or context.other_sees_map):
            doubt = memory.doubt._replace(position_apart=move, attitude_apart=turn)
            return state, memory._replace(rejected=rejected, doubt=doubt), None
        if turn > LINEAR or not context.snapshot.epochs.saw_map:
            return state, self.blank, self.locate(matched, memory, context)
        return state, memory, Inflate(move / seconds, far)

    def conclude(
        self,
        state: State,
        matched: PoseReading,
        memory: PoseMemory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, PoseMemory]:
        if verdict is None or not verdict.accepted:
            return state, memory
        variances = np.bincount(matched.axes // 3, matched.covariance.diagonal(), 2)
        attitude, position = (_SHARED * np.sqrt(variances)).tolist()
        return state, PoseMemory(0, Doubt(NEVER, position, attitude))

    def doubt(self, memory: PoseMemory, context: Context) -> Doubt:
        """Landmarks end the doubt of what all poses share, but not a contradiction that goes on."""
        ahead_ns = round(1.5e9 * context.status.period_s) * (memory.rejected > 1)
        faults = (0.0, 0.0) if context.sees_landmarks else memory.doubt[1:3]
        return Doubt(context.imu.stamp_ns + ahead_ns, *faults, *memory.doubt[3:])


class Positions(Poses):
    """Poses with no attitude, as from GNSS. `gaussian_sum` finds their heading."""

    kind, policy = "positions", Poses.policy._replace(shows_heading=False)


def _errors(expected: Pose, reading: PoseReading) -> Array:
    measured = reading.map_T_sensor
    turn = rot.turn_between(expected.q_xyzw, measured.q_xyzw)
    if not reading.has_tilt:
        turn = 0.0, 0.0, _yaw_between(expected.q_xyzw, measured.q_xyzw)
    return np.array(turn + rot.subtract(measured.position, expected.position))


def _yaw_between(source: rot.Quat, target: rot.Quat) -> float:
    *_, z, w = rot.canonical(rot.multiply(target, rot.conjugate(source)))
    return 2.0 * math.atan2(z, w)
