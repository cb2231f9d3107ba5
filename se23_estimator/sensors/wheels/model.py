"""The wheels' measurement model: the velocity of a point on the vehicle."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.config import WheelSettings
from ...core.ekf.blocks import ATTITUDE, GYRO_BIAS, IMU_STATE, VELOCITY, Block
from ...core.ekf.clones import ZUPT_CLONE
from ...core.ekf.covariance import layout_of
from ...core.ekf.measurement import Measurement
from ...core.ekf.prediction import Reading
from ...core.ekf.state import Prior, State
from ...core.fusion.context import Context
from ...core.fusion.model import Location, Model, Observation, Policy, Verdict
from ...core.fusion.snapshot import ProtectionLevelTerms, Turning
from ...core.fusion.starting import origin_of_odometry
from ...core.geometry import rotation as rot
from ...core.geometry.pose import Pose
from ...core.geometry.rotation import ZERO, Array, Vec3
from ...core.types import NEVER

_AT = layout_of(IMU_STATE)
_ALL_THREE, _WHOLE_LEVER = np.eye(3), np.eye(1)

_LONGEST_SLIP_S = 3.0
"""After this long with no other source, the IMU is the likelier to be wrong."""

_SIDEWAYS_IN_TURNS = 0.05
"""Metres a second of sliding, for each rad/s."""

_OFFSET_TOLERANCE = _LEVER_TOLERANCE = np.array([0.005**2])
_FASTEST_TURN = 10.0
"""rad/s. Drivers that differentiate a wrapped heading give spikes beyond this."""

_QUICK_S, _SLOW_S = 0.05, 0.2
_CARRYING_SPEED, _STOPPING_NS, _STEADY_WALK_NS = 1.5, 400_000_000, 3_000_000_000


class WheelReading(NamedTuple):
    """In the wheels' frame, at `mount` on the IMU. An axis not measured has variance inf."""

    stamp_ns: int
    mount: Pose
    velocity: Vec3
    turn_rate: float
    variances: Vec3
    may_start: bool = False
    """Whether to start odometry on it, as no landmark is to be expected."""
    at_rest: bool = False
    samples: int = 1
    """Of how many it is the mean."""


class Rolling(NamedTuple):
    """How the wheels last moved. `spin` is in the IMU's axes."""

    stamp_ns: int = NEVER
    spin: Vec3 = ZERO
    quick: float = 0.0
    slow: float = 0.0
    """This and `quick` are the forward speed through two low-pass filters."""
    astray: float = 0.0
    """Metres that the vehicle may have gone, since it last saw the map, while the IMU disagreed."""
    unrest_ns: int = NEVER
    """Since when the wheels have stood, and the IMU has not."""
    carried_ns: int = NEVER
    """When that had last gone on for longer than a stop explains."""

    @property
    def acceleration(self) -> float:
        return (self.quick - self.slow) / (_SLOW_S - _QUICK_S)


