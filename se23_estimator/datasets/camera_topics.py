"""Which of a bag's topics belong to which camera. A camera is known by its messages' frame."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..messages import cdr
from ..messages.cameras import info_topic_of
from ..vision.camera_files import FiledCamera
from .bag_reader import CAMERA_INFO, COMPRESSED, DETECTION_TYPES, IMAGE, Bag

_SIDES = (("left", "right"), ("cam0", "cam1"), ("infra1", "infra2"), ("fisheye1", "fisheye2"))
_LOOKED_AT = {IMAGE: 12, COMPRESSED: 12}
"""So many of a topic's first messages show which cameras share it. Of small ones, all do."""


class Stream(NamedTuple):
    """One camera's messages on one topic. `frame` is as they have it, and may be empty."""

    topic: str
    frame: str


def streams_of(bag: Bag, topics: Iterable[str]) -> dict[Stream, bytes]:
    """Return each stream's first message."""
    first: dict[Stream, bytes] = {}
    for topic in topics:
        kind = next(each.msgtype for each in bag.channels if each.topic == topic)
        for *_, data in islice(bag.read([topic]), _LOOKED_AT.get(kind, 20_000)):
            first.setdefault(Stream(topic, bag.parse(cdr.read_frame, bag.as_cdr(data, kind))), data)
    return first


def detection_topics(bag: Bag, asked: str | None = None) -> list[str]:
    """Return the topics of detections: all, or those that `asked` lists with commas."""
    every = [topic for kind in DETECTION_TYPES for topic in bag.topics(kind)]
    if asked:
        return _named(bag, asked.split(","), every, "--detections-topic", "detections")
    return sorted(every, key=lambda topic: (topic != "/detections", _natural(topic)))


def picture_topics(bag: Bag, asked: Sequence[str] = ()) -> list[str]:
    """Leave out depth, and the compressed copies of raw topics. Unrectified ones come first."""
    every = bag.topics(IMAGE) + bag.topics(COMPRESSED)
    if asked:
        return _named(bag, ",".join(asked).split(","), every, "--image-topic", "pictures")
    fitting = [
        topic
        for topic in every
        if "depth" not in topic.lower()
        and (topic in bag.topics(IMAGE) or topic.removesuffix("/compressed") not in every)
    ]
    return sorted(fitting, key=lambda topic: ("raw" not in topic, _natural(topic)))


def stereo_topics(bag: Bag, asked: Sequence[str], filed: Sequence[FiledCamera]) -> list[str]:
    """Return the left topic and the right one."""
    fitting = picture_topics(bag, asked)
    if asked and len(fitting) != 2:
        raise InputError("--image-topic must name 2 topics for --stereo, the left one first")
    named = [topic for each in filed for topic in fitting if is_same(each.topic, topic)]
    pairs = [
        [topic, other]
        for topic in fitting
        for left, right in _SIDES
        if left in topic and (other := topic.replace(left, right)) in fitting
    ]
    if not asked and (len(named) >= 2 or len(pairs) == 1):
        return named[:2] if len(named) >= 2 else pairs[0]
    if len(fitting) > 2:
        raise InputError(
            f"{bag.path} has pictures on {', '.join(fitting)}; choose with --image-topic"
        )
    if len(fitting) < 2:
        raise InputError(f"{bag.path} lacks two topics of pictures; it has {bag.listing()}")
    return fitting


class Infos:
    """A bag's camera_info messages, or those on the topics that were asked for."""

    def __init__(self, bag: Bag, asked: Sequence[str]) -> None:
        self._bag, every = bag, bag.topics(CAMERA_INFO)
        names = ",".join(asked).split(",") if asked else []
        self._asked = _named(bag, names, every, "--info-topic", "camera_info")
        self._first = streams_of(bag, every)

    def of(self, stream: Stream, index: int, others: Sequence[Stream]) -> Any:
        """Go by the option's order, then by the frame and the topic's name.

        A camera_info of another frame serves only where it cannot be one of the `others`'.
        """
        every, beside = list(self._first), info_topic_of(stream.topic)
        if index < len(self._asked):
            every = [each for each in every if each.topic == self._asked[index]]
        elif any(each.topic == beside for each in every) and all(
            info_topic_of(each.topic) != beside for each in others
        ):
            every = [each for each in every if each.topic == beside]
        elif others:
            every = [each for each in every if each.frame == stream.frame]
        same = [each for each in every if each.frame == stream.frame] or every
        words = set(stream.topic.split("/"))
        shares = [(e.topic == beside, len(words & set(e.topic.split("/")))) for e in same]
        best = [each for each, share in zip(same, shares, strict=True) if share == max(shares)]
        if len(best) != 1:
            cure = "choose with --info-topic" if best else "give --camera-file"
            raise InputError(f"{self._bag.path} has no one camera_info for {stream.topic}; {cure}")
        return self._bag.decode(self._first[best[0]], CAMERA_INFO)


def is_same(name: str, topic: str) -> bool:
    return name.strip(" /") in (topic.strip("/"), topic.strip("/").removesuffix("/compressed"))


def _named(bag: Bag, names: Sequence[str], every: list[str], flag: str, what: str) -> list[str]:
    found = [next((topic for topic in every if is_same(name, topic)), "") for name in names]
    if "" in found:
        raise InputError(f"{flag} must name {what} of {bag.path}, which has {bag.listing()}")
    return found


def _natural(topic: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", topic)]
