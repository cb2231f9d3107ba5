"""ROS 1 bags, through rosbags."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...core.errors import InputError
from .base import Channel, Entry


class Ros1File:
    def __init__(self, path: Path) -> None:
        from rosbags.rosbag1 import Reader

        self._path = path
        with self._refusing_damage():
            self._reader = Reader(path)
            self._reader.open()
        self._channels = {c.id: Channel(c.topic, c.msgtype) for c in self._reader.connections}
        self.counts: Counter[Channel] = Counter()
        for connection in self._reader.connections:
            self.counts[self._channels[connection.id]] += connection.msgcount

    def __enter__(self) -> "Ros1File":
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()

    def read(self, channels: Collection[Channel]) -> Iterator[Entry]:
        chosen = [c for c in self._reader.connections if self._channels[c.id] in channels]
        with self._refusing_damage():
            for connection, time_ns, data in self._reader.messages(chosen):
                yield self._channels[connection.id], time_ns, data

    @contextmanager
    def _refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise InputError(
                f"cannot read {self._path}; it is truncated, damaged or no bag ({error}). ROS 1's"
                " `rosbag reindex` mends a copy of one that was cut off"
            ) from error
