"""One camera's tracks of points on a room's walls, as a KLT tracker would give them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from se23_estimator import Config, Estimator, FeatureFrame, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.core.headers import frame_of, stamp_of
from se23_estimator.core.health import Health
from se23_estimator.datasets.bag_reader import CLOUD, IMU, Bag
from se23_estimator.datasets.bag_rig import BagTransforms
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import camera_mounting, room_of, truth_at_frames
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.errors import Comparison, compare
from se23_estimator.evaluation.recording import Recording
from se23_estimator.evaluation.replay import arrivals, replay
from se23_estimator.messages.cloud import frame_from
from se23_estimator.messages.common import xyz
from se23_estimator.messages.frames import Frames

from . import rigs
from .ordinary import Robot
from .tag_camera import TagCamera
from .tag_room import tags_on_walls
from .tag_scene import SENSOR, among_tags

_FIRST_ID, _KITTI_STDDEV = 1_000_000, 1.0 / 720.0
_ORDINARY_ROOM = np.array([-4.0, -3.0, 0.0]), np.array([4.0, 3.0, 3.0])
_USUAL_ROOM = 9.0
"""Metres. A hall gets tags that are as much larger."""


@dataclass(frozen=True)
class Tracker:
    """Lengths are in pixels. The shares are for each track and picture."""

    camera: TagCamera = field(default_factory=TagCamera)
    count: int = 150
    noise: float = 0.5
    slide: float = 0.05
    """The step of the random walk by which a track leaves its point."""
    lost: float = 0.03
    wrong: float = 0.01
    farthest: float = np.inf
    """Metres. In a building, the next wall is nearer than the outer ones."""

    def frames(
        self, cameras: Trajectory, room: tuple[Array, Array], seed: int = 0
    ) -> list[FeatureFrame]:
        """Return a frame for each pose. New points are on the walls, or up to 40% nearer."""
        random, lens = np.random.default_rng([seed, 50]), self.camera
        edge = np.array([lens.width, lens.height]) / (2.0 * lens.focal)
        points, slid, ids, frames = np.empty((0, 3)), np.empty((0, 2)), np.empty(0, int), []
        poses = zip(cameras.positions, rot.matrices_of(cameras.q_xyzw), strict=True)
        for index, (position, turn) in enumerate(poses):
            own = (points - position).dot(turn)
            kept = (np.abs(own[:, :2]) < edge * own[:, 2:]).all(axis=1)
            kept &= random.random(len(ids)) > self.lost
            count = self.count - int(kept.sum())
            sights = np.column_stack([random.uniform(-edge, edge, (count, 2)), np.ones(count)])
            sights = sights.dot(turn.T)
            reach = ((np.where(sights > 0.0, room[1], room[0]) - position) / sights).min(axis=1)
            reach = np.minimum(reach, self.farthest)
            new = position + sights * (reach * random.uniform(0.6, 1.0, count))[:, None]
            points, slid = np.vstack([points[kept], new]), np.pad(slid[kept], ((0, count), (0, 0)))
            ids = np.append(ids[kept], _FIRST_ID + index * self.count + np.arange(count))
            slid += random.normal(0.0, self.slide, slid.shape)
            errors = slid + random.normal(0.0, self.noise, slid.shape)
            errors += random.normal(0.0, 10.0, slid.shape) * (
                random.random((len(ids), 1)) < self.wrong
            )
            own = (points - position).dot(turn)
            plane = own[:, :2] / own[:, 2:]
            plane *= lens.focal_scale * (1.0 + lens.k1 * (plane**2).sum(axis=1, keepdims=True))
            plane += np.add(lens.centre, errors / lens.focal)
            rays = np.column_stack([plane, np.ones(len(ids))])
            stddevs = np.full(len(ids), self.noise / lens.focal)
            stamp_ns = int(cameras.stamps_ns[index])
            frames.append(FeatureFrame(stamp_ns, rays, ids, sensor=SENSOR, ray_stddevs=stddevs))
        return frames


class Outcome(NamedTuple):
    estimator: Estimator
    recording: Recording
    comparison: Comparison

    @property
    def errors(self) -> Array:
        return np.asarray(np.linalg.norm(self.comparison.position, axis=1))

    @property
    def bounds(self) -> Array:
        return self.recording.columns("bound_p", 1)[self.comparison.covered, 0]

    def error_at(self, seconds: float) -> float:
        return float(self.errors[self.comparison.seconds.searchsorted(seconds) - 1])


def tracked(
    flight: Flight, seed: int = 0, tracker: Tracker | None = None, mount: Pose | None = None
) -> list[FeatureFrame]:
    """Return a flight's tracks at 20 Hz, with the true mount and true stamps."""
    assert flight.truth is not None
    mount = mount or camera_mounting(flight)
    cameras = truth_at_frames(flight, 20.0).carrying(mount)
    frames = (tracker or Tracker()).frames(cameras, room_of(flight.truth), seed)
    return [replace(each, base_T_sensor=mount) for each in frames]


def tracked_robot(robot: Robot, seed: int) -> list[FeatureFrame]:
    """Return an ordinary robot's tracks, with its lens, and its mount and clock as declared."""
    scene, truth = robot.scene, robot.scene.flight.truth
    assert truth is not None
    stamps_ns = np.arange(truth.stamps_ns[0] + 100_000_000, truth.stamps_ns[-1], 50_000_000)
    cameras = truth.carrying(robot.mount).at(stamps_ns)[1]
    frames = Tracker(scene.camera).frames(cameras, _ORDINARY_ROOM, seed)
    late_ns = -round(1e9 * robot.time_offset)
    return [replace(e, stamp_ns=e.stamp_ns + late_ns, base_T_sensor=scene.mount) for e in frames]


