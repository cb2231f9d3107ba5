"""A dataset, or any flight, to a bag."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.parameters import updated
from ..core.types import FeatureFrame
from ..files.staging import refuse_existing
from ..files.tag_maps import load_tag_map
from ..files.text import log
from ..vision.settings import StereoSettings, TagSettings
from .asl import read_flight
from .bag_reader import FEATURES_NOTE
from .bag_writer import Messages, new_bag
from .flight import Flight, with_paper_noise
from .made_features import camera_mounting, stereo_frames, uniform_frames, without_map
from .progress import with_progress
from .source import Source

if TYPE_CHECKING:
    from .pictures import Rig

MAP, BASE, IMU_FRAME, CAMERA = "map", "base_link", "imu0", "cam0"

_MADE = "made from the ground truth with added noise, not measured by a camera"
ORIGINS = {
    "uniform": f"The features (uniform scenario) are {_MADE}.",
    "stereo": f"The features (stereo scenario) are {_MADE}.",
    "images": "The features are tracked in the dataset's stereo images, and are on no map.",
    "tags": "The features are the corners of tags found in the dataset's images.",
    "none": "The bag holds no features.",
}

_Entry = tuple[int, str, Any]
_Stream = Callable[[Messages], Iterator[_Entry]]


@dataclass(frozen=True)
class Options:
    features: str = "uniform"
    paper_noise: bool = False
    feature_rate: float | None = None
    seed: int = 0
    images: bool = False
    no_map: bool = False
    front_end: dict[str, Any] = field(default_factory=dict)


def convert(dataset: Path, bag: Path, options: Options) -> dict[str, int]:
    """Return how many messages each topic got."""
    refuse_existing(bag)
    if options.no_map and options.features not in ("uniform", "stereo"):
        raise InputError("--no-map is for --features uniform or stereo")
    if options.front_end and options.features not in ("images", "tags"):
        raise InputError("-p and --tag-map are for --features images or tags")
    with Source(dataset) as source:
        flight = read_flight(source)
        if not options.images and options.features not in ("images", "tags"):
            return write_flight(flight, bag, options)
        from .pictures import read_pictures, read_rig

        stereo = options.features == "images" or (options.images and source.has("cam1/data.csv"))
        rig = read_rig(source, [CAMERA, "cam1"] if stereo else [CAMERA])
        warnings: dict[str, str] = {}
        front_end = _front_end(rig, options, warnings)

        def from_cameras(messages: Messages) -> Iterator[_Entry]:
            return _camera_entries(messages, rig, read_pictures(source, rig), front_end, options)

        counts = write_flight(flight, bag, options, rig.mountings, from_cameras)
    for message in warnings.values():
        log.warning("%s", message)
    return counts


def write_flight(
    flight: Flight,
    bag: Path,
    options: Options,
    cameras: dict[str, Pose] | None = None,
    from_cameras: _Stream | None = None,
) -> dict[str, int]:
    mountings = {IMU_FRAME: flight.base_T_imu, **(cameras or {})}
    frames: Iterator[FeatureFrame] = iter(())
    rate = 20.0 if options.feature_rate is None else options.feature_rate
    if options.features == "uniform":
        frames = uniform_frames(flight, rate, options.seed)
    elif options.features == "stereo":
        frames, mountings[CAMERA] = (
            stereo_frames(flight, rate, options.seed),
            camera_mounting(flight),
        )
    frames = without_map(frames) if options.no_map else frames
    sensor = CAMERA if options.features == "stereo" else BASE
    if options.paper_noise:
        flight = with_paper_noise(flight, options.seed)

    with new_bag(bag, {FEATURES_NOTE: ORIGINS[options.features]}) as writer:
        messages = writer.messages
        # At equal stamps the order is this one, so that a sample's estimate holds its frame.
        entries = heapq.merge(
            ((frame.stamp_ns, "/features", messages.cloud(frame, sensor)) for frame in frames),
            from_cameras(messages) if from_cameras else (),
            _imu_entries(messages, flight),
            _truth_entries(messages, flight),
            key=itemgetter(0),
        )
        for stamp_ns, topic, message in entries:
            if not writer.counts:
                writer.write("/tf_static", stamp_ns, messages.transforms(stamp_ns, BASE, mountings))
            writer.write(topic, stamp_ns, message)
        return writer.counts


def _imu_entries(messages: Messages, flight: Flight) -> Iterator[_Entry]:
    rows = zip(flight.stamps_ns.tolist(), flight.gyro.tolist(), flight.accel.tolist(), strict=True)
    for stamp_ns, gyro, accel in with_progress(rows, len(flight.stamps_ns), "converted"):
        yield stamp_ns, "/imu", messages.imu(stamp_ns, IMU_FRAME, gyro, accel)


def _truth_entries(messages: Messages, flight: Flight) -> Iterator[_Entry]:
    truth = flight.truth
    if truth is None:
        return
    twists: list[Any] = [None] * len(truth)
    if truth.velocities is not None and len(truth) > 1:
        q_xyzw = truth.q_xyzw.T
        *vector, w = rot.multiply(rot.conjugate(q_xyzw[:, :-1]), q_xyzw[:, 1:])
        spins = (np.array(vector) * np.copysign(2e9, w) / np.diff(truth.stamps_ns)).T
        linear = rot.rotate(rot.conjugate(q_xyzw), truth.velocities.T)
        twists = np.column_stack([*linear, np.vstack([spins, spins[-1:]])]).tolist()
    for index, stamp_ns in enumerate(truth.stamps_ns.tolist()):
        message = messages.odometry(stamp_ns, (MAP, BASE), truth.pose(index), twists[index])
        yield stamp_ns, "/ground_truth", message


_FrontEnd = Callable[[int, list[Array]], FeatureFrame]


def _front_end(rig: "Rig", options: Options, warnings: dict[str, str]) -> _FrontEnd | None:
    if options.features == "images":
        from ..vision.stereo import StereoFrontEnd

        left, right = rig.cameras.values()
        stereo = StereoFrontEnd(left, right, updated(StereoSettings(), options.front_end))
        return lambda stamp_ns, pictures: stereo.process(stamp_ns, *pictures)
    if options.features != "tags":
        return None
    from ..vision.tag_corners import TagDetector
    from ..vision.tags import TagFrontEnd

    settings = updated(TagSettings(), options.front_end)
    if not settings.tag_map:
        raise InputError("--features tags needs --tag-map")
    tags = TagFrontEnd(load_tag_map(Path(settings.tag_map), settings.tag_size), settings)
    detector = TagDetector(rig.cameras[CAMERA], settings)

    def find_tags(stamp_ns: int, pictures: list[Array]) -> FeatureFrame:
        frame = tags.process(stamp_ns, detector.detect(pictures[0]))
        warnings.update(tags.warnings)
        return frame

    return find_tags


def _camera_entries(
    messages: Messages,
    rig: "Rig",
    shots: Iterable[tuple[int, list[Array]]],
    front_end: _FrontEnd | None,
    options: Options,
) -> Iterator[_Entry]:
    period_ns = 0.0 if options.feature_rate is None else 1e9 / options.feature_rate
    last_ns = 0
    for stamp_ns, pictures in shots:
        if options.images:
            for (name, camera), pixels in zip(rig.cameras.items(), pictures, strict=True):
                yield stamp_ns, f"/{name}/camera_info", messages.camera_info(stamp_ns, name, camera)
                yield stamp_ns, f"/{name}/image_raw", messages.image(stamp_ns, name, pixels)
        if front_end is not None:
            frame = front_end(stamp_ns, pictures)
            if stamp_ns - last_ns >= 0.98 * period_ns:
                last_ns = stamp_ns
                yield stamp_ns, "/features", messages.cloud(frame, CAMERA)
