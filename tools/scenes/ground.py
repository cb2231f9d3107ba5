"""Robots on the ground: their drives, their wheels, and the people who walk past."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from se23_estimator import FeatureFrame, WheelSample
from se23_estimator.core.geometry.pose import IDENTITY, Pose
from se23_estimator.core.geometry.rotation import Array, Vec3
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import camera_mounting, truth_at_frames, uniform_frames
from se23_estimator.datasets.simulated import START_NS
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.vision.triangulation import StereoGeometry

from . import rigs

Profile = Callable[[Array], Array]
Spans = Sequence[tuple[float, float]]

BLACKOUTS, SLIPS = ((40.0, 70.0), (90.0, 120.0)), ((22.0, 23.0), (55.0, 56.0), (100.0, 101.0))
GYRO_BIAS, _ACCEL_BIAS = (0.002, -0.005, 0.004), (0.05, -0.03, 0.04)
_RATE, _GYRO_NOISE, _ACCEL_NOISE = 200.0, 3.5e-4, 7e-3
_STEREO = StereoGeometry(focal=458.0, cx=376.0, cy=240.0, baseline=0.11)


def between(start: float, end: float, ramp: float = 1.0) -> Profile:
    """Return a profile that rises smoothly to 1 from `start`, and falls to 0 again by `end`."""

    def profile(seconds: Array) -> Array:
        share = np.clip(np.minimum(seconds - start, end - seconds) / ramp, 0.0, 1.0)
        return share * share * (3.0 - 2.0 * share)

    return profile


def drive(
    duration: float,
    forward: Profile = np.zeros_like,
    turn_rate: Profile = np.zeros_like,
    sideways: Profile = np.zeros_like,
    climb: Profile = np.zeros_like,
    seed: int = 0,
) -> Flight:
    """Drive on a level floor. The speeds are the base's, in its own axes."""
    seconds = np.arange(round(duration * _RATE)) / _RATE
    rates = np.outer(turn_rate(seconds), (0.0, 0.0, 1.0))
    attitude = Rotation.from_rotvec(cumulative_trapezoid(rates, seconds, axis=0, initial=0))
    velocities = attitude.apply(np.column_stack([f(seconds) for f in (forward, sideways, climb)]))
    positions = cumulative_trapezoid(velocities, seconds, axis=0, initial=0)
    accel = attitude.inv().apply(np.gradient(velocities, seconds, axis=0) + np.array([0, 0, 9.81]))
    noise = np.random.default_rng([seed, 20]).standard_normal((2, *rates.shape)) * np.sqrt(_RATE)
    stamps_ns = START_NS + np.round(seconds * 1e9).astype(np.int64)
    return Flight(
        "simulated drive",
        stamps_ns,
        rates + _GYRO_NOISE * noise[0] + GYRO_BIAS,
        accel + _ACCEL_NOISE * noise[1] + _ACCEL_BIAS,
        Trajectory(stamps_ns, positions, attitude.as_quat(), velocities),
    )


def roaming(duration: float, seed: int = 0, crabbing: float = 0.0) -> Flight:
    """Drive at up to 1 m/s and half of that on average, in turns to either side."""
    a, b, c = np.random.default_rng([seed, 21]).uniform(0.0, 2.0 * np.pi, 3)
    return drive(
        duration,
        lambda t: 0.5 - 0.5 * np.cos(0.3 * t),
        lambda t: 0.25 * np.sin(0.23 * t + a) + 0.15 * np.sin(0.61 * t + b),
        lambda t: crabbing * np.sin(0.4 * t + c) * np.sin(0.15 * t) ** 2,
        seed=seed,
    )


def circling(duration: float, stop: tuple[float, float] = (0.0, 0.0), seed: int = 0) -> Flight:
    """Drive gently round a room, always turning left, and stand still for the span of `stop`."""
    a, b = np.random.default_rng([seed, 24]).uniform(0.0, 2.0 * np.pi, 2)

    def going(seconds: Array) -> Array:
        return between(1.0, np.inf)(seconds) - between(*stop)(seconds)

    return drive(
        duration,
        lambda t: going(t) * (0.4 + 0.25 * np.sin(0.4 * t + a)),
        lambda t: going(t) * (0.25 + 0.25 * np.sin(0.5 * t + b)),
        seed=seed,
    )


def among_tags(flight: Flight, seed: int = 0) -> list[FeatureFrame]:
    tags = rigs.tag_room(flight, seed)
    return rigs.tag_frames(flight, list(rigs.sightings(flight, tags, seed)), tags)


def within(stamp_ns: int, spans: Spans) -> bool:
    return any(start <= (stamp_ns - START_NS) * 1e-9 < end for start, end in spans)


