"""Things that go wrong in the field, done to a flight on purpose."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.pose import Pose
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.core.types import FeatureFrame
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.trajectory import Trajectory


def seconds_of(flight: Flight, stamps_ns: Array | int) -> Array:
    return (stamps_ns - flight.stamps_ns[0]) * 1e-9


def cut(flight: Flight, start_s: float, end_s: float) -> Flight:
    seconds = seconds_of(flight, flight.stamps_ns)
    kept = (seconds >= start_s) & (seconds < end_s)
    truth, biases = flight.truth, flight.true_biases
    if truth is not None:
        seconds = seconds_of(flight, truth.stamps_ns)
        rows = (seconds >= start_s - 0.01) & (seconds < end_s + 0.01)
        truth, biases = truth.select(rows), None if biases is None else biases[rows]
    readings = flight.stamps_ns[kept], flight.gyro[kept], flight.accel[kept]
    return Flight(flight.name, *readings, truth, biases, flight.base_T_imu, flight.base_T_camera)


def with_wrong_matches(
    frames: Sequence[FeatureFrame], share: float, seed: int = 0
) -> list[FeatureFrame]:
    """Give that share of each frame's points the measurement of another of them."""
    random, spoiled = np.random.default_rng(seed), []
    for frame in frames:
        wrong = random.permutation(len(frame.points))[: round(share * len(frame.points))]
        order = np.arange(len(frame.points))
        order[wrong] = np.roll(wrong, 1)
        covariances = None if frame.covariances is None else frame.covariances[order]
        spoiled.append(replace(frame, points=frame.points[order], covariances=covariances))
    return spoiled


def with_blackout(
    flight: Flight, frames: Sequence[FeatureFrame], start_s: float, end_s: float
) -> list[FeatureFrame]:
    return [each for each in frames if not start_s <= seconds_of(flight, each.stamp_ns) < end_s]


def with_clipped_gyro(flight: Flight, start_s: float, end_s: float, limit: float) -> Flight:
    seconds = seconds_of(flight, flight.stamps_ns)[:, None]
    during = (seconds >= start_s) & (seconds < end_s)
    return replace(flight, gyro=np.where(during, np.clip(flight.gyro, -limit, limit), flight.gyro))


def kidnapped(
    flight: Flight, frames: Sequence[FeatureFrame], at_s: float, degrees: float, metres: float
) -> tuple[Flight, list[FeatureFrame]]:
    """Turn the vehicle about the vertical and move it, unnoticed by the IMU."""
    truth = flight.truth
    assert truth is not None
    first = int(seconds_of(flight, truth.stamps_ns).searchsorted(at_s))
    here = Pose(position=truth.pose(first).position)
    jump = (
        here @ Pose(rot.exp((0.0, 0.0, np.radians(degrees))), (metres, 0.0, 0.0)) @ here.inverse()
    )
    before, after = truth.select(slice(first)), truth.select(slice(first, None)).seen_from(jump)
    velocities = None
    if before.velocities is not None and after.velocities is not None:
        velocities = np.vstack([before.velocities, after.velocities])
    joined = Trajectory(
        truth.stamps_ns,
        np.vstack([before.positions, after.positions]),
        np.vstack([before.q_xyzw, after.q_xyzw]),
        velocities,
    )
    moved = [
        frame
        if frame.stamp_ns < truth.stamps_ns[first] or frame.map_points is None
        else replace(frame, map_points=jump.apply(frame.map_points))
        for frame in frames
    ]
    return replace(flight, truth=joined), moved
