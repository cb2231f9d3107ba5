"""A bag's cameras: which topics they are on, their calibration, and what they saw."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..core.geometry.pose import Pose
from ..core.health import Health
from ..core.types import FeatureFrame
from ..messages.cameras import Pairing, cameras_of, info_topic_of, left_T_right_of
from ..messages.common import frame_of, stamp_of
from ..messages.detections import detections_reader
from ..messages.frame_tree import LATEST
from ..messages.frames import Frames
from ..vision.camera import Camera, camera_from_info
from ..vision.camera_files import FiledCamera, load_cameras
from ..vision.settings import CameraSettings, StereoSettings, TagSettings
from ..vision.tags import Detections
from .bag_reader import CAMERA_INFO, COMPRESSED, DETECTIONS, IMAGE, Bag

_SIDES = (("left", "right"), ("cam0", "cam1"), ("infra1", "infra2"), ("fisheye1", "fisheye2"))


@dataclass(frozen=True)
class CameraChoice:
    """What the user asked for. Topics and files come left first; those not named are found."""

    tags: TagSettings | None = None
    stereo: StereoSettings | None = None
    detections: str | None = None
    images: Sequence[str] = ()
    infos: Sequence[str] = ()
    files: Sequence[str] = ()


class Seen(NamedTuple):
    header: Any
    found: Detections | FeatureFrame


class BagCameras:
    """Turns each camera message into detections of tags, a frame of stereo tracks, or both."""

    def __init__(self, bag: Bag, choice: CameraChoice, frames: Frames, health: Health) -> None:
        self._bag, self._choice, self._frames, self._health = bag, choice, frames, health
        settings: CameraSettings = choice.stereo or choice.tags or TagSettings()
        self.filed: list[FiledCamera] = load_cameras(choice.files or settings.files)
        self.detections = None
        if choice.tags and (choice.detections or choice.stereo or not choice.images):
            asked = choice.detections or choice.tags.detections_topic or None
            self.detections = bag.pick(DETECTIONS, "/detections", asked, "--detections-topic")
        wanted = 2 if choice.stereo else int(self.detections is None)
        self.images = self._pick_images(wanted) if wanted else []
        topics = [topic for topic in (self.detections, *self.images) if topic]
        if len(self.filed) > 1 and len(self.images) == 1:
            self.filed.sort(key=lambda each: not _is_same(each.topic, self.images[0]))
        self.sensors = {
            topic: frame_of(bag.first(topic))
            or f"cam{max(topics.index(topic) - bool(self.detections), 0)}"
            for topic in topics
        }
        """Each topic's frame. Kalibr's own bags leave that empty."""
        self._pairing = Pairing(2)
        self._readers: dict[str, Callable[[Any], Any]] = {}

    def mounts(self) -> dict[str, Pose | None]:
        """Return the poses on the IMU that the camera files give, by frame."""
        frames = dict.fromkeys(self.sensors.values())
        return {name: each.imu_T_camera for name, each in zip(frames, self.filed, strict=False)}

    def prepare(self) -> None:
        """Read the calibration, once TF is known. A fault here ends the run before it begins."""
        tags, stereo = self._choice.tags, self._choice.stereo
        if tags and self.detections:
            (info,) = self._infos([self.detections])
            camera = self.filed[0].camera if self.filed else camera_from_info(info)
            self._readers["detections"] = detections_reader(camera, tags)
        elif tags:
            from ..vision.tag_corners import TagDetector

            self._readers["tags"] = TagDetector(self._cameras(tags)[0], tags).detect
        if stereo:
            from ..vision.stereo import StereoFrontEnd

            left, right = (self.sensors[topic] for topic in self.images)
            between = left_T_right_of(self.filed, lambda: self._frames.lookup(left, right, LATEST))
            first, second = self._cameras(stereo)
            self._stereo = StereoFrontEnd(first, second, stereo, between)

    def read(self, topic: str, kind: str, data: bytes) -> list[Seen]:
        """Return what this message completes, each with a header."""
        message = self._bag.decode(data, kind)
        try:
            if topic == self.detections:
                return [Seen(self._header(topic, message), self._readers["detections"](message))]
            return self._read_picture(self.images.index(topic), message)
        except InputError as error:
            self._health.drop("bad_image", f"skipped a message on {topic}; {error}")
            return []

    def _read_picture(self, side: int, image: Any) -> list[Seen]:
        from ..messages.image import grey_pixels

        found: list[Seen] = []
        if side == 0 and "tags" in self._readers:
            found.append(
                Seen(self._header(self.images[0], image), self._readers["tags"](grey_pixels(image)))
            )
        if self._choice.stereo and (pair := self._pairing.add(side, image)):
            frame = self._stereo.process(stamp_of(pair[0]), *map(grey_pixels, pair))
            found.append(Seen(self._header(self.images[0], pair[0]), frame))
            for cause, message in self._stereo.warnings.items():
                self._health.warn(cause, message)
        elif self._pairing.is_failing:
            self._health.drop("unpaired", Pairing.UNPAIRED)
        return found

    def _header(self, topic: str, message: Any) -> Any:
        return SimpleNamespace(stamp=message.header.stamp, frame_id=self.sensors[topic])

    def _cameras(self, settings: CameraSettings) -> list[Camera]:
        return cameras_of(self.images, self._infos(self.images), self.filed, settings)

    def _pick_images(self, count: int) -> list[str]:
        bag, asked = self._bag, self._choice.images
        every = bag.topics(IMAGE) + bag.topics(COMPRESSED)
        if asked:
            found = [next((t for t in every if _is_same(name, t)), None) for name in asked]
            if None in found or len(asked) != count:
                raise InputError(
                    f"--image-topic must name {count} of the pictures of {bag.path}, which has"
                    f" {bag.listing()}"
                )
            return [topic for topic in found if topic]
        fitting = [
            topic
            for topic in sorted(every)
            if "depth" not in topic.lower()
            and (topic in bag.topics(IMAGE) or topic.removesuffix("/compressed") not in every)
        ]
        named = [t for each in self.filed for t in fitting if _is_same(each.topic, t)]
        pairs = [
            [topic, other]
            for topic in fitting
            for left, right in _SIDES
            if left in topic and (other := topic.replace(left, right)) in fitting
        ]
        if len(named) >= count:
            return named[:count]
        if len(pairs) == 1 and (count == 2 or len(fitting) == 2):
            return pairs[0][:count]
        if len(fitting) == count:
            return sorted(fitting, key=_natural)
        if len(fitting) > count:
            raise InputError(
                f"{bag.path} has pictures on {', '.join(fitting)}; choose with --image-topic"
            )
        lack = "two topics of pictures" if count == 2 else f"pictures or detections ({DETECTIONS})"
        raise InputError(f"{bag.path} lacks {lack}; it has {bag.listing()}")

    def _infos(self, topics: list[str]) -> list[Any]:
        if self.filed:
            return [None] * len(topics)
        bag, infos, asked = self._bag, [], list(self._choice.infos)
        every = bag.topics(CAMERA_INFO)
        for index, topic in enumerate(topics):
            if index < len(asked):
                fitting = [bag.pick(CAMERA_INFO, "", asked[index], "--info-topic") or ""]
            elif info_topic_of(topic) in every:
                fitting = [info_topic_of(topic)]
            else:
                same = [each for each in every if frame_of(bag.first(each)) == self.sensors[topic]]
                fitting = _nearest(topic, same or every)
            if len(fitting) != 1 or len(every) < len(topics):
                cure = (
                    "choose with --info-topic"
                    if len(every) >= len(topics)
                    else "give --camera-file"
                )
                raise InputError(f"{bag.path} has no one camera_info for {topic}; {cure}")
            infos.append(bag.first(fitting[0]))
        return infos


def _is_same(name: str, topic: str) -> bool:
    return name.strip("/") in (topic.strip("/"), topic.strip("/").removesuffix("/compressed"))


def _natural(topic: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", topic)]


def _nearest(topic: str, others: list[str]) -> list[str]:
    """Return those whose names share the most with the topic's."""
    shares = [len(set(topic.split("/")) & set(other.split("/"))) for other in others]
    return [other for other, share in zip(others, shares, strict=True) if share == max(shares)]
