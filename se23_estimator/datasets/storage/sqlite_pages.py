"""The rows of an SQLite file that SQLite itself refuses, read from its leaf pages.

A cut takes away inner pages of the tree too, and with them SQLite's way to rows that are still
there. The layout is that of "Database File Format" in SQLite's documentation.
"""

import mmap
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_TABLE_LEAF = 13
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8)


class Pages:
    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as stream:
            header = stream.read(100).ljust(100, b"\0")
        size, reserved, changes, count, self._free = struct.unpack_from(">H2xB3xII4xI", header, 16)
        self._size = 65536 if size == 1 else max(size, 512)
        self._usable = self._size - reserved
        self._count = count if changes == int.from_bytes(header[92:96], "big") else 0

    def is_cut(self) -> bool:
        """Tell whether the file is shorter than its header says, or ends in an unwritten page."""
        length = self._path.stat().st_size
        if length % self._size or length < self._count * self._size:
            return True
        with self._path.open("rb") as stream:
            stream.seek(length - self._size)
            return not self._free and not any(stream.read(self._size))

    def __enter__(self) -> "Pages":
        with self._path.open("rb") as stream:
            self._data = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        return self

    def __exit__(self, *_: object) -> None:
        self._data.close()

    def cells(self) -> Iterator[int]:
        """Yield the place of every row in a whole leaf page, of whichever table."""
        for page in range(self._size, len(self._data) - self._size + 1, self._size):
            kind, count = struct.unpack_from(">B2xH", self._data, page)
            if kind == _TABLE_LEAF and 8 + 2 * count <= self._usable:
                for offset in struct.unpack_from(f">{count}H", self._data, page + 8):
                    yield page + offset

    def row(self, place: int) -> tuple[int, list[Any]] | None:
        """Return the row's id and columns, or None if a part of it is lost."""
        try:
            length, at = _varint(self._data, place)
            row_id, at = _varint(self._data, at)
            return row_id, _columns(self._payload(at, length))
        except (IndexError, ValueError):
            return None

    def _payload(self, at: int, length: int) -> bytes:
        data, usable = self._data, self._usable
        if length <= usable - 35:
            return data[at : at + length]
        if length > len(data):
            raise ValueError("a row is longer than the file")
        least = (usable - 12) * 32 // 255 - 23
        local = least + (length - least) % (usable - 4)
        local = local if local <= usable - 35 else least
        pieces, link = [data[at : at + local]], at + local
        for left in range(length - local, 0, 4 - usable):
            link = (int.from_bytes(data[link : link + 4], "big") - 1) * self._size
            if link <= 0 or link + self._size > len(data):
                raise ValueError("an overflow page is lost")
            pieces.append(data[link + 4 : link + 4 + min(left, usable - 4)])
        if not any(data[link : link + 2 * self._size]):
            raise ValueError("the last overflow page was never written")
        return b"".join(pieces)


def _varint(data: Any, at: int) -> tuple[int, int]:
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9


def _columns(record: bytes) -> list[Any]:
    header_end, at = _varint(record, 0)
    columns: list[Any] = []
    start = header_end
    while at < header_end:
        code, at = _varint(record, at)
        size = (code - 12) // 2 if code >= 12 else 0 if code > 7 else _INTEGER_BYTES[code]
        field = record[start : start + size]
        start += size
        if code >= 12:
            columns.append(field.decode() if code % 2 else field)
        elif code > 7:
            columns.append(code - 8)
        else:
            columns.append(int.from_bytes(field, "big", signed=True) if code else None)
    if start != len(record):
        raise ValueError("a row's columns do not fill it")
    return columns
