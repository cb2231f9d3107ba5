"""What every kind of storage file offers."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple, Protocol


class Channel(NamedTuple):
    topic: str
    msgtype: str


Entry = tuple[Channel, int, bytes]
"""A message's channel, its time of arrival in nanoseconds, and its bytes."""


class StorageFile(Protocol):
    counts: Counter[Channel]

    def read(self, channels: Collection[Channel]) -> Iterator[Entry]:
        """Yield the messages in their order of arrival."""


def channel_of(topic: str, msgtype: str, encoding: str) -> Channel:
    """Spell the type as ROS 2 does. One that is not in CDR gets a name that nothing asks for."""
    if msgtype.count("/") == 1:
        msgtype = msgtype.replace("/", "/msg/")
    is_cdr = encoding.lower() in ("cdr", "")
    return Channel(topic, msgtype if is_cdr else f"{msgtype} in {encoding}")
