"""Landmark measurements made from the ground truth: the reference scenarios."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.types import FeatureFrame
from ..vision.triangulation import StereoGeometry
from .flight import Flight
from .trajectory import Trajectory

_MARGIN = 2.0
_UNIFORM_STDDEV = 0.05
_STEREO = StereoGeometry(focal=458.0, cx=376.0, cy=240.0, baseline=0.11)
_IMAGE_SIZE = (752, 480)
_PIXEL_STDDEV = 0.5
_NEAREST, _FARTHEST = 0.3, 12.0
_ON_WALLS, _MOST_SEEN = 600, 30


def room_of(truth: Trajectory) -> tuple[Array, Array]:
    """Return the corners of the flight's bounding box, grown by 2 m."""
    return truth.positions.min(axis=0) - _MARGIN, truth.positions.max(axis=0) + _MARGIN


def truth_at_frames(flight: Flight, rate: float) -> Trajectory:
    """Return the truth at the IMU stamps nearest to a steady rate, wherever there is truth."""
    if flight.truth is None:
        raise InputError(
            f"{flight.name} has no ground truth to make features of; use --features images or none"
        )
    stamps_ns = flight.stamps_ns
    period_ns = float(np.median(np.diff(stamps_ns))) if len(stamps_ns) > 1 else 1.0
    if not 0.0 < rate <= 1.02e9 / period_ns:
        limit = 1e9 / period_ns
        raise InputError(f"the feature rate must be above 0 and at most the IMU's {limit:.0f} Hz")
    ticks = np.floor((stamps_ns - stamps_ns[0] + 0.5 * period_ns) * 1e-9 * rate)
    chosen = np.diff(ticks, prepend=-1.0) > 0.0
    _, truth = flight.truth.at(stamps_ns[chosen])
    if not len(truth):
        raise InputError(
            f"the ground truth of {flight.name} does not overlap its IMU samples in time"
        )
    return truth


def uniform_frames(
    flight: Flight, rate: float = 20.0, seed: int = 0, count: int = 30
) -> Iterator[FeatureFrame]:
    """Yield frames of landmarks all over the room, all seen at once, with isotropic noise."""
    truth = truth_at_frames(flight, rate)
    assert flight.truth is not None
    random = np.random.default_rng([seed, 2])
    landmarks, ids = random.uniform(*room_of(flight.truth), (count, 3)), np.arange(count)
    for index, stamp_ns in enumerate(truth.stamps_ns.tolist()):
        points = truth.pose(index).inverse().apply(landmarks)
        points += random.normal(0.0, _UNIFORM_STDDEV, points.shape)
        yield FeatureFrame(stamp_ns, points, ids, landmarks)


def camera_mounting(flight: Flight) -> Pose:
    """Return cam0's pose, or for a flight without one, an upright camera on its most level axis."""
    if flight.base_T_camera is not None:
        return flight.base_T_camera
    up = np.array(rot.rotate(flight.base_T_imu.q_xyzw, flight.accel.mean(axis=0)))
    vertical = int(np.abs(up).argmax())
    down = -np.copysign(1.0, up[vertical]) * np.eye(3)[vertical]
    forward = np.eye(3)[2 if vertical == 0 else 0]
    return Pose(rot.from_matrix(np.column_stack([np.cross(down, forward), down, forward])))


def stereo_frames(flight: Flight, rate: float = 20.0, seed: int = 0) -> Iterator[FeatureFrame]:
    """Yield frames of landmarks on the room's faces, triangulated from noisy pixels.

    A landmark stays tracked while it is in view.
    """
    base_T_camera = camera_mounting(flight)
    truth = truth_at_frames(flight, rate).carrying(base_T_camera)
    assert flight.truth is not None
    random = np.random.default_rng([seed, 3])
    landmarks = _on_faces(*room_of(flight.truth), random)
    tracked = np.zeros(_ON_WALLS, dtype=bool)
    for index, stamp_ns in enumerate(truth.stamps_ns.tolist()):
        points = truth.pose(index).inverse().apply(landmarks)
        visible = (points[:, 2] > _NEAREST) & (points[:, 2] < _FARTHEST)
        pixels = _STEREO.project(points[visible])
        visible[visible] = ((pixels >= 0.0) & (pixels < (*_IMAGE_SIZE, _IMAGE_SIZE[0]))).all(axis=1)
        tracked &= visible
        fresh = random.permutation(np.flatnonzero(visible & ~tracked))
        tracked[fresh[: _MOST_SEEN - tracked.sum()]] = True
        ids = np.flatnonzero(tracked)
        pixels = _STEREO.project(points[ids]) + random.normal(0.0, _PIXEL_STDDEV, (len(ids), 3))
        in_front = pixels[:, 0] - pixels[:, 2] > _PIXEL_STDDEV
        measured, covariances = _STEREO.triangulate(pixels[in_front], _PIXEL_STDDEV)
        ids = ids[in_front]
        yield FeatureFrame(
            stamp_ns, measured, ids, landmarks[ids], covariances, None, base_T_camera
        )


def without_map(frames: Iterator[FeatureFrame]) -> Iterator[FeatureFrame]:
    """Withhold the positions, and give a point that comes back a new id, as a tracker does."""
    current: dict[int, int] = {}
    fresh = itertools.count()
    for frame in frames:
        assert frame.ids is not None
        current = {
            key: current[key] if key in current else next(fresh) for key in frame.ids.tolist()
        }
        yield replace(frame, ids=np.array(list(current.values()), dtype=int), map_points=None)


def _on_faces(low: Array, high: Array, random: np.random.Generator) -> Array:
    areas = np.prod(high - low) / (high - low)
    points = random.uniform(low, high, (_ON_WALLS, 3))
    axes = random.choice(3, _ON_WALLS, p=areas / areas.sum())
    points[np.arange(_ON_WALLS), axes] = np.where(
        random.random(_ON_WALLS) < 0.5, low[axes], high[axes]
    )
    return points
