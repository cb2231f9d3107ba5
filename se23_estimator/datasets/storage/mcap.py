"""MCAP files, read from the front, so that neither their index nor their end is needed."""

import mmap
import struct
import zlib
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .base import Channel, Entry, channel_of
from .compression import plain_message, unpacked

MAGIC = b"\x89MCAP0\r\n"

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6
_RECORD = struct.Struct("<BQ")
_MESSAGE_HEAD = struct.Struct("<H4xq8x")
_CHUNK_HEAD = struct.Struct("<24xI")
_IN_FILE = -1


class _Chunk(NamedTuple):
    method: str
    start: int
    end: int


class McapFile:
    def __init__(self, path: Path, report: Callable[[str], None]) -> None:
        self._path, self._report = path, report
        self._schemas: dict[int, str] = {}
        self._channels: dict[int, Channel] = {}
        self._chunks: list[_Chunk] = []
        self._found = array("q")
        with self._mapped() as data:
            try:
                if not self._scan(data, len(MAGIC), _written(data), _IN_FILE):
                    report("is cut off")
            except (ValueError, struct.error) as error:
                report(f"is damaged ({error})")
        index = np.array(self._found, dtype=np.int64).reshape(-1, 5)
        del self._found
        index = index[np.isin(index[:, 1], list(self._channels))]
        self._index = index[np.argsort(index[:, 0], kind="stable")]
        """A row for each message: time, channel, compressed chunk, and its span of bytes."""
        self.counts: Counter[Channel] = Counter()
        for key, count in zip(*np.unique(index[:, 1], return_counts=True), strict=True):
            self.counts[self._channels[key]] += int(count)

    def read(self, channels: Collection[Channel]) -> Iterator[Entry]:
        keys = [key for key, channel in self._channels.items() if channel in channels]
        rows = self._index[np.isin(self._index[:, 1], keys)]
        with self._mapped() as data:

            @lru_cache(maxsize=4)
            def holder(number: int) -> Any:
                if number == _IN_FILE:
                    return data
                method, start, end = self._chunks[number]
                return unpacked(data[start:end], method)

            for first in range(0, len(rows), 4096):
                for time_ns, key, chunk, start, end in rows[first : first + 4096].tolist():
                    try:
                        yield self._channels[key], time_ns, plain_message(holder(chunk)[start:end])
                    except ValueError as error:
                        self._report(f"is damaged ({error})")

    @contextmanager
    def _mapped(self) -> Iterator[mmap.mmap]:
        with self._path.open("rb") as f, mmap.mmap(f.fileno(), 0, access=mmap.ACCESS_READ) as data:
            yield data

    def _scan(self, data: Any, at: int, stop: int, chunk: int, nested: bool = False) -> bool:
        """Index the records up to `stop`. Return whether the footer was among them."""
        while at + _RECORD.size <= stop:
            kind, length = _RECORD.unpack_from(data, at)
            start = at + _RECORD.size
            at = start + length
            if kind == _CHUNK and not nested:
                self._scan_chunk(data, start, min(at, stop), whole=at <= stop)
            elif at > stop or kind == 0:
                break
            elif kind == _MESSAGE and length >= _MESSAGE_HEAD.size:
                key, time_ns = _MESSAGE_HEAD.unpack_from(data, start)
                self._found.extend((time_ns, key, chunk, start + _MESSAGE_HEAD.size, at))
            elif kind in (_SCHEMA, _CHANNEL):
                self._define(kind, data[start:at])
            elif kind == _FOOTER:
                return True
        return False

    def _scan_chunk(self, data: Any, start: int, end: int, whole: bool) -> None:
        (checksum,) = _CHUNK_HEAD.unpack_from(data, start)
        method, start = _text(data, start + _CHUNK_HEAD.size)
        start, number = start + 8, _IN_FILE
        if method:
            self._chunks.append(_Chunk(method, start, end))
            data, number = unpacked(data[start:end], method), len(self._chunks) - 1
            start, end = 0, len(data)
        if whole and checksum and zlib.crc32(data[start:end]) != checksum:
            self._report("is damaged (a chunk fails its checksum)")
        else:
            self._scan(data, start, end, number, nested=True)

    def _define(self, kind: int, record: bytes) -> None:
        key, schema = struct.unpack_from("<HH", record)
        if kind == _SCHEMA:
            self._schemas[key] = _text(record, 2)[0]
        else:
            topic, at = _text(record, 4)
            msgtype = self._schemas.get(schema, "no type")
            self._channels[key] = channel_of(topic, msgtype, _text(record, at)[0])


def _written(data: mmap.mmap) -> int:
    """Return the length without the zeros that a power loss leaves where data was due."""
    end = len(data)
    while not (tail := data[max(end - 2**16, 0) : end].rstrip(b"\0")):
        end -= 2**16
    return max(end - 2**16, 0) + len(tail)


def _text(data: Any, at: int) -> tuple[str, int]:
    """Return a string, and where the next field begins."""
    (length,) = struct.unpack_from("<I", data, at)
    if length > 2**16:
        raise ValueError("a name is too long")
    return data[at + 4 : at + 4 + length].decode(), at + 4 + length
