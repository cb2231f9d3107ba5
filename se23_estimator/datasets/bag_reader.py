"""Reading ROS 2 bags (sqlite3 or mcap) and ROS 1 bags."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_typestore

from ..core.errors import InputError
from ..files.yaml_files import load_yaml

IMU = "sensor_msgs/msg/Imu"
CLOUD = "sensor_msgs/msg/PointCloud2"
ODOMETRY = "nav_msgs/msg/Odometry"
TRANSFORMS = "tf2_msgs/msg/TFMessage"

FEATURES_NOTE = "se23_features"
"""The key in a converted bag's metadata that says where its features came from."""


@cache
def _types() -> Any:
    """The standard messages have not changed between releases, so a bag's own need no parsing."""
    return get_typestore(Stores.ROS2_JAZZY)


class Bag:
    """Whatever goes wrong inside rosbags, on a damaged file, becomes an `InputError`."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise InputError(f"{path} does not exist")
        self.path = path = path.parent if path.name == "metadata.yaml" else path
        if path.is_dir() and not (path / "metadata.yaml").exists():
            raise InputError(
                f"{path} is no bag: it has no metadata.yaml. Convert a dataset first; for a"
                " recording that was cut off, give its .db3 or .mcap file"
            )
        self.is_ros1 = path.is_file() and path.suffix == ".bag"
        if self.is_ros1:
            from rosbags.rosbag1 import Reader
        else:
            from rosbags.rosbag2 import Reader  # type: ignore[assignment]
        try:
            self._reader: Any = Reader(path)
            self._reader.open()
        except Exception as error:
            raise self._damaged(error) from error
        self.connections = [each for each in self._reader.connections if each.msgcount]

    def __enter__(self) -> "Bag":
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()

    def note(self, key: str) -> str:
        with suppress(InputError, KeyError, TypeError):
            metadata = load_yaml(self.path / "metadata.yaml")
            return str(metadata["rosbag2_bagfile_information"]["custom_data"][key])
        return ""

    def topics(self, kind: str) -> list[str]:
        return sorted({each.topic for each in self.connections if each.msgtype == kind})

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
        topics = sorted({f"{each.topic} ({each.msgtype})" for each in self.connections})
        return ", ".join(topics) or "no messages"

    def count(self, topics: Sequence[str | None]) -> int:
        return sum(each.msgcount for each in self.connections if each.topic in topics)

    def read(self, topics: Sequence[str | None]) -> Iterator[tuple[Any, int, bytes]]:
        """Yield the connection, the time of arrival and the bytes of each message, in order."""
        chosen = [each for each in self.connections if each.topic in topics]
        count = 0
        try:
            for entry in self._reader.messages(chosen) if chosen else ():
                count += 1
                yield entry
        except Exception as error:
            raise self._damaged(error) from error
        if count < self.count(topics):
            raise self._damaged(f"it holds {count} of the {self.count(topics)} messages it lists")

    def decode(self, data: bytes, kind: str) -> Any:
        return self.parse(_types().deserialize_cdr, self.as_cdr(data, kind), kind)

    def parse(self, parser: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return parser(*arguments)
        except Exception as error:
            raise self._damaged(f"a message cannot be decoded ({error})") from error

    def as_cdr(self, data: bytes, kind: str) -> bytes:
        return bytes(self.parse(_types().ros1_to_cdr, data, kind) if self.is_ros1 else data)

    def _damaged(self, cause: object) -> InputError:
        return InputError(f"cannot read {self.path}; it is truncated, damaged or no bag: {cause}")
