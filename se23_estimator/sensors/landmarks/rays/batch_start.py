"""A start from a few seconds of pictures and IMU samples: at rest, or by an iterated smoother.

The smoother is the filter itself, on a state of its own. It runs through the pictures from a
guess, fuses all tracks at once, and corrects that guess by a clone of the first state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.calibration.extrinsics import Nominal, with_sensor
from ....core.calibration.sensor_view import sensor_view
from ....core.config import Config
from ....core.ekf.blocks import BIASES, INERTIAL, Block
from ....core.ekf.gate import chi2
from ....core.ekf.innovation import innovation_of
from ....core.ekf.measurement import Measurement
from ....core.ekf.propagation import ProcessNoise, propagate
from ....core.ekf.state import State
from ....core.ekf.update import gain_of
from ....core.geometry import rotation as rot
from ....core.geometry.extended_pose import ExtendedPose
from ....core.geometry.rotation import Array
from .bearings import DIRECTION, Bearings, across_of, is_seen
from .first_guess import Step, integrated, preintegrated, velocity_and_gravity, with_gyro_bias
from .start import Start, speed_stddev
from .triangulation import OPTICS, Optics, compressed, triangulated
from .window import Cameras, Window, cameras_of, clones_of, with_picture

_FIRST, _CLONES = Block("the first state", 15), clones_of("a start")

_FEWEST_TRACKS, _MOST_TRACKS, _FEWEST_SIGHTINGS = 12, 60, 3
_MOST_ROUNDS, _CONVERGED = 8, 0.3
"""The last is a step of the velocity, in its own deviations."""

_ANY_TILT, _ANY_SPEED, _SWAY = 0.3, 10.0, 0.02
"""rad and m/s, before the rays are fused; and m/s of a camera that they show at rest."""

_SCALE_STDDEV, _LEAST_AGREEING = 0.12, 0.5
"""How well a start must know the scale, and the share of the tracks that must fit it."""


class Stretch(NamedTuple):
    """Some pictures of one camera. `legs` lead from each to the next, and from the last to now."""

    pictures: Sequence[Bearings]
    legs: Sequence[Sequence[Step]]
    nominal: Nominal
    biases: Array
    bias_covariance: Array
    noise: ProcessNoise
    config: Config


def start_at_rest(stretch: Stretch) -> Start | None:
    """Take the camera to stand if most of its rays do, and the IMU feels only gravity."""
    first, *others = stretch.pictures
    for each in others:
        _, before, after = np.intersect1d(first.ids, each.ids, True, True)
        across = across_of(first.sightings[before])
        moves = np.einsum("nij,nj->ni", across, each.sightings[after, DIRECTION])
        if len(before) < _FEWEST_TRACKS or np.median((moves**2).sum(axis=1)) > 2.0 * chi2(2, 0.1):
            return None
    steps, config = [step for leg in stretch.legs for step in leg], stretch.config
    durations, readings = map(np.array, zip(*steps, strict=True))
    seconds, noise = durations.sum(), stretch.noise
    mean, prior = durations.dot(readings) / seconds, stretch.bias_covariance[3:, 3:]
    force, unfelt = mean[3:] - stretch.biases[3:], (noise.accel + _SWAY**2 / seconds) / seconds
    size = float(np.linalg.norm(force))
    along = prior.dot(force) / (size + 1e-9)
    variance = along.dot(force) / (size + 1e-9) + unfelt
    if (size - config.gravity) ** 2 > chi2(1) * variance:
        return None
    step = along * (size - config.gravity) / variance
    q_xyzw = rot.aligning((force - step).tolist(), config.up)
    tilt_by_force = rot.skew(config.up) / max(config.gravity, 1.0)
    by_bias = np.zeros((15, 3))
    by_bias[:3], by_bias[12:] = tilt_by_force.dot(rot.to_matrix(q_xyzw)), np.eye(3)
    covariance = by_bias.dot(prior - np.outer(along, along) / variance).dot(by_bias.T)
    covariance[:3, :3] += unfelt * tilt_by_force.dot(tilt_by_force.T)
    covariance[6:9, 6:9] += _SWAY**2 * np.eye(3)
    unseen_turn = 2.0 / np.median(np.linalg.norm(across[:, 0], axis=1))
    covariance[9:12, 9:12] += (noise.gyro / seconds + (unseen_turn / seconds) ** 2) * np.eye(3)
    return Start(q_xyzw, rot.ZERO, np.append(mean[:3], stretch.biases[3:] + step), covariance)


def start_in_motion(stretch: Stretch) -> Start | None:
    """Return None until the vehicle has accelerated enough to show the scale."""
    guess = _first_state(stretch, ExtendedPose(), stretch.biases)
    window: Window = _through(guess, stretch).nominal[_CLONES]
    sightings = _longest(window.sightings)
    if is_seen(sightings).sum(axis=0).min() < _FEWEST_TRACKS // 2:
        return None
    (navigation, biases), about = _guessed(sightings, stretch), None
    for _ in range(_MOST_ROUNDS):
        state = _through(_first_state(stretch, navigation, biases), stretch)
        # The biases' prior is about their first values, and not about this guess.
        back = np.linalg.solve(stretch.bias_covariance, stretch.biases - biases)
        prior = state.covariance.of(tuple(state.covariance.layout.sizes), _FIRST)[:, 9:].dot(back)
        state, correction, agreeing = _updated(state, sightings, prior, about)
        about = cameras_of(state, _CLONES)
        step = correction[state.covariance.layout[_FIRST]]
        navigation = navigation.boxplus(step[:3].tolist(), rot.ZERO, step[6:9].tolist())
        biases = biases + step[9:]
        if not math.hypot(*navigation.velocity) < 10.0 * _ANY_SPEED:
            return None
        if math.hypot(*step[6:9]) < _CONVERGED * speed_stddev(state):
            break
    else:
        return None
    if agreeing < _LEAST_AGREEING or _scale_information(state) < _SCALE_STDDEV**-2:
        return None
    covariance = state.covariance.of(INERTIAL).copy()
    covariance[3:6] = covariance[:, 3:6] = 0.0
    q_xyzw, _, velocity = state.navigation
    return Start(q_xyzw, velocity, state.value(BIASES), covariance)


def _scale_information(state: State) -> float:
    """Return the inverse variance of the path's scale, less what the IMU's noise alone would give.

    At a steady speed, the path shrinks until its wobble is that noise, and then seems to be known.
    Each degree of freedom of the wobble adds up to 1.
    """
    arms = cameras_of(state, _CLONES).positions
    arms = arms - arms.mean(axis=0)
    by_clones = np.hstack([0.0 * arms, arms]).ravel() / (np.sum(arms**2) + 1e-12)
    variance = by_clones.dot(state.covariance.of(_CLONES)).dot(by_clones)
    return 1.0 / (abs(variance) + 1e-12) - (len(arms) - 3)


def _longest(sightings: Array) -> Array:
    """Return the tracks that are among the longest of some picture."""
    counts = is_seen(sightings).sum(axis=1)
    sightings = sightings[np.argsort(-counts, kind="stable")[: (counts >= _FEWEST_SIGHTINGS).sum()]]
    seen = is_seen(sightings)
    return np.asarray(sightings[(seen & (seen.cumsum(axis=0) <= _MOST_TRACKS)).any(axis=1)])


def _guessed(sightings: Array, stretch: Stretch) -> tuple[ExtendedPose, Array]:
    mount, legs, config = stretch.nominal.imu_T_sensor, stretch.legs[:-1], stretch.config
    rays = sightings[..., DIRECTION].dot(rot.to_matrix(mount.q_xyzw).T)
    stddev = math.sqrt(stretch.bias_covariance.diagonal()[:3].max())
    biases = with_gyro_bias(rays, legs, stretch.biases, stddev)
    noise = 1.0 / np.median(np.linalg.norm(across_of(sightings[is_seen(sightings)])[:, 0], axis=1))
    velocity, down = velocity_and_gravity(
        rays, preintegrated(legs, biases), mount, config.gravity, noise
    )
    q_xyzw = rot.aligning((-down).tolist(), config.up)
    return ExtendedPose(q_xyzw, rot.ZERO, rot.rotate(q_xyzw, velocity.tolist())), biases


def _first_state(stretch: Stretch, navigation: ExtendedPose, biases: Array) -> State:
    """Return the prior at the stretch's first picture.

    Its position and its heading are exact by definition.
    """
    up, covariance = stretch.config.up, np.zeros((15, 15))
    covariance[:3, :3] = _ANY_TILT**2 * (np.eye(3) - np.outer(up, up))
    covariance[6:9, 6:9], covariance[9:, 9:] = _ANY_SPEED**2 * np.eye(3), stretch.bias_covariance
    state = State.initial(0, navigation, stretch.config).forgotten(INERTIAL, covariance)
    state = with_sensor(state.with_value(BIASES, biases), stretch.nominal, stretch.config)
    return state.added(_FIRST, np.zeros((15, 15)), {INERTIAL: np.eye(15)})


def _through(state: State, stretch: Stretch) -> State:
    """Predict to now, with a clone at each picture."""
    for seen, leg in zip(stretch.pictures, stretch.legs, strict=True):
        view = sensor_view(state, stretch.nominal, state.stamp_ns, leg[0][1])
        state = with_picture(state, _CLONES, seen, view, 0.0)
        for steps in (leg[: len(leg) // 2], leg[len(leg) // 2 :]):
            biases = state.gyro_bias, state.accel_bias
            end = ExtendedPose(*integrated(state.navigation, steps, *biases, state.gravity))
            stamp_ns = state.stamp_ns + round(1e9 * sum(dt for dt, _ in steps))
            state = propagate(state, stamp_ns, end, stretch.noise)
    return state


def _updated(
    state: State, sightings: Array, prior: Array, about: Cameras | None
) -> tuple[State, Array, float]:
    """Fuse the tracks, from a prior with this mean. Return also the share of them that fit.

    They are linearised `about` the last round's cameras. The prior is too vague to gate by, so a
    first update shows which tracks fit the others.
    """
    own = cameras_of(state, _CLONES)
    about = about or own
    between = about.map_R_camera @ own.map_R_camera.swapaxes(1, 2)
    turns = [rot.log(rot.from_matrix(each)) for each in between]
    applied = np.hstack([turns, about.positions - own.positions]).ravel()
    fits = triangulated(sightings, about, Optics(), 1.0)
    jacobians, clones = fits.jacobians[..., :-OPTICS], state.covariance.layout[_CLONES]
    residuals = fits.residuals + jacobians.dot(applied - prior[clones])
    good, noise = fits.is_whole, 1.0
    for _ in range(2):
        residual, jacobian = compressed(residuals[good], jacobians[good])
        measurement = Measurement(residual, {_CLONES: jacobian}, noise * np.eye(len(residual)))
        innovation = innovation_of(state, measurement)
        gain, correction = gain_of(state, innovation)
        left = ((residuals - jacobians.dot(correction[clones])) ** 2).sum(axis=1) / fits.dof
        noise = max(float(np.median(left)), 1.0)
        good = fits.is_whole & (left < 3.0 * noise)
    covariance = state.covariance.updated(gain, innovation.HP, innovation.cov)
    after = state.corrected(prior + correction).with_covariance(covariance)
    return after, prior + correction, float((fits.is_whole & (left < 4.0)).mean())
