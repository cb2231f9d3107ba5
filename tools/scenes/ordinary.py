"""Ordinary robots: drawn at random, each with several small faults and no gross one.

docs/benchmarks.md tabulates the ranges.
"""

from dataclasses import dataclass, replace

import numpy as np

from se23_estimator import Pose, WheelSample
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.simulated import START_NS
from se23_estimator.maps.tags import TAPE_POSITION_STDDEV, TAPE_ROTATION_STDDEV, Tag

from . import rigs
from .motions import KINDS, Motion
from .tag_camera import Sighted, TagCamera
from .tag_scene import TagScene

FAULTS = (
    *("imu scale", "vibration", "imu stamps", "camera stamps", "lens", "rolling shutter"),
    *("extrinsics", "tape", "print", "false tags"),
)
_ROOM = np.array([4.0, 3.0])
FORWARD = (-0.5, 0.5, -0.5, 0.5)

Random = np.random.Generator


@dataclass(frozen=True, eq=False)
class Robot:
    """Its scene, and the truth of what that declares."""

    kind: str
    faults: frozenset[str]
    scene: TagScene
    mount: Pose
    time_offset: float
    tags: dict[int, Tag]
    imu_matrices: Array


def ordinary_robot(
    seed: int, duration: float = 50.0, faults: frozenset[str] | None = None
) -> Robot:
    """The kinds take turns. Each fault has a chance of a half, unless `faults` names them."""
    parts = (np.random.default_rng([seed, 40, part]) for part in range(7))
    random, for_motion, for_imu, for_camera, for_tags, for_pictures, for_wheels = parts
    drawn = frozenset(each for each in FAULTS if random.random() < 0.5)
    faults, kind = drawn if faults is None else faults, list(KINDS)[seed % len(KINDS)]
    motion = KINDS[kind](for_motion, for_motion.uniform(0.0, 4.0))
    truth = motion.truth(np.arange(0.0, duration + 0.1, 0.005))
    flight, matrices = imu_of(for_imu, motion, duration, faults)

    pitch = rot.exp((0.0, -random.uniform(0.0, 0.2) * (kind == "wheeled"), 0.0))
    place = tuple(random.uniform((0.05, -0.06, -0.05), (0.2, 0.06, 0.05)).tolist())
    mount = declared = Pose(rot.multiply(pitch, FORWARD), place)
    degrees, metres, late_s = random.uniform((0.5, 0.005, 0.0), (3.0, 0.03, 0.05)).tolist()
    if "extrinsics" in faults:
        declared = rigs.askew(mount, seed, degrees, metres)
    late_s *= "extrinsics" in faults

    camera, (tags, mapped) = _camera(for_camera, faults), _tags(for_tags, faults)
    seconds = np.arange(random.uniform(0.05, 0.15), duration, 1.0 / random.choice([10, 15, 20, 30]))
    stamps_ns = START_NS + np.round(seconds * 1e9).astype(np.int64)
    seen = camera.sightings(truth.carrying(mount), stamps_ns, tags, seed)
    seen = _as_detected(for_pictures, seen, late_s, len(tags), faults)
    wheels = wheels_of(for_wheels, motion, duration) if kind == "wheeled" else []
    flight, latency_s = replace(flight, truth=truth), random.uniform(0.02, 0.1)
    scene = TagScene(flight, camera, declared, mapped, seen, wheels, latency_s)
    return Robot(kind, faults, scene, mount, -late_s, tags, matrices)


