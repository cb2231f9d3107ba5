"""The first state: from the settings, from a frame's fit, or at the origin of odometry."""

import math
from dataclasses import replace

import numpy as np

from ..config import Config
from ..correction.funnel import FunnelState, open_funnel
from ..correction.guard import errors_of
from ..fitting.frame import Frame
from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import Pose
from ..geometry.rotation import Vec3
from ..measurements.fitted_pose import by_map_at_body, fit_error, lever_jacobian
from ..measurements.sensor_view import SensorView
from ..motion.prediction import Reading
from ..state.blocks import INERTIAL, NAVIGATION, PLACED
from ..state.covariance import Jacobian
from ..state.state import State
from .calibration_blocks import meet_map
from .context import Context
from .filter_state import NEVER, FilterState, Fixes
from .mirror_test import likelier


def start_at(
    stamp_ns: int, map_T_imu: Pose, config: Config, velocity: Vec3 = rot.ZERO
) -> FilterState:
    """Start from a pose, as uncertain as the settings say."""
    navigation = ExtendedPose(map_T_imu.q_xyzw, map_T_imu.position, velocity)
    return FilterState(State.initial(stamp_ns, navigation, config), Fixes(stamp_ns))


def restart_at(stamp_ns: int, map_T_imu: Pose, old: FilterState, config: Config) -> FilterState:
    """Start from a pose, keeping the biases' values, the calibration and the refined map."""
    new = start_at(stamp_ns, map_T_imu, config)
    covariance = old.state.covariance.replaced(INERTIAL, {}, new.state.covariance.of(INERTIAL))
    navigation = new.state.navigation
    new.state = replace(
        old.state,
        stamp_ns=stamp_ns,
        navigation=navigation,
        covariance=covariance,
        lag=None,
        sensor_turn=None,
    )
    new.state.remove(PLACED)
    new.learning, new.admissions = old.learning, old.admissions
    return new


def start_as_configured(
    stamp_ns: int,
    reading: Reading,
    map_T_base: Pose | None,
    base_T_imu: Pose,
    config: Config,
) -> FilterState:
    """Start as the settings say, at the given pose if there is one."""
    initial = config.initial
    base = map_T_base or Pose(rot.normalised(initial.orientation_xyzw), initial.position)
    pose = base @ base_T_imu
    spin = rot.rotate(pose.q_xyzw, rot.subtract(reading, initial.gyro_bias))
    swing = rot.cross(spin, rot.subtract(pose.position, base.position))
    return start_at(stamp_ns, pose, config, rot.add(initial.velocity, swing))


def start_from(frame: Frame, context: Context) -> FilterState | None:
    """Return a state for this frame to correct, if the frame is enough to start from."""
    config, points, fitted = context.config, frame.check(), frame.fit()
    if fitted is not None and fitted.fit is not None:
        fit = fitted.fit.carried(frame.mount)
        if fitted.mirror is not None:
            fit = likelier(fit, fitted.mirror.carried(frame.mount), context.vertical())
        if config.estimator == "paper" and config.init == "configured":
            # Algorithm 1 has no step without a frame, so its run begins at the first.
            return start_as_configured(
                frame.stamp_ns, context.reading, None, context.base_T_imu, config
            )
        pose = Pose(rot.canonical(fit.q_xyzw), fit.pose.position)
        now = start_at(frame.stamp_ns, pose, config)
        now.fixes = now.fixes._replace(reset_ns=frame.stamp_ns)
        return now
    if may_start_odometry(frame, config) and points.tracks and len(points.tracks.ids) >= 3:
        return start_odometry(frame.stamp_ns, context)
    return None


def may_start_odometry(frame: Frame, config: Config) -> bool:
    refused = config.landmarks.place == "never" or config.estimator == "paper"
    return not (refused or frame.check().has_map)


def start_odometry(stamp_ns: int, context: Context) -> FilterState:
    """The base's position and heading define the map frame, so they are exact.

    Its tilt is a guess, since the vehicle may be accelerating; landmarks turn as that is mended.
    """
    initial, base_T_imu = context.config.initial, context.base_T_imu
    force, up = context.vertical()
    level = rot.aligning(rot.rotate(base_T_imu.q_xyzw, force), up)
    now = start_at(stamp_ns, Pose(level) @ base_T_imu, context.config)
    lever = lever_jacobian(now.state.navigation.position)
    variances = np.diag([initial.attitude_stddev**2] * 2 + [1e-8] * 4)
    now.reset_pose(now.state.navigation, lever @ variances @ lever.T, initial.velocity_stddev, {})
    now.fixes = now.fixes._replace(on_map=False)
    return now


def inherited_errors(fit: PoseFit, sensor: SensorView) -> Jacobian:
    """Return how a pose that is taken from a fit errs with the calibration and the map."""
    causes = {**sensor.by_calibration(), **by_map_at_body(fit)}
    return {part: -matrix for part, matrix in causes.items()}


def meet_first_fit(now: FilterState, fit: PoseFit, sensor: SensorView, config: Config) -> None:
    """Open the funnel around the first error, and make the covariance own up to it."""
    state, navigation = now.state, now.state.navigation
    from_this_frame = now.fixes.reset_ns == state.stamp_ns == now.fixes.started_ns
    if from_this_frame and fit.by_map:
        navigation = ExtendedPose(rot.canonical(fit.q_xyzw), fit.pose.position)
    meet_map(now, config)
    error = fit_error(navigation, fit)
    funnel = open_funnel(state.stamp_ns, errors_of(error), config.ppf)
    now.funnel = now.funnel._replace(funnel=funnel) if now.funnel else FunnelState(funnel)
    if not now.funnel.errors[0] and from_this_frame and error.angle < 1e-9:
        # The state was made from this very fit. Left vague, it does not count the fit twice.
        noise, inherited = 100.0 * fit.pose_covariance(), inherited_errors(fit, sensor)
        now.reset_pose(navigation, noise, config.initial.velocity_stddev, inherited)
        return
    distance = math.dist(navigation.position, fit.pose.position)
    stddevs = np.sqrt(state.covariance.variances(NAVIGATION))
    attitude, position, velocity = stddevs.reshape(3, 3).max(axis=1)
    if error.angle < attitude and distance < position:
        return
    # Linearised correlations mean nothing across such an error, nor does a velocity that took
    # gravity for acceleration.
    waited = (state.stamp_ns - now.fixes.started_ns) * 1e-9
    if config.gravity * error.angle * waited > config.initial.velocity_stddev:
        navigation = navigation._replace(velocity=rot.ZERO)
    variances = np.repeat([max(attitude, error.angle), max(position, distance)], 3) ** 2
    now.reset_pose(navigation, np.diag(variances), velocity, {})
    now.fixes = now.fixes._replace(reset_ns=NEVER)