class WheelModel(Model[WheelReading, tuple[WheelReading, Rolling], Rolling]):
    """`alignment` holds the deviation of the scale, and the yaw and pitch of the way they roll."""

    blank = Rolling()
    policy = Policy(
        frozenset({"velocity"}),
        most_correlation=0.0,
        is_arbitrated=True,
        patience_s=_LONGEST_SLIP_S,
    )

    def __init__(
        self, name: str, settings: WheelSettings, time_offset: Callable[[], float]
    ) -> None:
        self.name, self._settings = name, settings
        self.alignment = Block(
            f"scale, yaw and pitch of {name}",
            3,
            needs_position=True,
            declared=lambda *_: (settings.scale,),
        )
        self.lever = Block(f"lever of {name}", 1, needs_position=True, declared=lambda *_: ())
        self.offset = Block(f"delay of {name}", 1, declared=lambda *_: (time_offset(),))
        self._own = self.alignment, self.lever, self.offset
        self.parts = (*IMU_STATE, *self._own)

    def locate(self, sample: WheelReading, memory: Rolling, context: Context) -> Location | None:
        return origin_of_odometry(context) if sample.may_start else None

    def augment(
        self, state: State, sample: WheelReading, memory: Rolling, context: Context
    ) -> tuple[State, tuple[WheelReading, Rolling]]:
        """Add the wheels' blocks, and freeze those that nothing shows now.

        Only landmarks show the wheels' own scale and alignment, and the gyro's bias in yaw.
        """
        if not state.has(self.alignment):
            given = self._settings
            stddevs = [given.scale_stddev, *[given.alignment_stddev] * 2]
            lever = Prior(np.array([given.lever_stddev**2]), np.zeros(1), _LEVER_TOLERANCE)
            prior = Prior(np.array([given.time_offset_stddev**2]), np.zeros(1), _OFFSET_TOLERANCE)
            state = state.added(self.alignment, np.diag(stddevs) ** 2)
            state = state.calibrating(self.lever, lever).calibrating(self.offset, prior)
        is_seen = context.sees_landmarks
        state = state.with_frozen(self.alignment, None if is_seen else _ALL_THREE)
        state = state.with_frozen(self.lever, None if is_seen else _WHOLE_LEVER)
        if not state.has(ZUPT_CLONE):
            normal = np.array(rot.rotate(sample.mount.q_xyzw, (0.0, 0.0, 1.0)))[:, None]
            state = state.with_frozen(GYRO_BIAS, None if is_seen else normal)
        return state, (sample, memory)

    def observe(
        self, state: State, matched: tuple[WheelReading, Rolling], context: Context
    ) -> Observation | None:
        reading, rolling = matched
        if state.has(ZUPT_CLONE):
            return None
        delay = -state.value(self.offset).item()
        imu = (
            context.imu.mean(abs(delay)) if abs(delay) > context.imu.step_s else context.imu.reading
        )
        residual, jacobian = self.rows(state, reading, imu)
        # The IMU's acceleration is in the residual too, so its noise would drag the offset.
        noise = math.sqrt(context.noise * reading.variances[0])
        slope = rolling.acceleration
        jacobian[0, -1] = slope if abs(slope) * _SLOW_S > noise else 0.0
        forward, sideways, upward = reading.variances
        sideways += (_SIDEWAYS_IN_TURNS * min(abs(reading.turn_rate), _FASTEST_TURN)) ** 2
        weights = (context.noise * np.array([forward, sideways, upward])) ** -0.5
        rows = weights > 0.0
        residual, jacobian = (residual * weights)[rows], (jacobian * weights[:, None])[rows]
        measurement = Measurement(residual, {self.parts: jacobian})
        return Observation(measurement, len(residual), ids=np.packbits(rows))

    def conclude(
        self,
        state: State,
        matched: tuple[WheelReading, Rolling],
        memory: Rolling,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, Rolling]:
        reading, spin = matched[0], memory.spin
        if abs(reading.turn_rate) < _FASTEST_TURN:
            spin = rot.rotate(reading.mount.q_xyzw, (0.0, 0.0, reading.turn_rate))
        dt, speed = (state.stamp_ns - memory.stamp_ns) * 1e-9, reading.velocity[0]
        slips = verdict is not None and not verdict.accepted
        after = self._with_separation(state, reading, memory, slips, context)
        quick = slow = memory.slow
        if not slips:
            quick = speed + (memory.quick - speed) * math.exp(-dt / _QUICK_S)
            slow = speed + (memory.slow - speed) * math.exp(-dt / _SLOW_S)
        return state, after._replace(stamp_ns=state.stamp_ns, spin=spin, quick=quick, slow=slow)

    def turning(self, memory: Rolling) -> Turning:
        return Turning(memory.stamp_ns, memory.spin)

    def protection_terms(self, memory: Rolling, context: Context) -> ProtectionLevelTerms:
        return ProtectionLevelTerms(memory.stamp_ns, position_separation=memory.astray)

    def rows(self, state: State, reading: WheelReading, imu: Reading) -> tuple[Array, Array]:
        """Measure scale (u + (0, yaw u_x - lever ω_z, pitch u_x)), with u = W'(R'v + ω x r).

        The two angles say how far the way of travel is from the frame's x axis. The lever is how
        far the frame is ahead of the point that does not slide sideways. R'v is taken back to the
        wheels' time by `imu`, the mean reading since then. The column by that time is left zero.
        """
        (q_xyzw, _, velocity), mount = state.navigation, reading.mount
        scale, yaw, pitch, lever, offset = state.value(self._own).tolist()
        spin, to_body = rot.subtract(imu, state.gyro_bias), rot.conjugate(q_xyzw)
        own = rot.rotate(to_body, velocity)
        force = rot.add(rot.subtract(imu[3:], state.accel_bias), rot.rotate(to_body, state.gravity))
        own = rot.add(own, rot.subtract(force, rot.cross(spin, own)), offset)
        to_wheels = rot.conjugate(mount.q_xyzw)
        x, y, z = rot.rotate(to_wheels, rot.add(own, rot.cross(spin, mount.position)))
        turn_rate, gain = rot.rotate(to_wheels, spin)[2], self._settings.scale + scale
        true = x, y + yaw * x - lever * turn_rate, z + pitch * x

        back = rot.to_matrix(to_wheels)
        by_own = np.array(
            [[gain, 0.0, 0.0], [gain * yaw, gain, 0.0], [gain * pitch, 0.0, gain]]
        ).dot(back)
        by_velocity, jacobian = by_own.dot(rot.to_matrix(to_body)), np.zeros((3, _AT.size + 5))
        jacobian[:, _AT[ATTITUDE]] = by_velocity.dot(rot.skew(velocity))
        jacobian[:, _AT[VELOCITY]] = by_velocity
        jacobian[:, _AT[GYRO_BIAS]] = by_own.dot(rot.skew(mount.position))
        jacobian[1, _AT[GYRO_BIAS]] += gain * lever * back[2]
        jacobian[:, _AT.size : -1] = (
            (true[0], 0.0, 0.0, 0.0),
            (true[1], gain * x, 0.0, -gain * turn_rate),
            (true[2], 0.0, gain * x, 0.0),
        )
        return np.array(rot.add(reading.velocity, true, -gain)), jacobian

    def _with_separation(
        self, state: State, reading: WheelReading, memory: Rolling, slips: bool, context: Context
    ) -> Rolling:
        """Add how far the vehicle may have gone unnoticed since the last reading.

        In a slip the wheels may be right after all. Where they stand and the IMU moves, the vehicle
        may be carried, and a steady walk then looks like rest for a while.
        """
        assert context.snapshot is not None
        now_ns, astray = state.stamp_ns, memory.astray
        unrest_ns, carried_ns = memory.unrest_ns, memory.carried_ns
        if context.snapshot.epochs.mapped_ns >= memory.stamp_ns:
            astray, carried_ns = 0.0, NEVER
        if not reading.at_rest or state.has(ZUPT_CLONE):
            unrest_ns = NEVER
        elif unrest_ns == NEVER:
            unrest_ns = now_ns
        elif now_ns - unrest_ns > _STOPPING_NS:
            carried_ns = now_ns
        speed = _CARRYING_SPEED * (reading.at_rest and now_ns - carried_ns < _STEADY_WALK_NS)
        if slips:
            speed = max(speed, math.hypot(*self.rows(state, reading, context.imu.reading)[0][:2]))
        astray += speed * min((now_ns - memory.stamp_ns) * 1e-9, 1.0)
        return Rolling(astray=astray, unrest_ns=unrest_ns, carried_ns=carried_ns)
