"""A bag's messages into the estimator, in their order of arrival."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from typing import Any

from ..core.headers import frame_of, stamp_of
from ..core.types import FeatureFrame
from ..datasets.bag_cameras import BagCameras, CameraChoice, Seen
from ..datasets.bag_reader import CLOUD, IMU, TRANSFORMS, Bag
from ..datasets.bag_rig import UNNAMED_IMU, BagTransforms
from ..datasets.progress import with_progress
from ..datasets.storage.base import Channel, Entry
from ..estimator import Estimator
from ..intake.intake import Intake, Measured
from ..legacy import Default
from ..maps.tags import Tag
from ..messages import cdr
from ..vision.settings import TagSettings
from ..vision.tags import TagFrontEnd

_BATCH = 256


@dataclass(frozen=True)
class Topics:
    """Topics asked for by name. One left None is found by its usual name or its type."""

    imu: str | None = None
    features: str | None = None
    truth: str | None = None
    accel: str | None = None
    defaults: Mapping[Default, Sequence[str]] = field(default_factory=dict)
    """For the default sources. Each topic after a source's first makes a source of its own."""


class Feeder:
    def __init__(self, bag: Bag, intake: Intake, transforms: BagTransforms) -> None:
        self._bag, self._intake, self._transforms = bag, intake, transforms
        self._cameras: BagCameras | None = None
        self._unnamed_imu = ""

    def add_cameras(
        self, choice: CameraChoice, tags: Mapping[int, Tag], topics: Topics, estimator: Estimator
    ) -> BagCameras:
        assert topics.imu is not None
        self._health, config = estimator.health, estimator.config
        cameras = self._cameras = BagCameras(
            self._bag, choice, self._transforms.frames, self._health
        )
        self._tags = cache(lambda sensor: TagFrontEnd(tags, choice.tags or TagSettings()))
        if files := cameras.files():
            self._unnamed_imu = UNNAMED_IMU
            imu = frame_of(self._bag.first(topics.imu)) or UNNAMED_IMU
            self._transforms.fill_in(config.base_frame, imu, cameras.mounts())
            if not config.features.time_offset:
                estimator.configure(
                    {"features.time_offset": next(iter(files.values())).time_offset}
                )
        cameras.prepare()
        return cameras

    def feed(self, topics: Topics, readers: Mapping[Channel, Sequence[str]]) -> None:
        """Feed all messages to the intake. `readers` names the sources of each topic and type."""
        bag, intake, cameras = self._bag, self._intake, self._cameras
        intake.accel_apart = topics.accel is not None
        own = {topics.imu, topics.accel, topics.features, *self._transforms.moving}
        own.update(cameras.topics if cameras else ())
        wanted = [*own, *(channel.topic for channel in readers)]
        entries: Iterable[Entry] = bag.read(wanted)
        if cameras and cameras.has_pictures:
            entries = with_progress(entries, bag.count(wanted), "read")
        decoders = {channel: bag.decoder(channel.msgtype) for channel in readers}
        # Reading and filtering by turns, message by message, would evict each other's caches.
        size = 1 if cameras and cameras.has_pictures else _BATCH
        decoded = (
            (channel, data, self._decoded(channel.msgtype, data) if channel.topic in own else None)
            for channel, _, data in entries
        )
        while batch := list(islice(decoded, size)):
            for channel, data, message in batch:
                if readers and channel in readers:
                    for_sources = decoders[channel](data)
                    for name in readers[channel]:
                        intake.add(name, for_sources, channel.topic)
                if message is None:
                    continue
                topic, kind = channel
                if kind == IMU:
                    add = intake.add_accel if topic == topics.accel else intake.add_imu
                    add(message[0], message[1] or self._unnamed_imu)
                elif kind == CLOUD:
                    intake.add_cloud(message)
                elif kind == TRANSFORMS:
                    self._transforms.frames.add(message, False)
                elif cameras:
                    for seen in cameras.read(topic, kind, message):
                        intake.add_cloud(self._measured(seen))
        intake.finish()

    def _decoded(self, kind: str, data: bytes) -> Any:
        """Return a decoded sample, cloud or transform. A camera's message stays as bytes."""
        bag = self._bag
        if kind == IMU:
            return bag.parse(cdr.read_imu, bag.as_cdr(data, IMU))
        return bag.decode(data, kind) if kind in (CLOUD, TRANSFORMS) else data

    def _measured(self, seen: Seen) -> Measured:
        if isinstance(seen.found, FeatureFrame):
            return Measured(seen.header, seen.found)
        front_end = self._tags(frame_of(seen))
        frame = front_end.process(stamp_of(seen), seen.found)
        for cause, message in front_end.warnings.items():
            self._health.warn(cause, message)
        return Measured(seen.header, frame)