def wheels(
    flight: Flight,
    slips: Spans = (),
    scale: float = 1.02,
    variances: Vec3 = (1e-4, 1e-4, 1e-4),
    base_T_wheels: Pose = IDENTITY,
    seed: int = 0,
) -> list[WheelSample]:
    """Return twists at 50 Hz, with 1 cm/s of noise while they turn. A slip adds 0.5 m/s."""
    truth, random = flight.truth, np.random.default_rng([seed, 22])
    assert truth is not None
    assert truth.velocities is not None
    attitude = Rotation.from_quat(truth.q_xyzw)
    rates = np.outer(np.gradient(np.unwrap(attitude.as_euler("ZYX")[:, 0])) * _RATE, (0, 0, 1))
    moving = attitude.inv().apply(truth.velocities) + np.cross(rates, base_T_wheels.position)
    moving = Rotation.from_quat(base_T_wheels.q_xyzw).inv().apply(moving)
    twists = np.column_stack([scale * moving[:, :2], rates[:, 2]])[::4]
    twists += random.normal(0.0, 0.01, twists.shape) * (np.abs(twists) > 1e-6)
    return [
        WheelSample(at, (x + 0.5 * within(at, slips), y, 0.0), (0, 0, w), variances, base_T_wheels)
        for at, (x, y, w) in zip(truth.stamps_ns[::4].tolist(), twists.tolist(), strict=True)
    ]


def landmarks(flight: Flight, blackouts: Spans = (), seed: int = 0) -> list[FeatureFrame]:
    return [
        each for each in uniform_frames(flight, seed=seed) if not within(each.stamp_ns, blackouts)
    ]


def among_people(
    flight: Flight,
    speed: float,
    on_them: int,
    walks: Iterable[float] = (4.0,),
    seed: int = 0,
    hides: bool = False,
) -> list[FeatureFrame]:
    """Return stereo tracks of 40 points on a wall, and of a person who crosses at each start.

    One who `hides` the wall does so for the middle half of the way.
    """
    mount, random, frames = camera_mounting(flight), np.random.default_rng([seed, 23]), []
    cameras = truth_at_frames(flight, 20.0).carrying(mount)
    wall = random.uniform((4.0, -2.5, -1.0), (6.5, 2.5, 1.5), (40, 3))
    body = random.uniform((1.8, -0.25, -0.7), (2.1, 0.25, 0.7), (on_them, 3))
    edge = min(1.2, 4.0 * speed)
    for index, stamp_ns in enumerate(cameras.stamps_ns.tolist()):
        points, ids = [wall], [np.arange(len(wall))]
        for count, start in enumerate(walks):
            across = speed * ((stamp_ns - START_NS) * 1e-9 - start) - edge
            if abs(across) <= edge:
                points.append(body + np.array([0.0, across, 0.0]))
                ids.append(1000 * (count + 1) + np.arange(on_them))
                if hides and abs(across) < 0.5 * edge:
                    points[0], ids[0] = wall[:0], ids[0][:0]
        pixels = _STEREO.project(cameras.pose(index).inverse().apply(np.concatenate(points)))
        measured, spreads = _STEREO.triangulate(pixels + random.normal(0.0, 0.5, pixels.shape), 0.5)
        frame = FeatureFrame(stamp_ns, measured, np.concatenate(ids), covariances=spreads)
        frames.append(replace(frame, base_T_sensor=mount))
    return frames


def on_slope(flight: Flight, degrees: float, from_x: float = -np.inf) -> Flight:
    """Bend a level drive's floor upward along x, within a metre from `from_x`."""
    truth = flight.truth
    assert truth is not None
    seconds, (x, y, _) = (truth.stamps_ns - START_NS) * 1e-9, truth.positions.T
    angles = np.radians(degrees) * between(0.0, np.inf)(np.minimum(x - from_x, 2.0))
    bent = [cumulative_trapezoid(f(angles), x, initial=0) for f in (np.cos, np.sin)]
    positions, level = np.column_stack([bent[0], y, bent[1]]), Rotation.from_quat(truth.q_xyzw)
    attitude = Rotation.from_rotvec(np.outer(angles, (0.0, -1.0, 0.0))) * level
    tipping = attitude.inv().apply(np.outer(np.gradient(angles, seconds), (0.0, -1.0, 0.0)))

    def force(places: Array, turn: Rotation) -> Array:
        acceleration = np.gradient(np.gradient(places, seconds, axis=0), seconds, axis=0)
        return turn.inv().apply(acceleration + np.array([0.0, 0.0, 9.81]))

    velocities = np.gradient(positions, seconds, axis=0)
    return replace(
        flight,
        gyro=flight.gyro + tipping,
        accel=flight.accel + force(positions, attitude) - force(truth.positions, level),
        truth=Trajectory(truth.stamps_ns, positions, attitude.as_quat(), velocities),
    )
