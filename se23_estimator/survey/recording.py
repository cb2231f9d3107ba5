"""What a survey takes from a bag: the IMU, and the tags in up to 20 pictures a second."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.config import Config, SensorSettings
from ..core.errors import InputError
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.headers import frame_of, stamp_of
from ..core.health import Health
from ..core.imu.batches import Restamper
from ..core.types import FeatureFrame, ImuSample
from ..datasets.bag_cameras import BagCameras, CameraChoice
from ..datasets.bag_reader import IMU, Bag
from ..datasets.bag_rig import UNNAMED_IMU, BagTransforms, pick_imu
from ..datasets.progress import with_progress
from ..datasets.trajectory import Trajectory
from ..evaluation.feeding import Topics
from ..evaluation.offline import pick_truth, read_truth
from ..files.tag_maps import LARGEST_ID
from ..intake.cloud_queue import missing_transform
from ..messages import cdr
from ..messages.frames import Frames
from ..messages.imu_halves import ImuHalves, PartialSample
from ..sensors.landmarks.tags.optics import lens_correction, lens_of
from ..vision.tags import Detections, corner_points
from .aids import Aids, clouds_of, read_aids

MAX_SIGHTINGS, MAX_TAGS = 2_000_000, 5000

_PERIOD_NS = 45_000_000
"""Pictures are used at up to some 20 Hz. Half of that leaves the tags a third further off."""

_RARE_TAG_SIGHTINGS = 12
"""A picture between two that are used counts too if it has a tag with fewer sightings than this."""

_LEAST_SIDE = 8.0

_SHORTEST_GAP_S = 1.5
"""For so long, the IMU alone leads from tag to tag as well as any other source."""


@dataclass(frozen=True, eq=False)
class Sightings:
    """One row for each tag in each picture. `shots` index the pictures, and never go back.

    `corners` and `rows` are as in `Detections`. The last four are as `corner_points` gives them.
    `lags` are the seconds from a shot to its picture, where two cameras share a shot.
    """

    shots: Array
    ids: Array
    sizes: Array
    corners: Array
    rows: Array
    cameras: Array
    lags: Array
    points: Array
    covariances: Array
    solutions: Array
    misfits: Array

    def __len__(self) -> int:
        return len(self.ids)

    def scaled(self, factor: float) -> "Sightings":
        """Return them as they are if every tag is so many times larger."""
        lengths = {name: factor * getattr(self, name) for name in ("sizes", "points", "solutions")}
        return replace(self, covariances=factor**2 * self.covariances, **lengths)

    def select(self, which: Array | slice) -> "Sightings":
        return Sightings(*(getattr(self, each.name)[which] for each in fields(self)))


class Declared(NamedTuple):
    """A camera, as TF, its calibration and the parameters have it."""

    sensor: str
    imu_T_camera: Pose
    time_offset: float
    focal: float


@dataclass(frozen=True, eq=False)
class Recording:
    """Times are seconds since `zero_ns`. Those of the pictures hold the declared time offset."""

    zero_ns: int
    imu_times: Array
    readings: Array
    shot_times: Array
    seen: Sightings
    counts: Counter[int]
    """In how many of all the pictures each id was found."""
    noise: float
    """Of a corner on the first camera's plane, as declared."""
    cameras: tuple[Declared, ...]
    """The one that saw most comes first."""
    imu_frame: str
    base_T_imu: Pose
    truth: Trajectory | None
    topics: dict[str, str | None]
    aids: Aids
    odom_frame: str = ""
    """The topmost frame above the base in the bag's TF, short of the map."""

    @property
    def gaps(self) -> Array:
        """Return the start and the end of each stretch with no tag in view."""
        return _gaps_in(self.shot_times)

    @property
    def focal(self) -> float:
        return self.cameras[0].focal

    @property
    def shot_cameras(self) -> Array:
        indices = np.zeros(len(self.shot_times), dtype=int)
        indices[self.seen.shots] = self.seen.cameras
        return indices


@dataclass(frozen=True)
class Sizes:
    usual: float
    others: Mapping[int, float]

    def of(self, ids: Array) -> Array:
        return np.array([self.others.get(key, self.usual) for key in ids.tolist()])


