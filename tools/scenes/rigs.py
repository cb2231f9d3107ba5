"""Rigs and maps that are not quite right, and the tag room as a detector would report it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from se23_estimator.core.config import Config
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.pose import Pose
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.core.types import FeatureFrame
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import camera_mounting, truth_at_frames
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.maps.tags import TAPE_POSITION_STDDEV, TAPE_ROTATION_STDDEV, Tag
from se23_estimator.vision.settings import TagSettings
from se23_estimator.vision.tags import Detections, TagFrontEnd

from .tag_camera import Sighted

FOCAL, WIDTH, HEIGHT = 458.0, 752, 480

AS_DECLARED = {
    "calibration.time_offset_stddev": 0.0,
    "calibration.mount_rotation_stddev": 0.0,
    "calibration.mount_position_stddev": 0.0,
    "calibration.map_tilt_stddev": 0.0,
    "calibration.learn_noise": False,
}
"""The parameters with which nothing is calibrated."""


def imu_noise(scale: float) -> dict[str, float]:
    """Return the IMU's default noise figures, scaled, as parameters."""
    usual = vars(Config().imu)
    return {f"imu.{k}": scale * v for k, v in usual.items() if "noise" in k or k.endswith("_walk")}


def direction(random: np.random.Generator) -> Array:
    vector = random.normal(size=3)
    return vector / np.linalg.norm(vector)


def askew(mount: Pose, seed: int, degrees: float = 2.0, metres: float = 0.03) -> Pose:
    random = np.random.default_rng([seed, 10])
    turn, move = np.radians(degrees) * direction(random), metres * direction(random)
    return mount @ Pose(rot.exp(turn.tolist()), tuple(move.tolist()))


def with_wrong_rig(
    frames: Sequence[FeatureFrame],
    seed: int = 0,
    degrees: float = 2.0,
    metres: float = 0.03,
    late_s: float = 0.03,
) -> list[FeatureFrame]:
    """Declare the sensor that far from where it is, and stamp its frames that much too late."""
    declared = askew(frames[0].base_T_sensor, seed, degrees, metres)
    return [
        replace(each, stamp_ns=each.stamp_ns + round(late_s * 1e9), base_T_sensor=declared)
        for each in frames
    ]


def with_rough_map(
    frames: Sequence[FeatureFrame], stddev: float, seed: int = 0
) -> list[FeatureFrame]:
    """Move every mapped point by an error of its own, the same in all frames."""
    count = max(int(each.ids.max(initial=0)) for each in frames if each.ids is not None) + 1
    errors = np.random.default_rng([seed, 11]).normal(0.0, stddev, (count, 3))
    return [replace(each, map_points=each.map_points + errors[each.ids]) for each in frames]


def in_turned_map(
    flight: Flight, frames: Sequence[FeatureFrame], q_xyzw: rot.Quat
) -> tuple[Flight, list[FeatureFrame]]:
    """Give the map, and the truth with it, axes that are turned against the level ones."""
    assert flight.truth is not None
    turn = Pose(q_xyzw)
    turned = [replace(each, map_points=turn.apply(each.map_points)) for each in frames]
    return replace(flight, truth=flight.truth.seen_from(turn)), turned


def tag_room(flight: Flight, seed: int = 0, count: int = 40) -> dict[int, Tag]:
    """Return upright tags of 25 cm, evenly along four walls 1.5 m outside the flight."""
    assert flight.truth is not None
    positions, random = flight.truth.positions, np.random.default_rng([seed, 12])
    low, high = positions.min(axis=0)[:2] - 1.5, positions.max(axis=0)[:2] + 1.5
    return along_walls(low, high, count, 0.25, random)


def along_walls(
    low: Array, high: Array, count: int, size: float, random: np.random.Generator
) -> dict[int, Tag]:
    """Return upright tags at random heights, evenly along the four walls between two corners."""
    (x0, y0), (x1, y1) = low, high
    corners = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)])
    tags = {}
    for key in range(count):
        wall, share = divmod(4.0 * (key + 0.5) / count, 1.0)
        start, end = corners[int(wall) : int(wall) + 2]
        x, y = (start + share * (end - start)).tolist()
        right = np.append((start - end) / np.linalg.norm(end - start), 0.0)
        axes = np.column_stack([right, (0.0, 0.0, 1.0), np.cross(right, (0.0, 0.0, 1.0))])
        tags[key] = Tag(size, Pose(rot.from_matrix(axes), (x, y, random.uniform(0.2, 1.8))))
    return tags


