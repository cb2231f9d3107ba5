"""The measurement model of a plain `Sensor`: value = predict(sensor's state, unknowns) + noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..calibration.extrinsics import sensor_of_source, with_map_tilt, with_sensor
from ..calibration.sensor_view import TIME_COLUMN, SensorView
from ..ekf.blocks import ATTITUDE, GYRO_BIAS, VELOCITY, Block
from ..ekf.covariance import Jacobian, layout_of
from ..ekf.gate import chi2
from ..ekf.state import State
from ..fusion.context import Context
from ..fusion.extrinsic_rows import chained, sensor_by_imu, view_of
from ..fusion.model import (
    COMMON_MODE_SIGMAS,
    Location,
    Model,
    Observation,
    Policy,
    Verdict,
)
from ..fusion.snapshot import ProtectionLevelTerms, Quantities
from ..fusion.starting import origin_of_odometry
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..types import NEVER
from .lasting_error import with_lasting_error
from .position_fit import fitted_position
from .reading import KINEMATICS, Reading
from .row_biases import RowBiases, redundancy
from .sensor import SensorState, Unknown

_QUORUM, _LASTING_BIAS = 0.5, 100.0


class Sample(NamedTuple):
    reading: Reading
    recent: Sequence[Reading]
    """The readings to fit a position to, this one included, or none if no fit is due."""
    may_start: bool
    provides: Quantities


class Estimated(NamedTuple):
    """An unknown, with its block and the values from which that is a deviation."""

    unknown: Unknown
    block: Block
    declared: Array


class Memory(NamedTuple):
    stamp_ns: int = NEVER
    fault: float = 0.0
    shares: tuple[float, float] = (1.0, 1.0)
    """This and `fault` are the position's term of the bound."""
    biases: RowBiases = RowBiases()


@dataclass(slots=True, eq=False)
class Matched:
    """A sample, and what `observe` has last made of it."""

    sample: Sample
    biases: RowBiases
    observation: Observation | None = None
    residual: Array | None = None
    slopes: Array | None = None
    """This and `residual` are at the declared noise. Its columns are the sensor's kinematics."""


