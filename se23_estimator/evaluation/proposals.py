"""Asking each built-in sensor what it makes of a bag's topics."""

import re
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

from .. import sensors
from ..core.channels.driver import Driver
from ..core.channels.proposal import Proposal, Recorded, RecordedRig
from ..core.config import Config
from ..datasets.bag_reader import IMU, Bag
from ..datasets.bag_rig import BagTransforms
from ..datasets.storage.base import Channel
from ..messages import cdr

_MOST_MESSAGES, _GLANCED = 4000, 100
_NO_SENSOR = re.compile(r"truth|goal|initial|setpoint|cmd|command|target|filtered")
_NO_SOURCES = ("tf2_msgs/", "sensor_msgs/msg/PointCloud2", "sensor_msgs/msg/Image")


class Proposed(NamedTuple):
    type: str
    proposal: Proposal


def drivers_for(msgtype: str) -> Iterator[tuple[str, type[Driver]]]:
    for name in sensors.names():
        kind = sensors.load(name)
        if issubclass(kind, Driver) and msgtype in kind.message_type:
            yield name, kind


def recorded(bag: Bag, channel: Channel, most: int = _MOST_MESSAGES) -> Recorded:
    """Return about so many messages, from the whole bag."""
    stride, decode = -(-bag.channels[channel] // most), bag.decoder(channel.msgtype)
    entries = (data for each, _, data in bag.read([channel.topic]) if each == channel)
    return Recorded(channel.topic, [decode(data) for data in islice(entries, 0, None, stride)])


def proposed(topic: Recorded, msgtype: str, rig: RecordedRig) -> Proposed | None:
    """Return the best proposal, or else all the reasons against, or None if it is no sensor's."""
    found = [Proposed(n, p) for n, kind in drivers_for(msgtype) if (p := kind.propose(topic, rig))]
    if found and (word := _NO_SENSOR.search(topic.name.lower())):
        why = f"by the word {word[0]!r} in its name, it is no sensor's measurement"
        return Proposed("", Proposal(why, is_fused=False))
    if fused := [each for each in found if each.proposal.is_fused]:
        return max(fused, key=lambda each: each.proposal.rank)
    reasons = dict.fromkeys(each.proposal.why for each in found)
    return Proposed("", Proposal(", and ".join(reasons), is_fused=False)) if found else None


def rig_of(bag: Bag, transforms: BagTransforms, config: Config) -> RecordedRig:
    base, map_frame = config.base_frame, config.map_frame
    return RecordedRig(
        map_frame,
        base,
        lambda frame: transforms.early(base, frame or base),
        lambda frame: transforms.frames.fixed(map_frame, frame) is not None,
        bag.path.parent,
    )


def unused_topics(
    bag: Bag, transforms: BagTransforms, read: Collection[str | None], config: Config
) -> dict[str, str]:
    """Return the type that could fuse each topic that no source reads."""
    found, rig = {}, rig_of(bag, transforms, config)
    for channel in bag.channels:
        topic, msgtype = channel
        if topic in read or msgtype.startswith(_NO_SOURCES) or _lacks_orientation(bag, channel):
            continue
        if any(drivers_for(msgtype)):
            answer = proposed(recorded(bag, channel, _GLANCED), msgtype, rig)
            if answer is not None and answer.proposal.is_fused:
                found[topic] = answer.type
    return dict(sorted(found.items()))


def _lacks_orientation(bag: Bag, channel: Channel) -> bool:
    """Tell whether a topic is an IMU's with no orientation, from its first message's bytes."""
    if channel.msgtype != IMU:
        return False
    *_, data = next(bag.read([channel.topic]))
    return not bag.parse(cdr.has_orientation, bag.as_cdr(data, IMU))
