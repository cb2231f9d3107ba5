"""Reading ROS 2 bags (sqlite3 or mcap) and ROS 1 bags."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cache, cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..messages.cdr_objects import (
    read_camera_info,
    read_cloud,
    read_detections,
    read_isaac_detections,
    read_transforms,
)
from ..messages.motion import READERS
from .storage.base import Channel, Entry
from .storage.folder import open_recording

IMU = "sensor_msgs/msg/Imu"
CLOUD = "sensor_msgs/msg/PointCloud2"
ODOMETRY = "nav_msgs/msg/Odometry"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
IMAGE = "sensor_msgs/msg/Image"
COMPRESSED = "sensor_msgs/msg/CompressedImage"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
DETECTIONS = "apriltag_msgs/msg/AprilTagDetectionArray"
ISAAC_DETECTIONS = "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray"
DETECTION_TYPES = (DETECTIONS, ISAAC_DETECTIONS)
CAMERA_TYPES = (*DETECTION_TYPES, IMAGE, COMPRESSED)

APRILTAG_MESSAGES = {
    "Point": "float64 x\nfloat64 y",
    "AprilTagDetection": (
        "string family\nint32 id\nint32 hamming\nfloat32 goodness\nfloat32 decision_margin\n"
        "Point centre\nPoint[4] corners\nfloat64[9] homography"
    ),
    "AprilTagDetectionArray": "std_msgs/Header header\nAprilTagDetection[] detections",
}

FEATURES_NOTE = "se23_features"
"""The key in a converted bag's metadata that says where its features came from."""

_OWN_READERS = {
    CLOUD: read_cloud,
    TRANSFORMS: read_transforms,
    DETECTIONS: read_detections,
    ISAAC_DETECTIONS: read_isaac_detections,
    CAMERA_INFO: read_camera_info,
    **READERS,
}


@cache
def _types() -> Any:
    """Return rosbags' store of the standard message types.

    The standard messages have not changed between releases, so a bag's own need no parsing.
    """
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_JAZZY)


@cache
def types_with_detections() -> Any:
    from rosbags.typesys import get_types_from_msg

    for name, text in APRILTAG_MESSAGES.items():
        _types().register(get_types_from_msg(text, f"apriltag_msgs/msg/{name}"))
    return _types()


class Bag:
    """A recording, which reading never changes. `damage` says what of it could not be read."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist")
        self.path = path.parent if path.name == "metadata.yaml" else path
        self.is_ros1 = self.path.is_file() and path.suffix == ".bag"
        self.damage: list[str] = []
        with ExitStack() as stack:
            self._files, self.notes = open_recording(self.path, stack, self.damage)
            self.channels: Counter[Channel] = sum((each.counts for each in self._files), Counter())
            if self.damage and not self.channels:
                raise self._damaged(self.damage[0])
            self._resources = stack.pop_all()

    def __enter__(self) -> "Bag":
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def damage_note(self) -> str:
        return f"{self.path} was read as far as it goes: {'; '.join(self.damage[:5])}"

    def topics(self, kind: str) -> list[str]:
        return sorted({each.topic for each in self.channels if each.msgtype == kind})

    def pick(self, kind: str, usual: str, asked: str | None, flag: str) -> str | None:
        """Return the topic asked for, the usual one, or the only one of this type."""
        fitting = self.topics(kind)
        name = (asked or usual).strip("/")
        named = next((topic for topic in fitting if topic.strip("/") == name), None)
        if named is not None:
            return named
        if asked:
            raise InputError(f"{self.path} has no {kind} topic {asked}; it has {self.listing()}")
        if len(fitting) > 1:
            raise InputError(f"{self.path} has {kind} on {', '.join(fitting)}; choose with {flag}")
        return fitting[0] if fitting else None

    def listing(self) -> str:
        topics = sorted({f"{each.topic} ({each.msgtype})" for each in self.channels})
        return ", ".join(topics) or "no messages"

    def count(self, topics: Sequence[str | None]) -> int:
        return sum(count for channel, count in self.channels.items() if channel.topic in topics)

    def read(self, topics: Sequence[str | None]) -> Iterator[Entry]:
        """Yield the channel, the time of arrival and the bytes of each message, in order."""
        for file in self._files:
            if chosen := {each for each in file.counts if each.topic in topics}:
                yield from file.read(chosen)

    def decode(self, data: bytes, kind: str) -> Any:
        if kind in _OWN_READERS:
            return self.parse(_OWN_READERS[kind], self.as_cdr(data, kind))
        return self.parse(_types().deserialize_cdr, self.as_cdr(data, kind), kind)

    def decoder(self, kind: str) -> Callable[[bytes], Any]:
        """Return what decodes any type: by the bag's own definition, or else the standard one.

        A type that neither has may be installed, as a robot's own messages are.
        """
        if kind in READERS:
            return partial(self.decode, kind=kind)
        if (store := self._own_types) is not None and kind in store.types:
            read = store.deserialize_ros1 if self.is_ros1 else store.deserialize_cdr
            return lambda data: self.parse(read, data, kind)
        if kind in _types().types:
            return lambda data: self.parse(_types().deserialize_cdr, self.as_cdr(data, kind), kind)
        package, _, name = kind.split("/")
        try:
            installed = getattr(import_module(f"{package}.msg"), name)
            deserialize = import_module("rclpy.serialization").deserialize_message
        except (ImportError, AttributeError) as error:
            message = f"{self.path} does not define {kind}; source the workspace that has it"
            raise InputError(message) from error
        return lambda data: self.parse(deserialize, bytes(data), installed)

    @cached_property
    def _own_types(self) -> Any:
        """Return the types that the bag defines. Older bags, and cut ones, have none."""
        from rosbags.highlevel import AnyReader

        with suppress(Exception), AnyReader([self.path]) as reader:
            return reader.typestore
        return None

    def first(self, topic: str) -> Any:
        for (_, kind), _, data in self.read([topic]):
            return self.decode(data, kind)
        raise InputError(f"{self.path} has no message on {topic}")

    def parse(self, parser: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return parser(*arguments)
        except Exception as error:
            raise self._damaged(f"a message cannot be decoded ({error})") from error

    def as_cdr(self, data: bytes, kind: str) -> bytes:
        return bytes(self.parse(_types().ros1_to_cdr, data, kind) if self.is_ros1 else data)

    def _damaged(self, cause: object) -> InputError:
        return InputError(f"cannot read {self.path}; it is truncated, damaged or no bag: {cause}")