class SimpleModel(Model[Sample, Matched, Memory]):
    """A built-in sensor may subclass it."""

    blank = Memory()
    least_noise = 1.0
    lasts_s = math.inf
    """The correlation time of the error in `Reading.lasting`."""
    is_joint = False
    """Whether a sample's numbers fail together, and so are never gated one by one."""

    def __init__(
        self, name: str, provides: Quantities, unknowns: Mapping[str, Estimated], is_geodetic: bool
    ) -> None:
        self.name, self.sensor, self.unknowns = name, sensor_of_source(name), unknowns
        self.policy = Policy(
            provides,
            calibrates=True,
            on_map="position" in provides,
            least_noise=self.least_noise,
            shows_heading=False,
            mismatches=True,
            is_arbitrated=True,
            is_geodetic=is_geodetic,
        )

    def provides(self, sample: Sample) -> Quantities:
        return sample.provides

    def locate(self, sample: Sample, memory: Memory, context: Context) -> Location | None:
        """Return where the sample places the vehicle.

        A position leaves the heading to a Gaussian sum. Anything less starts dead reckoning.
        """
        origin, now = origin_of_odometry(context), context.snapshot
        if not self.policy.on_map:
            return origin if sample.may_start else None
        reading = sample.reading
        mount = reading.nominal.imu_T_sensor
        pose = (now.state.navigation.pose if now else origin.pose) @ mount
        if (
            not sample.recent
            or (found := self._fitted(sample.recent, pose, now and now.state)) is None
        ):
            return None
        stddev = 0.0 if reading.lasting is None else math.sqrt(np.nanmax(reading.lasting[:2]))
        return Location(found @ mount.inverse(), open_about=found.position, stddev=stddev)

    def placed(self, reading: Reading, guess: Pose, state: State) -> Pose | None:
        """Return the sensor's pose by one reading, searching from the guess alone."""
        return self._fitted([reading], guess, state, is_near=True)

    def _fitted(
        self, readings: Sequence[Reading], guess: Pose, state: State | None, is_near: bool = False
    ) -> Pose | None:
        turn, still, message = rot.to_matrix(guess.q_xyzw), np.zeros(3), readings[-1].message
        at = SensorState(np.array(guess.position), turn, still, still, self._values(state), message)
        if (position := fitted_position(readings, at, is_near)) is None:
            return None
        x, y, z = position.tolist()
        return Pose(guess.q_xyzw, (x, y, z))

    def augment(
        self, state: State, sample: Sample, memory: Memory, context: Context
    ) -> tuple[State, Matched]:
        state = with_sensor(state, sample.reading.nominal, context.config)
        if self.policy.on_map:
            state = state.resolved()
            if {"height", "heading"} <= sample.provides:
                state = with_map_tilt(state, context.config)
        for unknown, block, _ in self.unknowns.values():
            if not state.has(block):
                state = state.added(block, unknown.stddev**2 * np.eye(block.width))
            elif unknown.walk and memory.stamp_ns != NEVER:
                seconds = max(state.stamp_ns - memory.stamp_ns, 0) * 1e-9
                state = state.inflated(block, unknown.walk**2 * seconds * np.eye(block.width))
        if (lasting := sample.reading.lasting) is not None:
            block = self.lasting_block(sample.reading)
            state = with_lasting_error(state, block, lasting, self.lasts_s)
            state = _with_step(state, block, sample.reading, context)
        return state, Matched(sample, memory.biases)

    def observe(self, state: State, matched: Matched, context: Context) -> Observation | None:
        """Return the whitened residual and Jacobian.

        A row with a lasting bias has that as noise, many times over, since it does not average.
        Rows are gated alone only if others, or another source, can tell a bad row from a bad state.
        """
        reading, biases = matched.sample.reading, matched.biases.biases
        squares = np.array([biases.get(key, 0.0) ** 2 for key in reading.keys.tolist()])
        scale = (context.noise + _LASTING_BIAS * squares)[:, None] ** -0.5
        view = view_of(state, reading, context)
        at, by_state = self.sensor_state(state, reading, view, context)
        residual, slopes = reading.whitened(at)
        by_sensor = scale * np.hstack([slopes["rotation"], slopes["position"]])
        others: Jacobian = {each.block: scale * slopes[key] for key, each in self.unknowns.items()}
        if reading.lasting is not None:
            block = self.lasting_block(reading)
            by_lasting = reading.whitener.dot(np.eye(block.width)[reading.rows])
            residual = residual - by_lasting.dot(state.value(block))
            others = {**others, block: scale * by_lasting}
        by_pose = by_sensor.dot(sensor_by_imu(state, view))
        measurement = chained(scale[:, 0] * residual, by_pose, others, None, view, context)
        by_rates = scale * np.hstack([slopes["velocity"], slopes["angular_velocity"]])
        if by_rates.any():
            more = by_rates.dot(by_state)
            measurement.jacobian[view.parts][:] += more
            # A gyro reading's noise enters just as its bias does.
            assert context.snapshot is not None
            stddev = math.sqrt(context.snapshot.noise.gyro / context.imu.step_s)
            noise = stddev * more[:, layout_of(view.parts)[GYRO_BIAS]]
            shared = measurement.shared_noise
            noise = noise if shared is None else np.hstack([shared, noise])
            measurement = measurement._replace(shared_noise=noise)
        matched.residual, matched.slopes = residual, np.hstack([slopes[key] for key in KINEMATICS])
        is_by_row = self._is_by_row(reading) and (
            len(residual) == 1
            or context.other_provides(*self.policy.provides)
            or redundancy(matched.slopes) > 0
        )
        group, ids = 1, reading.keys
        if not is_by_row:
            group, ids = len(residual), np.array([hash(tuple(reading.keys.tolist()))])
        matched.observation = Observation(measurement, group, _QUORUM, view=view, ids=ids)
        return matched.observation

    def conclude(
        self,
        state: State,
        matched: Matched,
        memory: Memory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, Memory]:
        """Update the rows' biases and the bound's fault term.

        The fault term is how far an unnoticed bias of the worst row would move the position.
        """
        reading, biases = matched.sample.reading, memory.biases
        # Where most rows are rejected, the linearisation's own error would pass for their biases.
        is_near = len(reading.rows) == 1 or (verdict is not None and verdict.accepted)
        if is_near and self._is_by_row(reading) and matched.residual is not None:
            assert matched.slopes is not None
            biases = biases.after(reading.keys.tolist(), matched.residual, matched.slopes)
        if verdict is None or not verdict.accepted or matched.observation is None:
            return state, memory._replace(stamp_ns=state.stamp_ns, biases=biases)
        fault, shares, (measurement, group, *_) = 0.0, (1.0, 1.0), matched.observation
        if reading.lasting is None and not self.policy.provides.isdisjoint(("position", "height")):
            by_position = next(iter(measurement.jacobian.values()))[:, 3:6]
            gains = np.linalg.pinv(by_position[verdict.inliers.repeat(group)], 0.1)
            whole, level, upright = (
                float(np.linalg.norm(each, axis=0).max()) for each in (gains, gains[:2], gains[2:])
            )
            fault = COMMON_MODE_SIGMAS * whole / math.sqrt(context.noise)
            shares = level / (whole + 1e-30), upright / (whole + 1e-30)
        return state, Memory(state.stamp_ns, fault, shares, biases)

    def protection_terms(self, memory: Memory, context: Context) -> ProtectionLevelTerms:
        fault = 0.0 if context.sees_landmarks else memory.fault
        return ProtectionLevelTerms(memory.stamp_ns, fault, shares=memory.shares)

    def lasting_block(self, reading: Reading) -> Block:
        """Return the block of the Gauss-Markov error of this reading's frame."""
        assert reading.lasting is not None
        name = f"lasting error of {reading.nominal.frame} of source {self.name}"
        return _block_named(name, len(reading.lasting))

    def _is_by_row(self, reading: Reading) -> bool:
        return reading.is_independent and not self.is_joint

    def _values(self, state: State | None) -> dict[str, Array]:
        return {
            key: declared + (state.value(block) if state and state.has(block) else 0.0)
            for key, (_, block, declared) in self.unknowns.items()
        }

    def sensor_state(
        self, state: State, reading: Reading, view: SensorView, context: Context
    ) -> tuple[SensorState, Array]:
        """Return it, and the Jacobian by `view.parts` of v + R (ω x r) and of its rate."""
        (q_xyzw, _, velocity), mount, at = state.navigation, view.mount, layout_of(view.parts)
        pose, spin = (
            state.navigation.pose @ mount,
            rot.subtract(context.imu.reading, state.gyro_bias),
        )
        map_R_imu, imu_R_sensor = rot.to_matrix(q_xyzw), rot.to_matrix(mount.q_xyzw)
        swing, own_spin = map_R_imu.dot(rot.cross(spin, mount.position)), np.dot(spin, imu_R_sensor)
        force = rot.subtract(context.imu.mean()[3:], state.accel_bias)
        jacobian, extrinsics = np.zeros((6, at.size)), at[view.parts[-2]].start
        jacobian[:3, at[ATTITUDE]], jacobian[:3, at[VELOCITY]] = -rot.skew(swing), np.eye(3)
        jacobian[:3, at[GYRO_BIAS]] = map_R_imu.dot(rot.skew(mount.position))
        jacobian[:3, extrinsics + 3 : extrinsics + 6] = map_R_imu @ rot.skew(spin) @ imu_R_sensor
        jacobian[:3, TIME_COLUMN] = map_R_imu.dot(force) + state.gravity
        jacobian[3:, at[GYRO_BIAS]] = -imu_R_sensor.T
        jacobian[3:, extrinsics : extrinsics + 3] = rot.skew(own_spin)
        sensor = SensorState(
            np.array(pose.position),
            map_R_imu.dot(imu_R_sensor),
            swing + velocity,
            own_spin,
            self._values(state),
            reading.message,
        )
        return sensor, jacobian


@cache
def _block_named(name: str, size: int) -> Block:
    return Block(name, size)


def _with_step(state: State, block: Block, reading: Reading, context: Context) -> State:
    """Inflate the lasting error by a rejected residual, if the declared covariance allows that."""
    found = context.status.standing.contradiction
    if found is None or len(residual := found.last.residual) != len(reading.rows):
        return state
    if residual.dot(residual) > chi2(len(residual)):
        return state
    step = np.bincount(reading.rows, np.linalg.solve(reading.whitener, residual), block.width)
    return state.inflated(block, np.outer(step, step))
