"""A bag's cameras: their calibration, and what they saw."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..core.geometry.pose import Pose
from ..core.headers import frame_of, stamp_of
from ..core.health import Health
from ..core.types import FeatureFrame
from ..messages.cameras import Pairing, Picture, cameras_of, left_T_right_of
from ..messages.detections import detections_reader
from ..messages.frame_tree import LATEST
from ..messages.frames import Frames
from ..vision.camera import Camera, camera_from_info
from ..vision.camera_files import FiledCamera, load_cameras
from ..vision.settings import CameraSettings, MonoSettings, StereoSettings, TagSettings
from ..vision.tags import Detections
from .bag_reader import DETECTIONS, Bag
from .camera_topics import (
    Infos,
    Stream,
    detection_topics,
    is_same,
    picture_topics,
    stereo_topics,
    streams_of,
)


@dataclass(frozen=True)
class CameraChoice:
    """What the user asked for. Topics and files come left first; those not named are found."""

    tags: TagSettings | None = None
    stereo: StereoSettings | None = None
    detections: str | None = None
    images: Sequence[str] = ()
    infos: Sequence[str] = ()
    files: Sequence[str] = ()
    mono: MonoSettings | None = None


class Seen(NamedTuple):
    header: Any
    found: Detections | FeatureFrame


_Reader = Callable[[Picture], Detections | FeatureFrame]


class BagCameras:
    """Turns each camera message into detections of tags, a frame of tracks, or both."""

    def __init__(self, bag: Bag, choice: CameraChoice, frames: Frames, health: Health) -> None:
        self._bag, self._choice, self._frames, self._health = bag, choice, frames, health
        settings: CameraSettings = choice.stereo or choice.tags or choice.mono or TagSettings()
        self.filed: list[FiledCamera] = load_cameras(choice.files or settings.files)
        self._detections = detection_topics(bag)
        self._every = list(streams_of(bag, self._detections + picture_topics(bag)))
        pair = stereo_topics(bag, choice.images, self.filed) if choice.stereo else []
        self._pair = [next(iter(streams_of(bag, [topic]))) for topic in pair]
        self._of_tags = self._tag_streams(choice.tags) if choice.tags else []
        self._of_mono = self._mono_streams() if choice.mono else []
        self._streams = list(dict.fromkeys(self._pair + self._of_tags + self._of_mono))
        others = map(_camera_of, self._of_tags + self._of_mono)
        self._cameras = list(dict.fromkeys([*map(_camera_of, self._pair), *others]))
        self._unused: dict[Stream, str] = {}
        self._pairing = Pairing(2)
        self._readers: dict[Stream, list[_Reader]] = {}

    @property
    def topics(self) -> list[str]:
        return list(dict.fromkeys(each.topic for each in self._streams))

    @property
    def sensors(self) -> list[str]:
        return list(dict.fromkeys(map(self._sensor, self._streams)))

    @property
    def has_pictures(self) -> bool:
        return not set(self.topics) <= set(self._detections)

    def named_topics(self) -> dict[str, str | None]:
        """Return those in use, as summary.json names them."""
        pictures = [topic for topic in self.topics if topic not in self._detections]
        right = [pictures.pop(1)] if self._pair else []
        detections = [topic for topic in self.topics if topic in self._detections]
        names = {
            key: ", ".join(each) for key, each in (("left", pictures), ("right", right)) if each
        }
        return {**names, "detections": ", ".join(detections) or None}

    def files(self) -> dict[str, FiledCamera]:
        """Return what the camera files say, by sensor."""
        found = {self._sensor(each): self._file_of(each) for each in self._streams}
        return {sensor: filed for sensor, filed in found.items() if filed}

    def mounts(self) -> dict[str, Pose | None]:
        """Return the poses on the IMU that the camera files give, by sensor."""
        return {sensor: filed.imu_T_camera for sensor, filed in self.files().items()}

    def prepare(self) -> None:
        """Read the calibration, once TF is known. A run with no usable camera ends here."""
        self._infos, faults = Infos(self._bag, self._choice.infos), []
        if stereo := self._choice.stereo:
            from ..vision.stereo import StereoFrontEnd

            left, right = map(self._sensor, self._pair)
            between = left_T_right_of(self.filed, lambda: self._frames.lookup(left, right, LATEST))
            first, second = self._lenses(self._pair, stereo)
            self._stereo = StereoFrontEnd(first, second, stereo, between)
        makers = [(each, self._tag_reader) for each in self._of_tags]
        for stream, make in (*makers, *((each, self._mono_reader) for each in self._of_mono)):
            try:
                self._readers[stream] = [*self._readers.get(stream, ()), make(stream)]
            except InputError as error:
                self._unused[stream] = str(error).replace(";", ":")
                faults.append(error)
        if faults and not self._readers:
            raise faults[0]
        self._streams = [each for each in self._streams if each in [*self._pair, *self._readers]]
        for stream in self._every:
            self._name_if_unused(stream)

    def read(self, topic: str, kind: str, data: bytes) -> list[Seen]:
        """Return what this message completes, each with a header."""
        message, found = self._bag.decode(data, kind), []
        stream, picture = Stream(topic, frame_of(message)), Picture(message)
        try:
            for reader in self._readers.get(stream, ()):
                found.append(Seen(self._header(stream, message), reader(picture)))
            if stream in self._pair:
                found += self._tracked(self._pair.index(stream), picture)
        except InputError as error:
            self._health.drop("bad_image", f"skipped a message on {topic}; {error}")
        if stream not in self._streams and stream not in self._unused:
            self._name_if_unused(stream)
        return found

    def _tag_streams(self, tags: TagSettings) -> list[Stream]:
        """Take each camera once: its detections if there are any, and otherwise its pictures."""
        bag, choice = self._bag, self._choice
        asked = choice.detections or tags.detections_topic
        pictures = [] if choice.stereo or not choice.images else picture_topics(bag, choice.images)
        if asked or pictures:
            streams = list(streams_of(bag, detection_topics(bag, asked) * bool(asked) + pictures))
        else:
            streams = [each for each in self._every if each.topic in self._detections]
            streams += self._pair[:1] + [e for e in self._every if e not in self._pair[1:]]
        if not streams:
            lack = f"pictures or detections ({DETECTIONS})"
            raise InputError(f"{bag.path} lacks {lack}; it has {bag.listing()}")
        return _one_for_each_camera(streams)

    def _mono_streams(self) -> list[Stream]:
        """Take the pictures of each camera that is not of the stereo pair."""
        bag, paired = self._bag, set(map(_camera_of, self._pair))
        streams = streams_of(bag, picture_topics(bag, () if paired else self._choice.images))
        if found := _one_for_each_camera(e for e in streams if _camera_of(e) not in paired):
            return found
        lack = "pictures beside the stereo pair's" if paired else "pictures"
        raise InputError(f"{bag.path} lacks {lack} for --mono; it has {bag.listing()}")

    def _name_if_unused(self, stream: Stream) -> None:
        if stream in self._streams or (
            stream.frame and stream.frame in dict(self._streams).values()
        ):
            return
        self._unused.setdefault(stream, "it was not chosen")
        names = (f"{e.frame!r} on {e.topic} ({why})" for e, why in list(self._unused.items())[:8])
        self._health.warn(
            "unused_camera",
            f"a camera is not used: {', '.join(names)}; to use it, give it a calibration, and"
            " name it too or name no camera's topic",
        )

    def _tag_reader(self, stream: Stream) -> _Reader:
        tags = self._choice.tags
        assert tags is not None
        if stream.topic in self._detections:
            filed = self._file_of(stream)
            lens = filed.camera if filed else camera_from_info(self._info_of(stream))
            read = detections_reader(lens, tags)
            return lambda detections: read(detections.message)

        from ..vision.tag_corners import TagDetector

        detector = TagDetector(self._lenses([stream], tags)[0], tags)
        return lambda picture: detector.detect(picture.pixels)

    def _mono_reader(self, stream: Stream) -> _Reader:
        from ..vision.mono import MonoFrontEnd

        settings = self._choice.mono
        assert settings is not None
        front_end = MonoFrontEnd(self._lenses([stream], settings)[0], settings)

        def track(picture: Picture) -> FeatureFrame:
            frame = front_end.process(stamp_of(picture), picture.pixels)
            for cause, message in front_end.warnings.items():
                self._health.warn(cause, message)
            return frame

        return track

    def _tracked(self, side: int, picture: Picture) -> list[Seen]:
        if not (pair := self._pairing.add(side, picture)):
            if self._pairing.is_failing:
                self._health.drop("unpaired", Pairing.UNPAIRED)
            return []
        frame = self._stereo.process(stamp_of(pair[0]), *(each.pixels for each in pair))
        for cause, message in self._stereo.warnings.items():
            self._health.warn(cause, message)
        return [Seen(self._header(self._pair[0], pair[0]), frame)]

    def _sensor(self, stream: Stream) -> str:
        """Return a stream's frame, or `cam0` and so on where it is empty, as in Kalibr's bags."""
        return stream.frame or f"cam{self._index(stream)}"

    def _index(self, stream: Stream) -> int:
        """Return the number of a stream's camera.

        Detections beside a stereo pair are the left camera's, unless their frame says not.
        """
        if stream in self._pair:
            return self._pair.index(stream)
        if self._pair and stream.frame in ("", self._pair[0].frame):
            return 0
        return self._cameras.index(_camera_of(stream))

    def _file_of(self, stream: Stream) -> FiledCamera | None:
        """Go by a camchain's topics, and otherwise by the order."""
        for each in self.filed:
            if is_same(each.topic, stream.topic):
                return each
        return self.filed[index] if (index := self._index(stream)) < len(self.filed) else None

    def _info_of(self, stream: Stream) -> Any:
        index = self._index(stream)
        others = [each for each in self._streams if self._index(each) != index]
        return self._infos.of(stream, index, others)

    def _lenses(self, streams: list[Stream], settings: CameraSettings) -> list[Camera]:
        filed = [each for stream in streams if (each := self._file_of(stream))]
        infos = [] if filed else list(map(self._info_of, streams))
        return cameras_of([each.topic for each in streams], infos, filed, settings)

    def _header(self, stream: Stream, message: Any) -> Any:
        return SimpleNamespace(stamp=message.header.stamp, frame_id=self._sensor(stream))


def _camera_of(stream: Stream) -> str:
    return stream.frame or stream.topic


def _one_for_each_camera(streams: Iterable[Stream]) -> list[Stream]:
    first: dict[str, Stream] = {}
    for each in streams:
        first.setdefault(_camera_of(each), each)
    return list(first.values())
