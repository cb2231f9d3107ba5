"""A bag's messages into the estimator, in their order of arrival."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any

from ..core.estimator import Estimator
from ..core.tags import Tag
from ..core.types import FeatureFrame
from ..datasets.bag_cameras import BagCameras, CameraChoice, Seen
from ..datasets.bag_reader import CLOUD, IMU, ODOMETRY, TRANSFORMS, Bag
from ..datasets.bag_rig import UNNAMED_IMU, BagTransforms
from ..datasets.progress import with_progress
from ..datasets.storage.base import Entry
from ..messages import cdr
from ..messages.common import frame_of, stamp_of
from ..messages.intake import Intake, Measured
from ..messages.poses import read_pose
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
    wheels: str | None = None
    pose: str | None = None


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

    def feed(self, topics: Topics) -> None:
        bag, intake, cameras = self._bag, self._intake, self._cameras
        intake.accel_apart = topics.accel is not None
        wanted = [
            topics.imu,
            topics.accel,
            topics.features,
            topics.wheels,
            topics.pose,
            *self._transforms.moving,
        ]
        wanted += cameras.topics if cameras else ()
        entries: Iterable[Entry] = bag.read(wanted)
        if cameras and cameras.has_pictures:
            entries = with_progress(entries, bag.count(wanted), "read")
        decoded = ((channel, self._decoded(*channel, data, topics)) for channel, _, data in entries)
        # Reading and filtering by turns, message by message, would evict each other's caches.
        size = 1 if cameras and cameras.has_pictures else _BATCH
        while batch := list(islice(decoded, size)):
            for (topic, kind), message in batch:
                if kind == IMU:
                    add = intake.add_accel if topic == topics.accel else intake.add_imu
                    add(message[0], message[1] or self._unnamed_imu)
                elif kind == CLOUD:
                    intake.add_cloud(message)
                elif topic == topics.pose:
                    intake.add_pose(message)
                elif kind == ODOMETRY:
                    intake.add_wheels(*message)
                elif kind == TRANSFORMS:
                    self._transforms.frames.add(message, False)
                elif cameras:
                    for seen in cameras.read(topic, kind, message):
                        intake.add_cloud(self._measured(seen))
        intake.finish()

    def _decoded(self, topic: str, kind: str, data: bytes, topics: Topics) -> Any:
        """The cameras decode their own messages."""
        bag = self._bag
        if kind == IMU:
            return bag.parse(cdr.read_imu, bag.as_cdr(data, IMU))
        if topic == topics.pose:
            return bag.parse(read_pose, bag.as_cdr(data, kind), kind)
        if kind == ODOMETRY:
            return bag.parse(cdr.read_wheels, bag.as_cdr(data, ODOMETRY))
        return bag.decode(data, kind) if kind in (CLOUD, TRANSFORMS) else data

    def _measured(self, seen: Seen) -> Measured:
        if isinstance(seen.found, FeatureFrame):
            return Measured(seen.header, seen.found)
        front_end = self._tags(frame_of(seen))
        frame = front_end.process(stamp_of(seen), seen.found)
        for cause, message in front_end.warnings.items():
            self._health.warn(cause, message)
        return Measured(seen.header, frame)
