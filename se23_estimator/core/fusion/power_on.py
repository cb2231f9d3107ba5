"""A start at power-on, before any source has said where the vehicle is or how it moves."""

from ..ekf.blocks import NAVIGATION
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from .context import Context
from .model import Location, Model, Policy
from .starting import origin_of_odometry, started_from


class PowerOn(Model[Pose | None, None, None]):
    """Keeps the base where it began, level by gravity, until a source has been heard.

    The IMU alone would carry it off. A sample is the pose that was saved, or None for the origin.
    """

    name, policy = "power-on", Policy(is_assumption=True)

    def locate(self, sample: Pose | None, memory: None, context: Context) -> Location:
        if sample is None:
            return origin_of_odometry(context)
        return Location(sample @ context.imu.base_T_imu, on_map=False, is_resumed=True)

    def augment(
        self, state: State, sample: Pose | None, memory: None, context: Context
    ) -> tuple[State, None]:
        snapshot, base_T_imu = context.snapshot, context.imu.base_T_imu
        assert snapshot is not None
        if snapshot.epochs.on_map or snapshot.sources.keys() - {self.name}:
            return state, None
        q_xyzw = state.navigation.q_xyzw
        force = rot.rotate(q_xyzw, rot.subtract(context.imu.mean()[3:], state.accel_bias))
        if context.config.gravity:
            q_xyzw = rot.multiply(rot.aligning(force, context.config.up), q_xyzw)
        position = sample.position if sample else rot.ZERO
        base = Pose(rot.multiply(q_xyzw, rot.conjugate(base_T_imu.q_xyzw)), position)
        location = Location(base @ base_T_imu, on_map=False)
        fresh = started_from(state.stamp_ns, location, base_T_imu, context.config).state
        state = state.forgotten(NAVIGATION, fresh.covariance.of(NAVIGATION))
        return state._replace(navigation=fresh.navigation), None

    def observe(self, state: State, matched: None, context: Context) -> None:
        return None
