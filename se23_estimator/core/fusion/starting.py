"""The first state, and a new pose for a filter that was lost."""

import math

import numpy as np

from ..calibration.noise import NoiseScale, SourceNoise, as_declared
from ..config import Config
from ..ekf.blocks import ATTITUDE, GYRO_BIAS, INERTIAL, NAVIGATION, POSE, VELOCITY
from ..ekf.prediction import Reading
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import Pose
from ..geometry.rotation import Vec3
from ..ppf.observer import Observer
from ..types import NEVER
from .context import Context
from .frame_fit import lever_jacobian
from .model import Location
from .snapshot import Epochs, ModelStatus, Snapshot

START_PATIENCE_NS = 1_000_000_000
"""Dead reckoning waits so long for a source that gives the position to start the filter."""

_FASTEST_GUESS = 20.0
"""m/s. A lost filter's own speed widens its new velocity's deviation, up to this."""


_KNOWN_SPEED_STDDEV = 0.5
"""m/s. A vaguer velocity is the IMU's own drift, and no better than a new guess."""

_SEASONED_DOF, _VAGUER = 100.0, 10.0

_BENT_ATTITUDE, _BENT_GYRO_BIAS = 0.1, 0.01
"""rad and rad/s by which a faulty source may have bent these before it was named."""


def started_at(
    stamp_ns: int, map_T_imu: Pose, config: Config, velocity: Vec3 = rot.ZERO
) -> Snapshot:
    """Start from a pose, as uncertain as the settings say."""
    navigation = ExtendedPose(map_T_imu.q_xyzw, map_T_imu.position, velocity)
    state = State.initial(stamp_ns, navigation, config)
    return Snapshot(state, Observer(), as_declared(config.imu), Epochs(stamp_ns))


def started_as_configured(
    stamp_ns: int, reading: Reading, map_T_base: Pose | None, base_T_imu: Pose, config: Config
) -> Snapshot:
    """Start as the settings say, at the given pose if there is one."""
    initial = config.initial
    base = map_T_base or Pose(rot.normalised(initial.orientation_xyzw), initial.position)
    pose = base @ base_T_imu
    spin = rot.rotate(pose.q_xyzw, rot.subtract(reading, initial.gyro_bias))
    swing = rot.cross(spin, rot.subtract(pose.position, base.position))
    return started_at(stamp_ns, pose, config, rot.add(initial.velocity, swing))


def started_from(stamp_ns: int, location: Location, base_T_imu: Pose, config: Config) -> Snapshot:
    """Return the first snapshot, at a sample's location.

    The covariance is vague, so the sample that gave the pose is fused like any other. At the origin
    of odometry, the base's position and heading define the map frame and are exact. Its tilt is a
    guess, since the vehicle may be accelerating.
    """
    snapshot = started_at(stamp_ns, location.pose, config)
    state = snapshot.state._replace(rival=location.rival)
    if location.stddev or location.speed:
        state = state.forgotten(NAVIGATION, _first_covariance(location, location.speed, config))
    if not location.on_map:
        base = location.pose @ base_T_imu.inverse()
        lever = lever_jacobian(rot.subtract(location.pose.position, base.position))
        variances = [config.initial.attitude_stddev**2] * 2 + [1e-8] * 4
        state = state.forgotten(POSE, lever.dot(np.diag(variances)).dot(lever.T))
    epochs = Epochs(
        stamp_ns, upset_ns=stamp_ns, on_map=location.on_map, is_resumed=location.is_resumed
    )
    return snapshot._replace(state=state, epochs=epochs)


def restarted_at(new: Snapshot, old: Snapshot) -> Snapshot:
    """Keep the old biases' values, the calibration, the map and the noise, at a new start."""
    fresh = new.state
    state = _without_local_blocks(old.state)
    state = state.forgotten(INERTIAL, fresh.covariance.of(INERTIAL))
    state = state._replace(stamp_ns=fresh.stamp_ns, navigation=fresh.navigation, rival=None)
    return new._replace(
        state=state, imu_noise=old.imu_noise, sources=old.sources, turning=old.turning
    )


