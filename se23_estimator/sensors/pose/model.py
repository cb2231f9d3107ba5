"""The pose's measurement model. The observer treats it as it does a pose fitted to landmarks."""

import math
from typing import NamedTuple

import numpy as np

from ...core.calibration.extrinsics import Nominal, with_map_tilt, with_sensor
from ...core.ekf.blocks import POSE, POSITION
from ...core.ekf.state import State
from ...core.fusion.context import Context
from ...core.fusion.extrinsic_rows import chained, sensor_by_imu, view_of
from ...core.fusion.model import (
    COMMON_MODE_SIGMAS,
    Location,
    Model,
    Observation,
    Policy,
    Sight,
    Verdict,
)
from ...core.fusion.snapshot import ProtectionLevelTerms, Quantities, shares_of
from ...core.fusion.starting import origin_of_odometry
from ...core.geometry import rotation as rot
from ...core.geometry.pose import Pose
from ...core.types import NEVER
from .measured import Measured

_SINCE_LATCHED = np.diag([0.0, 0.0, 0.06, 0.05, 0.05, 0.0]) ** 2
"""AMCL publishes again after 0.2 rad or 0.25 m. With these variances the bound covers that."""


class PoseReading(NamedTuple):
    stamp_ns: int
    nominal: Nominal
    measured: Measured
    is_latched: bool = False
    """Whether it is older than its stamp, so that the robot may have moved a little since."""
    may_start: bool = False


class PoseModel(Model[PoseReading, PoseReading, ProtectionLevelTerms]):
    """Without `shows_heading` it takes positions, whose heading a Gaussian sum finds.

    Without `on_map` it takes poses that lack x or y, such as a height or a heading alone.
    """

    blank = ProtectionLevelTerms()

    def __init__(
        self, name: str, sensor: str, shows_heading: bool, relocalises: bool, on_map: bool = True
    ) -> None:
        self.name, self.sensor = name, sensor
        self.policy = Policy(
            calibrates=True,
            fits_pose=on_map,
            on_map=on_map,
            shows_heading=shows_heading,
            is_arbitrated=True,
        )
        self.relocalises = relocalises and shows_heading

    def provides(self, sample: PoseReading) -> Quantities:
        return sample.measured.provides

    def locate(
        self, sample: PoseReading, memory: ProtectionLevelTerms, context: Context
    ) -> Location | None:
        """Return where a measured pose places the vehicle.

        A tilt that is not measured is the estimate's, or else gravity's.
        """
        if not self.policy.on_map:
            return origin_of_odometry(context) if sample.may_start else None
        mount, now, measured = sample.nominal.imu_T_sensor, context.snapshot, sample.measured
        guess = (now.state.navigation.pose if now else origin_of_odometry(context).pose) @ mount
        pose = completed(measured, guess) @ mount.inverse()
        return Location(pose, open_about=None if measured.yaw else measured.pose.position)

    def augment(
        self, state: State, sample: PoseReading, memory: ProtectionLevelTerms, context: Context
    ) -> tuple[State, PoseReading]:
        """Add the sensor's blocks, and process noise on the position if the residuals correlate.

        Such poses wander, as GNSS does, and the position goes along.
        """
        state, measured = (
            with_sensor(state.resolved(), sample.nominal, context.config),
            sample.measured,
        )
        scale, persistence, _ = context.status.learnt
        if (lasting := persistence.correlation**2 * scale.value) and not context.other_sees_map:
            state = state.inflated(POSITION, np.diag(lasting * measured.variances()[3:]))
        return with_map_tilt(state, context.config) if measured.tilt else state, sample

    def observe(self, state: State, matched: PoseReading, context: Context) -> Observation:
        """Measure the sensor's pose. On the other axes, the fit is the filter's own estimate."""
        view, measured = view_of(state, matched, context), matched.measured
        axes = measured.axes
        whitener = np.linalg.inv(np.linalg.cholesky(context.noise * measured.covariance))
        residual = whitener.dot(_errors(state.navigation.pose @ view.mount, measured)[axes])
        by_pose = whitener.dot(sensor_by_imu(state, view)[axes])
        held = 1.0 / (np.abs(state.covariance.variances(POSE)) + 1e-12)
        held[axes] = 0.0
        sight = Sight(view.mount.position, math.inf, held=np.diag(held))
        return Observation(
            chained(residual, by_pose, {}, None, view, context),
            len(axes),
            view=view,
            ids=np.array([int((1 << axes).sum())]),
            sight=sight if self.policy.on_map else None,
        )

    def conclude(
        self,
        state: State,
        matched: PoseReading,
        memory: ProtectionLevelTerms,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, ProtectionLevelTerms]:
        if verdict is None or not verdict.accepted:
            return state, memory
        if matched.is_latched:
            state = state.unanchored().inflated(POSE, _SINCE_LATCHED)
        *turn, x, y, z = (COMMON_MODE_SIGMAS * np.sqrt(matched.measured.variances())).tolist()
        shares = shares_of(math.hypot(x, y), z)
        return state, ProtectionLevelTerms(
            NEVER, math.hypot(x, y, z), math.hypot(*turn), shares=shares
        )

    def protection_terms(
        self, memory: ProtectionLevelTerms, context: Context
    ) -> ProtectionLevelTerms:
        """Return the poses' common-mode error.

        While landmarks are fused, it is left out of the bound.
        """
        if context.sees_landmarks:
            return ProtectionLevelTerms()
        return memory._replace(stamp_ns=context.imu.stamp_ns)


def completed(measured: Measured, guess: Pose) -> Pose:
    """Return the measured pose, with a guess's tilt and heading where it has none."""
    if measured.tilt:
        return measured.pose
    yaw = _yaw_between(guess.q_xyzw, measured.pose.q_xyzw) * measured.yaw
    return Pose(rot.multiply(rot.exp((0.0, 0.0, yaw)), guess.q_xyzw), measured.pose.position)


def _errors(expected: Pose, measured: Measured) -> rot.Array:
    pose = measured.pose
    turn = rot.turn_between(expected.q_xyzw, pose.q_xyzw)
    if not measured.tilt:
        turn = 0.0, 0.0, _yaw_between(expected.q_xyzw, pose.q_xyzw)
    return np.array(turn + rot.subtract(pose.position, expected.position))


def _yaw_between(source: rot.Quat, target: rot.Quat) -> float:
    return rot.yaw_of(rot.multiply(target, rot.conjugate(source)))
