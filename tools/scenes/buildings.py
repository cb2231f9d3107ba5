"""Rounds to survey: a loop with tags far apart, and a floor with many."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from se23_estimator import FeatureFrame, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.datasets.bag_writer import Messages
from se23_estimator.datasets.simulated import START_NS
from se23_estimator.maps.tags import Tag

from . import rigs
from .motions import Motion, after_rest, hand_held, waves
from .odometry import drifting
from .ordinary import FORWARD, imu_of, wheels_of
from .rays import Tracker
from .tag_camera import TagCamera
from .tag_scene import SENSOR, TagScene

TAG_SIZE = 0.2
MOUNT = Pose(FORWARD, (0.1, 0.0, 0.05))

Stream = Callable[[Messages], Iterator[tuple[int, str, Any]]]


def _round(random: np.random.Generator, radius: float, is_carried: bool) -> Motion:
    """Go anticlockwise at about 1 m/s, from the x axis, after a second at rest."""
    clock, pace = after_rest(1.0), waves(random, [0.6], 0.4, 1.2)
    bobbing = waves(random, [0.02 * is_carried] * 3, 7.0, 13.0)
    weaving = waves(random, [0.25 * is_carried] * 3, 0.8, 2.0)
    sway = waves(random, [0.25 * is_carried + 0.003] * 2 + [0.25 * is_carried], 1.2, 3.5)

    def angle(seconds: Array) -> Array:
        return (clock(seconds) + pace(clock(seconds))[:, 0]) / radius

    def position(seconds: Array) -> Array:
        at, own = angle(seconds), clock(seconds)
        ring = np.column_stack([radius * np.cos(at), radius * np.sin(at), 0.0 * at + 1.0])
        return ring + bobbing(own) + weaving(own)

    def attitude(seconds: Array) -> Rotation:
        ahead = Rotation.from_rotvec(np.outer(angle(seconds) + 0.5 * np.pi, (0.0, 0.0, 1.0)))
        return ahead * Rotation.from_rotvec(sway(clock(seconds)))

    return Motion(position, attitude)


def _scene(
    random: np.random.Generator, motion: Motion, duration: float, tags: dict[int, Tag]
) -> TagScene:
    """The IMU has errors of scale, and the camera is declared 1° and 1 cm off."""
    truth, camera = motion.truth(np.arange(0.0, duration + 0.1, 0.005)), TagCamera()
    flight = replace(imu_of(random, motion, duration, frozenset(["imu scale"]))[0], truth=truth)
    stamps_ns = START_NS + np.arange(100_000_000, 1e9 * duration, 50_000_000).astype(np.int64)
    seed = int(random.integers(1000))
    seen = camera.sightings(truth.carrying(MOUNT), stamps_ns, tags, seed)
    return TagScene(flight, camera, rigs.askew(MOUNT, seed, 1.0, 0.01), tags, seen)


def sparse_loop(seed: int, is_carried: bool, pairs: int = 5, apart: float = 19.0) -> TagScene:
    """Return one round past pairs of tags that are so many metres apart, and a little more."""
    random, radius, tags = np.random.default_rng([seed, 60]), pairs * apart / (2.0 * np.pi), {}
    for key in range(2 * pairs):
        at, side = (4.0 + apart * (key // 2)) / radius, key % 2
        turn = Pose(rot.exp((0.0, 0.0, at)))
        facing_back = rot.exp((0.5 * np.pi, 0.0, 0.0))
        place = radius - 0.7 + 1.4 * side, 0.0, 0.8 + 0.4 * side
        tags[key] = Tag(TAG_SIZE, turn @ Pose(facing_back, place))
    motion, duration = _round(random, radius, is_carried), pairs * apart + 6.0
    scene = _scene(random, motion, duration, tags)
    return scene if is_carried else scene.on_wheels(wheels_of(random, motion, duration))


def tagged_floor(seed: int, side: int = 9, duration: float = 150.0) -> TagScene:
    """Return a hand-held walk over a grid of tags on the floor, with some 15 in each picture."""
    random = np.random.default_rng([seed, 61])
    places = 0.6 * (np.mgrid[:side, :side].reshape(2, -1).T - 0.5 * (side - 1))
    tags = {
        k: Tag(TAG_SIZE, Pose(position=(x, y, 0.0))) for k, (x, y) in enumerate(places.tolist())
    }
    raised = np.array([0.0, 0.0, 0.3])
    walk, down = hand_held(random, 1.0), Rotation.from_rotvec((0.0, 1.0, 0.0))
    motion = Motion(lambda t: walk.position(t) + raised, lambda t: walk.attitude(t) * down)
    return _scene(random, motion, duration, tags)


def tracks_of(scene: TagScene, seed: int) -> list[FeatureFrame]:
    """Return the camera's tracks, of points within 8 m."""
    truth = scene.flight.truth
    assert truth is not None
    cameras = truth.carrying(MOUNT).at(np.array([at for at, _ in scene.seen]))[1]
    hall = truth.positions.min(axis=0) - (8.0, 8.0, 0.7), truth.positions.max(axis=0) + 8.0
    return Tracker(scene.camera, farthest=8.0).frames(cameras, hall, seed)


def with_tracks(scene: TagScene, seed: int) -> Stream:
    frames = tracks_of(scene, seed)
    return lambda make: ((e.stamp_ns, "/features", make.cloud(e, SENSOR)) for e in frames)


def with_odometry(scene: TagScene, seed: int) -> Stream:
    """Return a lidar odometry's poses, which drift, and are 2% too short."""
    poses, frames = drifting(scene.flight, 10.0, scale=1.02, seed=seed), ("odom", "base_link")
    return lambda make: (
        (e.stamp_ns, "/lidar_odometry", make.odometry(e.stamp_ns, frames, e.map_T_sensor, None))
        for e in poses
    )


def aligned_misses(found: dict[int, Tag], tags: dict[int, Tag]) -> Array:
    """Return how far each found tag's centre is from the true one, after one rigid alignment."""
    true, ours = (np.array([e[key].map_T_tag.position for key in found]) for e in (tags, found))
    true, ours = true - true.mean(axis=0), ours - ours.mean(axis=0)
    return np.linalg.norm(Rotation.align_vectors(true, ours)[0].apply(ours) - true, axis=1)