def with_tags_until(
    flight: Flight, frames: Iterable[FeatureFrame], until_s: float, again_s: float = np.inf
) -> list[FeatureFrame]:
    """Add the same camera's view of the tag room, but for a stretch of time."""
    assert flight.truth is not None
    low, high = room_of(flight.truth)
    scale = float(np.max(high - low)) / _USUAL_ROOM
    tags = tags_on_walls(low, high, 1.5 * scale, 0.3 * scale) if scale > 1.5 else None
    first_ns, of_tags = flight.stamps_ns[0], among_tags(flight, TagCamera(), 0, tags).frames()
    kept = (each for each in of_tags if not until_s < (each.stamp_ns - first_ns) * 1e-9 < again_s)
    return [*kept, *frames]


def with_crowd(
    frames: Sequence[FeatureFrame], flight: Flight, span_s: tuple[float, float], count: int = 90
) -> list[FeatureFrame]:
    """Put points on people, 2 m ahead and crossing at 0.5 m/s, in place of as many tracks."""
    assert flight.truth is not None
    random, crowded = np.random.default_rng(51), list(frames)
    cameras = flight.truth.carrying(frames[0].base_T_sensor)
    cameras = cameras.at(np.array([each.stamp_ns for each in frames]))[1]
    seconds, born = (cameras.stamps_ns - flight.stamps_ns[0]) * 1e-9, -np.inf
    for index in np.flatnonzero((seconds > span_s[0]) & (seconds < span_s[1])).tolist():
        pose, frame = cameras.pose(index), frames[index]
        if seconds[index] - born > 2.0:
            born, ids = seconds[index], 10**9 + index * count + np.arange(count)
            places = pose.apply(random.uniform((-1.0, -0.8, 1.8), (0.0, 0.8, 2.2), (count, 3)))
            velocity = np.array(rot.rotate(pose.q_xyzw, (0.5, 0.0, 0.0)))
        own = pose.inverse().apply(places + velocity * (seconds[index] - born))
        own += random.normal(0.0, 2.0 * frame.ray_stddevs[0], own.shape)
        points, ids_seen = np.vstack([frame.points[:-count], own]), np.r_[frame.ids[:-count], ids]
        crowded[index] = replace(frame, points=points, ids=ids_seen)
    return crowded


def scale_of(path: Trajectory, truth: Trajectory) -> float:
    """Return the size of a path over that of the true one, about their means."""
    covered, true = truth.at(path.stamps_ns)
    sizes = (np.linalg.norm(e - e.mean(axis=0)) for e in (path.positions[covered], true.positions))
    return float(next(sizes) / next(sizes))


def miscalibrated(frames: Sequence[FeatureFrame], seed: int) -> list[FeatureFrame]:
    """Declare the mount 1° and 1 cm off, and stamp the pictures 10 ms late."""
    mount = rigs.askew(frames[0].base_T_sensor, seed, 1.0, 0.01)
    return [replace(e, stamp_ns=e.stamp_ns + 10_000_000, base_T_sensor=mount) for e in frames]


def cut(flight: Flight, start_s: float, end_s: float) -> Flight:
    seconds = (flight.stamps_ns - flight.stamps_ns[0]) * 1e-9
    kept = (seconds >= start_s) & (seconds < end_s)
    return replace(
        flight, stamps_ns=flight.stamps_ns[kept], gyro=flight.gyro[kept], accel=flight.accel[kept]
    )


def outcome_of(
    flight: Flight, frames: Sequence[FeatureFrame], align: bool, wheels: Any = (), **settings: Any
) -> Outcome | None:
    """Return None if the filter never starts."""
    assert flight.truth is not None
    estimator = Estimator(Config().updated(settings), base_T_imu=flight.base_T_imu)
    recording = replay(estimator, arrivals(flight, frames, wheels=wheels))
    if not len(recording.stamps_ns):
        return None
    comparison = compare(recording.trajectory, flight.truth, align)
    return comparison and Outcome(estimator, recording, comparison)


def left_rays(folder: Path) -> tuple[Flight, list[FeatureFrame]]:
    """Return a recording of stereo tracks, with each point as the left camera's ray alone."""
    with Bag(folder / "bag") as bag:
        transforms, topics = BagTransforms(bag, Frames(Health())), bag.topics(IMU)
        samples = [bag.decode(data, IMU) for *_, data in bag.read(topics)]
        frames = [frame_from(bag.decode(data, CLOUD)) for *_, data in bag.read(bag.topics(CLOUD))]
        imu, camera = (
            transforms.early("base_link", each) for each in (frame_of(samples[0]), frames[0].sensor)
        )
    assert imu is not None
    assert camera is not None
    table = np.loadtxt(folder / "reference.tum")
    truth = Trajectory(np.round(1e9 * table[:, 0]).astype(np.int64), table[:, 1:4], table[:, 4:])
    readings = (
        [xyz(getattr(e, n)) for e in samples] for n in ("angular_velocity", "linear_acceleration")
    )
    gyro, accel = map(np.array, readings)
    flight = Flight(folder.name, np.array(list(map(stamp_of, samples))), gyro, accel, truth, imu)
    return flight, [
        FeatureFrame(
            each.stamp_ns,
            each.points,
            each.ids,
            base_T_sensor=camera,
            sensor=each.sensor,
            ray_stddevs=np.full(len(each.points), _KITTI_STDDEV),
        )
        for each in frames
    ]