def along_a_corridor(duration: float) -> Flight:
    """Return a flight along x at 2 m/s that sways a little, its camera looking along y."""
    path = np.array([[0.0, 0.0, 1.5], [2e4, 0.2, 0.2], [1e-4, 1.0, 1.3], [0.0, 0.0, 0.0]])
    angles = np.array([[0.5 * np.pi, 0.0, 0.0], [0.2, 0.15, 0.2], [1.5, 1.9, 2.3], [0.0, 0.5, 1.0]])
    return simulated_flight(duration, imperfection=0.35, path=path, angles=angles)


def corridor_wall(flight: Flight, count: int, spacing: float) -> dict[int, Tag]:
    wall = tag_room(flight, count=4)[2]
    heights = np.random.default_rng(0).uniform(0.5, 2.5, count).tolist()
    return {
        key: replace(wall, map_T_tag=Pose(wall.map_T_tag.q_xyzw, (spacing * key, 3.0, height)))
        for key, height in enumerate(heights)
    }


def taped(tags: Mapping[int, Tag], seed: int = 0) -> dict[int, Tag]:
    random, measured = np.random.default_rng([seed, 13]), {}
    for key, tag in tags.items():
        turn, move = random.normal(0.0, [[TAPE_ROTATION_STDDEV], [TAPE_POSITION_STDDEV]], (2, 3))
        measured[key] = replace(tag, map_T_tag=tag.map_T_tag @ Pose(rot.exp(turn), tuple(move)))
    return measured


def declared_exact(tags: Mapping[int, Tag]) -> dict[int, Tag]:
    return {k: replace(tag, position_stddev=0.0, rotation_stddev=0.0) for k, tag in tags.items()}


def moved(tags: Mapping[int, Tag], key: int, move: rot.Floats) -> dict[int, Tag]:
    pose = Pose(position=(move[0], move[1], move[2])) @ tags[key].map_T_tag
    return {**tags, key: replace(tags[key], map_T_tag=pose)}


def sightings(
    flight: Flight, tags: Mapping[int, Tag], seed: int = 0, pixel_stddev: float = 0.3
) -> Iterator[tuple[int, Detections]]:
    """Yield at 20 Hz the tags that are whole in the picture, 12 px wide and within 70 degrees."""
    cameras = truth_at_frames(flight, 20.0).carrying(camera_mounting(flight))
    ids, places = np.array(list(tags)), np.array([tag.corners for tag in tags.values()])
    normals = np.array([rot.rotate(tag.map_T_tag.q_xyzw, (0, 0, 1)) for tag in tags.values()])
    random, centres = np.random.default_rng([seed, 14]), places.mean(axis=1)
    for index, stamp_ns in enumerate(cameras.stamps_ns.tolist()):
        points = cameras.pose(index).inverse().apply(places)
        plane = points[..., :2] / np.maximum(points[..., 2:], 1e-6)
        sight = cameras.positions[index] - centres
        seen = (sight * normals).sum(axis=1) > 0.34 * np.linalg.norm(sight, axis=1)
        seen &= (np.abs(plane) * FOCAL < (WIDTH / 2, HEIGHT / 2)).all(axis=(1, 2))
        found = Detections(ids[seen], plane[seen], FOCAL)
        found = found.select(found.sides * FOCAL > 12.0)
        corners = found.corners + random.normal(0.0, pixel_stddev / FOCAL, found.corners.shape)
        yield stamp_ns, Detections(found.ids, corners, FOCAL, corners[..., 1] * FOCAL / HEIGHT)


def tag_frames(flight: Flight, seen: Sighted, declared: Mapping[int, Tag]) -> list[FeatureFrame]:
    front_end, mount = TagFrontEnd(declared, TagSettings()), camera_mounting(flight)
    return [replace(front_end.process(*each), base_T_sensor=mount) for each in seen]


def most_seen(seen: Sighted) -> int:
    return int(np.bincount(np.concatenate([found.ids for _, found in seen])).argmax())
