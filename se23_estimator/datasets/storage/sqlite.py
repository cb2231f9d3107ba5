"""rosbag2's SQLite files."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

from .base import Channel, Entry, StorageFile, channel_of
from .compression import plain_message
from .sqlite_pages import Pages

MAGIC = b"SQLite format 3\0"

_Row = tuple[int, int, bytes]
"""A message's topic id, its time of arrival and its stored bytes."""


def take_in_log(path: Path) -> None:
    """Apply the write-ahead log or the journal that lies beside a database. This changes it."""
    with suppress(sqlite3.Error, UnicodeDecodeError), closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        database.execute("SELECT count(*) FROM sqlite_master")


def open_database(path: Path, report: Callable[[str], None]) -> StorageFile:
    with suppress(sqlite3.Error, UnicodeDecodeError):
        if not Pages(path).is_cut():
            return _Database(path, report)
    report("is cut off or damaged")
    return _Salvage(path, report)


class _Messages:
    def __init__(self, path: Path, report: Callable[[str], None]) -> None:
        self._path, self._report = path, report
        self._channels: dict[int, Channel] = {}
        self.counts: Counter[Channel] = Counter()
        for key, count in self._survey().items():
            if key in self._channels:
                self.counts[self._channels[key]] += count

    def read(self, channels: Collection[Channel]) -> Iterator[Entry]:
        keys = [key for key, channel in self._channels.items() if channel in channels]
        try:
            for key, time_ns, data in self._rows(keys):
                yield self._channels[key], time_ns, plain_message(data)
        except (sqlite3.Error, ValueError, TypeError) as error:
            self._report(f"is damaged ({error})")

    def _survey(self) -> dict[int, int]:
        """Fill in the channels, and return the number of messages by topic id."""
        raise NotImplementedError

    def _rows(self, keys: list[int]) -> Iterator[_Row]:
        raise NotImplementedError


class _Database(_Messages):
    def _connect(self) -> "closing[sqlite3.Connection]":
        return closing(sqlite3.connect(f"{self._path.resolve().as_uri()}?immutable=1", uri=True))

    def _survey(self) -> dict[int, int]:
        with self._connect() as database:
            topics = "SELECT id, name, type, serialization_format FROM topics"
            for key, *names in database.execute(topics):
                self._channels[key] = channel_of(*(str(name or "") for name in names))
            counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY 1"))
            # Reading goes by the index of times, which a crash can leave behind the table.
            (indexed,) = database.execute("SELECT count(timestamp) FROM messages").fetchone()
        if indexed != sum(counts.values()):
            raise sqlite3.DatabaseError("the index disagrees with the table")
        return counts

    def _rows(self, keys: list[int]) -> Iterator[_Row]:
        # With a limit, a topic that ends early is not sought through the rest of the file.
        count = sum(self.counts[channel] for channel in {self._channels[key] for key in keys})
        with self._connect() as database:
            yield from database.execute(
                "SELECT topic_id, timestamp, data FROM messages"
                f" WHERE topic_id IN ({','.join('?' * len(keys))}) ORDER BY timestamp, id LIMIT ?",
                [*keys, count],
            )


class _Salvage(_Messages):
    """Rows are told apart by the types of their columns, since the tree above them may be lost."""

    def _survey(self) -> dict[int, int]:
        self._found: dict[int, tuple[int, int, int]] = {}
        """Each message's time, topic id and place in the file, by row id."""
        with Pages(self._path) as pages:
            for place in pages.cells():
                match pages.row(place):
                    case (row_id, [None, int(key), int(time_ns), bytes()]):
                        self._found[row_id] = time_ns, key, place
                    case (row_id, [None, str(topic), str(kind), str(encoding), *_]) if "/" in kind:
                        self._channels[row_id] = channel_of(topic, kind, encoding)
        return Counter(key for _, key, _ in self._found.values())

    def _rows(self, keys: list[int]) -> Iterator[_Row]:
        ordered = sorted(self._found.items(), key=lambda item: (item[1][0], item[0]))
        with Pages(self._path) as pages:
            for _, (time_ns, key, place) in ordered:
                if key in keys and (row := pages.row(place)):
                    yield key, time_ns, row[1][3]