def taken_back(old: Snapshot, is_placed: bool, config: Config) -> Snapshot:
    """Start anew from the old pose and velocity, with none of the calibration and the noise.

    Unless `is_placed`, a source of the position is to place the vehicle again.
    """
    navigation = old.state.navigation
    new = started_at(old.state.stamp_ns, navigation.pose, config, navigation.velocity)
    stddevs = _BENT_ATTITUDE, config.initial.position_stddev, math.hypot(*navigation.velocity, 0.3)
    state = new.state.forgotten(NAVIGATION, np.diag(np.repeat(stddevs, 3) ** 2))
    # Positions alone do not hold the attitude, so the bias may then have been bent by any amount.
    if old.provided_ns("heading") != NEVER or not old.epochs.has_only_positions:
        state = state.with_value(GYRO_BIAS, np.array(old.state.gyro_bias))
        state = state.forgotten(GYRO_BIAS, _BENT_GYRO_BIAS**2 * np.eye(3))
    epochs = new.epochs._replace(upset_ns=state.stamp_ns, on_map=is_placed and old.epochs.on_map)
    # A source that had agreed is taken at its declared noise, without a newcomer's caution.
    status = ModelStatus(learnt=SourceNoise(NoiseScale(1.0, _SEASONED_DOF)))
    sources = {
        name: record._replace(status=status)
        for name, record in old.sources.items()
        if record.status.standing.agreeing_ns != NEVER
    }
    return new._replace(state=state, epochs=epochs, sources=sources)


def is_tentative(now: Snapshot, config: Config) -> bool:
    """Tell whether dead reckoning on named sources has only just begun, and is not yet shown."""
    is_young = now.state.stamp_ns - now.epochs.started_ns < START_PATIENCE_NS
    return is_young and bool(config.sources) and not (now.epochs.on_map or now.epochs.is_resumed)


def origin_of_odometry(context: Context) -> Location:
    base_T_imu = context.imu.base_T_imu
    force = rot.rotate(base_T_imu.q_xyzw, context.imu.mean()[3:])
    return Location(Pose(rot.aligning(force, context.config.up)) @ base_T_imu, on_map=False)


def with_heading_open(state: State, context: Context) -> State:
    """Return the state with an unknown heading, before the first that is measured.

    Dead reckoning's first heading is exact only by definition.
    """
    assert context.snapshot is not None
    if context.snapshot.epochs.on_map or context.snapshot.provided_ns("heading") != NEVER:
        return state
    up = context.config.up
    return state.unanchored().inflated(ATTITUDE, math.pi**2 * np.outer(up, up))


def relocated(
    state: State, location: Location, config: Config, speed: float | None = None
) -> State:
    """Take a new pose at an unknown velocity. The biases, the calibration and the map stay."""
    pose = location.pose
    if speed is None:
        speed = max(min(math.hypot(*state.navigation.velocity), _FASTEST_GUESS), location.speed)
    state = _without_local_blocks(state)
    state = state.forgotten(NAVIGATION, _first_covariance(location, speed, config))
    return state._replace(navigation=ExtendedPose(pose.q_xyzw, pose.position), rival=location.rival)


def placed_on_map(state: State, location: Location, config: Config) -> State:
    """Take a first pose on the map. The velocity stays in the body's axes, if odometry knew it.

    With T the turn from the old attitude to the new, δv⁺ = T (δv + [v]x δθ) - [v⁺]x δθ⁺.
    """
    q_xyzw, _, velocity = state.navigation
    known = state.covariance.through({ATTITUDE: rot.skew(velocity), VELOCITY: np.eye(3)})
    placed = relocated(state, location, config)
    if not known.trace() < _KNOWN_SPEED_STDDEV**2:
        return placed
    turn = rot.multiply(location.pose.q_xyzw, rot.conjugate(q_xyzw))
    velocity, matrix = rot.rotate(turn, velocity), rot.to_matrix(turn)
    noise = matrix.dot(known).dot(matrix.T)
    covariance = placed.covariance.replaced(VELOCITY, {ATTITUDE: -rot.skew(velocity)}, noise)
    navigation = placed.navigation._replace(velocity=velocity)
    return placed._replace(navigation=navigation, covariance=covariance)


def _first_covariance(location: Location, speed: float, config: Config) -> rot.Array:
    """Return the covariance of attitude, position and velocity at a start.

    It is far vaguer than the sample, whose error would otherwise count as known.
    """
    initial = config.initial
    position_stddev = max(initial.position_stddev, _VAGUER * location.stddev)
    stddevs = initial.attitude_stddev, position_stddev, initial.velocity_stddev + speed
    return np.diag(np.repeat(stddevs, 3) ** 2)


def _without_local_blocks(state: State) -> State:
    """Remove what was estimated relative to the old pose."""
    return state.without(lambda block: block.is_local)