def imu_of(
    random: Random, motion: Motion, duration: float, faults: frozenset[str]
) -> tuple[Flight, Array]:
    rate = float(random.choice([50, 100, 200, 400, 500]))
    seconds = np.arange(0.0, duration, 1.0 / rate)
    errors = random.normal(0.0, 0.004 + 0.006 * np.eye(3), (2, 3, 3)) * ("imu scale" in faults)
    matrices, biases = np.eye(3) + errors, random.normal(0.0, [[[0.01]], [[0.1]]], (2, 1, 3))
    white = random.uniform((1e-4, 1e-3), (6e-4, 5e-3)) * np.sqrt(rate)
    shaking = random.uniform(0.2, 1.0) * np.array([0.02, 0.6]) * ("vibration" in faults)
    readings = np.array(motion.readings(seconds)) @ matrices.swapaxes(1, 2) + biases
    readings += random.standard_normal(readings.shape) * np.hypot(white, shaking)[:, None, None]
    if "imu stamps" in faults:
        jitter = np.clip(random.normal(0.0, 0.15, len(seconds)), -0.45, 0.45) / rate
        kept = random.random(len(seconds)) > 0.01
        seconds, readings = (seconds + jitter)[kept], readings[:, kept]
    stamps_ns = START_NS + np.round(seconds * 1e9).astype(np.int64)
    return Flight("ordinary robot", stamps_ns, *readings), matrices


def _camera(random: Random, faults: frozenset[str]) -> TagCamera:
    width, height = ((640, 480), (1280, 720))[random.integers(2)]
    focal = 0.5 * width / np.tan(0.5 * np.radians(random.uniform(56.0, 90.0)))
    scale, x, y, k1 = (
        random.normal(0.0, (0.007, 0.005, 0.005, 0.01)) * ("lens" in faults)
    ).tolist()
    noise, readout = random.uniform(0.2, 0.6), random.uniform(0.01, 0.03)
    readout *= "rolling shutter" in faults
    return TagCamera(width, height, float(focal), noise, 1.0 + scale, (x, y), k1, readout)


def _tags(random: Random, faults: frozenset[str]) -> tuple[dict[int, Tag], dict[int, Tag]]:
    """Return the tags as they are, and as the map has them."""
    count, size = int(random.choice([12, 24, 40])), round(random.uniform(0.16, 0.25), 3)
    printed = size * (1.0 + random.normal(0.0, 0.01) * ("print" in faults))
    stddevs = 0.003, float(np.radians(0.3))
    if "tape" in faults:
        stddevs = TAPE_POSITION_STDDEV, TAPE_ROTATION_STDDEV
    true = rigs.along_walls(-_ROOM, _ROOM, count, printed, random)
    mapped = {}
    for key, tag in true.items():
        move, turn = random.normal(0.0, np.array(stddevs)[:, None], (2, 3)).tolist()
        mapped[key] = Tag(size, tag.map_T_tag @ Pose(rot.exp(turn), tuple(move)), *stddevs)
    return true, mapped


def _as_detected(
    random: Random, seen: Sighted, late_s: float, count: int, faults: frozenset[str]
) -> Sighted:
    detected = []
    for stamp_ns, found in seen:
        found = found.select(random.random(len(found.ids)) > 0.05)
        jitter, misread, other = random.normal(0.0, 0.002), random.random(), random.integers(count)
        if "false tags" in faults and misread < 0.01 and len(found.ids):
            found = replace(found, ids=np.append(other, found.ids[1:]))
        seconds = late_s + jitter * ("camera stamps" in faults)
        detected.append((stamp_ns + round(seconds * 1e9), found))
    return detected


def wheels_of(random: Random, motion: Motion, duration: float) -> list[WheelSample]:
    """They read with 1 cm/s of noise while they turn, and zero at rest."""
    seconds = np.arange(0.005, duration, 0.02)
    truth = motion.truth(seconds)
    speeds = motion.attitude(seconds).inv().apply(truth.velocities)[:, 0]
    twists = np.array(
        [speeds * (1.0 + random.normal(0.0, 0.015)), motion.readings(seconds)[0][:, 2]]
    )
    twists += random.normal(0.0, 0.01, twists.shape) * (np.abs(speeds) > 1e-6)
    return [
        WheelSample(stamp_ns, (x, 0.0, 0.0), (0.0, 0.0, rate), (1e-4, 1e-4, 1e-4))
        for stamp_ns, (x, rate) in zip(truth.stamps_ns.tolist(), twists.T.tolist(), strict=True)
    ]