def read_recording(
    path: Path, config: Config, asked: Topics, choice: CameraChoice, sizes: Sizes, health: Health
) -> Recording:
    assert choice.tags is not None
    with Bag(path) as bag:
        imu, accel = pick_imu(bag, asked.imu, asked.accel)
        transforms = BagTransforms(bag, Frames(health))
        cameras = BagCameras(bag, choice, transforms.frames, health)
        imu_frame, files = frame_of(bag.first(imu)) or UNNAMED_IMU, cameras.files()
        transforms.fill_in(config.base_frame, imu_frame, cameras.mounts())
        if (base_T_imu := transforms.early(config.base_frame, imu_frame)) is None:
            raise InputError(missing_transform(config.base_frame, "imu", imu_frame))
        cameras.prepare()
        mounts = _mounts(transforms, config, cameras.sensors, health)
        halves = ImuHalves(transforms.frames, health)
        samples, shots, tracks = _read(bag, imu, accel, cameras, halves)
        truth_topic = pick_truth(bag, asked.truth)
        truth = truth_topic and read_truth(bag, truth_topic, transforms.frames, config.base_frame)
        zero_ns, times, readings = _imu_arrays(samples, config, path)
        offsets = {sensor: each.time_offset for sensor, each in files.items()}

        def offset_of(sensor: str) -> float:
            return config.time_offset_of(sensor) or offsets.get(sensor, 0.0)

        counts = Counter(k for own in shots.values() for _, e in own for k in set(e.ids.tolist()))
        declared: list[Declared] = []
        kept: list[tuple[float, int, Detections]] = []
        for sensor in sorted(mounts, key=lambda each: -sum(len(e.ids) for _, e in shots[each])):
            offset, lens = offset_of(sensor), lens_of(sensor, config.calibration)
            chosen = _chosen(shots[sensor], min(choice.tags.min_side, _LEAST_SIDE), counts)
            own = [
                (seconds, len(declared), _through_lens(found, lens))
                for at_ns, found in chosen
                if 0.0 <= (seconds := (at_ns - zero_ns) * 1e-9 + offset) <= times[-1]
            ]
            if own:
                mount = base_T_imu.inverse() @ mounts[sensor]
                declared.append(Declared(sensor, mount, offset, own[0][2].focal))
                kept += own
            elif kept:
                text = f"{sensor!r} saw no tag, and is not calibrated; show it some"
                health.warn("unused_camera", text)
        if not kept:
            clock, family = "check that camera and IMU share a clock", "check the parameter family"
            lack = f"{path} shows no tag while its IMU runs; {clock if counts else family}"
            raise InputError(health.messages.get("bad_image", lack))
        kept.sort(key=lambda each: each[:2])
        shot_times, features = np.array([each[0] for each in kept]), None
        if has_gaps := bool(len(_gaps_in(shot_times))):
            features, clouds = clouds_of(bag, asked.features, health) if not tracks else (None, [])
            tracks = _placed([*tracks, *clouds], transforms, config, offset_of, health)
        picked = replace(asked, imu=imu, truth=truth_topic)
        aids = read_aids(bag, transforms, config, picked, has_gaps)
        odom_frame = transforms.top_of(config.base_frame, config.map_frame)
    if bag.damage:
        health.warn("bag_damaged", bag.damage_note)
    noise = choice.tags.pixel_stddev / declared[0].focal
    return Recording(
        zero_ns=zero_ns,
        imu_times=times,
        readings=readings,
        shot_times=shot_times,
        seen=_sightings(kept, sizes, noise, path),
        counts=counts,
        noise=noise,
        cameras=tuple(declared),
        imu_frame=imu_frame,
        base_T_imu=base_T_imu,
        truth=truth or None,
        topics={"imu": imu, "accel": accel, "features": features, **cameras.named_topics()},
        aids=replace(aids, tracks=tracks if has_gaps else ()),
        odom_frame=odom_frame,
    )


def _gaps_in(times: Array) -> Array:
    firsts = np.flatnonzero(np.diff(times) > _SHORTEST_GAP_S)
    return np.column_stack([times[firsts], times[firsts + 1]])


def _placed(
    tracks: list[FeatureFrame],
    transforms: BagTransforms,
    config: Config,
    offset_of: Callable[[str], float],
    health: Health,
) -> list[FeatureFrame]:
    """Return them in order, with the declared mount, time offset and lens applied."""
    sensors = sorted({each.sensor for each in tracks})
    mounts = _mounts(transforms, config, sensors, health) if sensors else {}
    placed = []
    for each in (each for each in tracks if each.sensor in mounts):
        lens = lens_correction(lens_of(each.sensor, config.calibration))
        points = each.points if lens is None or each.ray_stddevs is None else each.points @ lens.T
        stamp_ns, mount = each.stamp_ns + round(1e9 * offset_of(each.sensor)), mounts[each.sensor]
        placed.append(replace(each, stamp_ns=stamp_ns, points=points, base_T_sensor=mount))
    return sorted(placed, key=lambda each: each.stamp_ns)


def _through_lens(found: Detections, lens: SensorSettings) -> Detections:
    corners = (found.corners - lens.centre_xy) / lens.focal_scale
    return replace(found, corners=corners, focal=found.focal * lens.focal_scale)


