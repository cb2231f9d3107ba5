"""A start in motion, in closed form: the gyro's bias, and then the velocity and gravity.

Everything is in the IMU's axes at the first picture.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ....core.ekf.prediction import Navigation, Reading, predict
from ....core.geometry import rotation as rot
from ....core.geometry.pose import Pose
from ....core.geometry.rotation import Array, Vec3

Step = tuple[float, Reading]
"""So many seconds, and the mean reading over them."""

_APART, _BIAS_ROUNDS, _LINEAR_ROUNDS = 2, 8, 4
_FELT_STDDEV = 1.0
"""m/s² by which the mean force over the pictures may differ from gravity's."""


class Preintegrated(NamedTuple):
    """At each picture, for a start at rest and no gravity."""

    seconds: Array
    rotations: Array
    positions: Array
    velocities: Array


def integrated(
    start: Navigation, steps: Iterable[Step], gyro_bias: Vec3, accel_bias: Vec3, gravity: Vec3
) -> Navigation:
    for dt, reading in steps:
        start = predict(start, reading, gyro_bias, accel_bias, dt, gravity)
    return start


def preintegrated(legs: Sequence[Sequence[Step]], biases: Array) -> Preintegrated:
    """Integrate the IMU to each picture. `legs` lead from each picture to the next."""
    (a, b, c, x, y, z), ends = biases.tolist(), [(rot.NO_ROTATION, rot.ZERO, rot.ZERO)]
    for steps in legs:
        ends.append(integrated(ends[-1], steps, (a, b, c), (x, y, z), rot.ZERO))
    q_xyzw, positions, velocities = map(np.array, zip(*ends, strict=True))
    seconds: Array = np.cumsum([0.0, *(sum(dt for dt, _ in steps) for steps in legs)])
    return Preintegrated(seconds, rot.matrices_of(q_xyzw), positions, velocities)


def with_gyro_bias(
    rays: Array, legs: Sequence[Sequence[Step]], biases: Array, stddev: float
) -> Array:
    """Return the biases with the gyro's that makes each pair's epipolar planes meet in a line.

    `rays` (n, m, 3) are in the IMU's axes, and zero where a track is not seen. That line is the
    pair's baseline t, and each plane's residual (a x b) · t is in radians by Sampson's weight.
    """
    biases, first = biases.copy(), biases[:3]
    paired = (rays[:, :-_APART].any(axis=2) & rays[:, _APART:].any(axis=2)).astype(float)
    weights = paired
    for _ in range(_BIAS_ROUNDS):
        seconds, rotations, _, _ = preintegrated(legs, biases)
        turned = np.einsum("mij,nmj->nmi", rotations, rays)
        a, b = turned[:, :-_APART], turned[:, _APART:]
        normals = np.cross(a, b)
        axes = np.linalg.eigh(np.einsum("nm,nmi,nmj->mij", weights**2, normals, normals))[1]
        along = np.einsum("nmi,mij->nmj", normals, axes)
        across_a, across_b = np.cross(axes[..., 0], a), np.cross(axes[..., 0], b)
        sampson = ((across_a**2 + across_b**2).sum(axis=2) + 0.01) ** -0.5
        errors = np.abs(along[..., 0] * sampson)
        typical = 1.5 * np.median(errors[paired > 0.0]) + 1e-5
        weights = paired * sampson / np.hypot(typical, 0.5 * errors)
        mean = 0.5 * (rotations[:-_APART] + rotations[_APART:])
        by_bias = -np.einsum("nmi,mij->nmj", np.cross(b, across_a), mean)
        by_bias *= (seconds[_APART:] - seconds[:-_APART])[:, None]
        rows = np.concatenate([along[..., 1:], by_bias, along[..., :1]], axis=2)
        whole = np.einsum("nm,nmi,nmj->mij", weights**2, rows, rows)
        own = np.linalg.solve(whole[:, :2, :2] + 1e-9 * np.eye(2), whole[:, :2, 2:])
        reduced = (whole[:, 2:, 2:] - whole[:, 2:, :2] @ own).sum(axis=0)
        gradient = reduced[:3, 3] + (biases[:3] - first) / stddev**2
        biases[:3] -= np.linalg.solve(reduced[:3, :3] + np.eye(3) / stddev**2, gradient)
    return biases


def velocity_and_gravity(
    rays: Array, motion: Preintegrated, mount: Pose, gravity: float, noise: float
) -> tuple[Array, Array]:
    """Solve for both by linear least squares, with each point's distance from its rays.

    The camera is at v t + g t² / 2, plus what the IMU has integrated. `noise` is in radians.
    """
    seconds, rotations, positions, velocities = motion
    turned, seen = np.einsum("mij,nmj->nmi", rotations, rays), rays.any(axis=2)
    off_ray = np.eye(3) - turned[..., None] * turned[..., None, :]
    places = np.zeros((len(seconds), 3, 7))
    places[..., :3], places[..., 3:6] = (
        each[:, None, None] * np.eye(3) for each in (seconds, 0.5 * seconds**2)
    )
    places[..., 6] = positions + rotations.dot(mount.position)
    felt = down = -velocities[-1] / seconds[-1]
    weights: Array = np.asarray(seen / (3.0 * noise) ** 2)
    for _ in range(_LINEAR_ROUNDS):
        weighted = off_ray * weights[..., None, None]
        pulls = (weighted @ places).sum(axis=1)
        points = np.linalg.solve(weighted.sum(axis=1) + 1e-3 * np.eye(3), pulls)
        normal: Array = (places.swapaxes(1, 2) @ weighted.sum(axis=0) @ places).sum(axis=0)
        normal -= np.einsum("nij,nik->jk", pulls, points)
        unit = down / (np.linalg.norm(down) + 1e-9)
        length = 1e3 * normal.diagonal()[:6].max() * np.outer(unit, unit)
        normal[3:6, 3:6] += length + np.eye(3) / _FELT_STDDEV**2
        normal[3:6, 6] -= length.dot(gravity * unit) + felt / _FELT_STDDEV**2
        solution = np.append(
            np.linalg.solve(normal[:6, :6] + 1e-4 * np.eye(6), -normal[:6, 6]), 1.0
        )
        down = solution[3:6]
        sights = points.dot(solution)[:, None] - places.dot(solution)
        ranges = np.maximum(np.linalg.norm(sights, axis=2), 0.5)
        angles = np.linalg.norm(np.cross(sights, turned), axis=2) / ranges
        typical = max(noise, 1.5 * float(np.median(angles[seen])))
        weights = seen / (ranges**2 * (typical**2 + 0.25 * angles**2))
    return solution[:3], down