def _mounts(
    transforms: BagTransforms, config: Config, sensors: list[str], health: Health
) -> dict[str, Pose]:
    """Return the poses on the base, of those cameras that have one."""
    mounts, lack = {}, ""
    for sensor in sensors:
        saved = config.calibration.saved.get(sensor)
        if mount := (saved and saved.mount) or transforms.early(config.base_frame, sensor):
            mounts[sensor] = mount
        else:
            lack = f"{missing_transform(config.base_frame, 'camera', sensor)}. A rough one will do"
            health.warn("unused_camera", lack)
    if not mounts:
        raise InputError(lack)
    return mounts


def _read(
    bag: Bag, imu: str, accel: str | None, cameras: BagCameras, halves: ImuHalves
) -> tuple[list[ImuSample], dict[str, list[tuple[int, Detections]]], list[FeatureFrame]]:
    samples, tracks, topics = [], [], [imu, accel, *cameras.topics]
    shots: dict[str, list[tuple[int, Detections]]] = {sensor: [] for sensor in cameras.sensors}
    for (topic, kind), _, data in with_progress(bag.read(topics), bag.count(topics), "read"):
        if kind != IMU:
            for seen in cameras.read(topic, kind, data):
                if isinstance(seen.found, Detections):
                    shots[frame_of(seen)].append((stamp_of(seen), seen.found))
                else:
                    tracks.append(replace(seen.found, sensor=frame_of(seen)))
            continue
        sample, frame = bag.parse(cdr.read_imu, bag.as_cdr(data, IMU))
        if accel is not None:
            parts = (None, sample.accel) if topic == accel else (sample.gyro, None)
            sample = PartialSample(sample.stamp_ns, *parts)
        whole = [(sample, frame)] if isinstance(sample, ImuSample) else halves.add(sample, frame)
        samples += [each for each, _ in whole]
    return samples, shots, tracks


def _imu_arrays(samples: list[ImuSample], config: Config, path: Path) -> tuple[int, Array, Array]:
    restamper, given = Restamper(), [each.gyro + each.accel for each in samples]
    stamps_ns = np.array(
        list(map(restamper.stamp_of, (s.stamp_ns for s in samples), given)), np.int64
    )
    readings = np.reshape(given, (-1, 6))
    if config.imu_correction is not None:
        with np.errstate(invalid="ignore"):
            readings = readings @ config.imu_correction.T
    sound = (np.abs(readings) < 1e5).all(axis=1)
    if sound.any():  # A stray stamp is further from the others than the recording could be long.
        sound &= np.abs(stamps_ns - np.median(stamps_ns[sound])) < 1e9 * len(stamps_ns)
    stamps_ns, first = np.unique(stamps_ns[sound], return_index=True)
    if len(stamps_ns) < 50:
        raise InputError(f"{path} has only {len(stamps_ns)} usable IMU samples")
    return int(stamps_ns[0]), (stamps_ns - stamps_ns[0]) * 1e-9, readings[sound][first]


def _chosen(
    shots: Iterable[tuple[int, Detections]], min_side: float, counts: Counter[int]
) -> list[tuple[int, Detections]]:
    kept: list[tuple[int, Detections]] = []
    so_far: Counter[int] = Counter()
    for stamp_ns, found in sorted(shots, key=lambda each: each[0]):
        since_ns = stamp_ns - kept[-1][0] if kept else _PERIOD_NS
        rare = any(
            so_far[key] < _RARE_TAG_SIGHTINGS and counts[key] < 4 * _RARE_TAG_SIGHTINGS
            for key in found.ids.tolist()
        )
        if since_ns >= (_PERIOD_NS // 5 if rare else _PERIOD_NS):
            found = found.select((found.ids >= 0) & (found.ids <= LARGEST_ID)).usable(min_side)
            if len(found.ids):
                kept.append((stamp_ns, found))
                so_far.update(found.ids.tolist())
    return kept


def _sightings(
    kept: list[tuple[float, int, Detections]], sizes: Sizes, noise: float, path: Path
) -> Sightings:
    _, cameras, shots = zip(*kept, strict=True)
    ids = np.concatenate([each.ids for each in shots])
    if len(ids) > MAX_SIGHTINGS or len(np.unique(ids)) > MAX_TAGS:
        limits = f"{MAX_SIGHTINGS:,} sightings and {MAX_TAGS:,} tags"
        raise InputError(f"{path} is too large for one survey; the limits are {limits}")
    everything = Detections(ids, np.concatenate([each.corners for each in shots]), shots[0].focal)
    square, *measured = corner_points(everything, sizes.of(ids), noise)
    indices = np.repeat(np.arange(len(shots)), [len(each.ids) for each in shots])
    rows = np.concatenate([e.corners[..., 1] if e.rows is None else e.rows for e in shots])
    columns = (
        indices,
        ids,
        sizes.of(ids),
        everything.corners,
        rows,
        np.take(cameras, indices),
        0.0 * indices,
    )
    return Sightings(*(column[square] for column in columns), *measured)
