"""The sources' topics. Each is read with the type and the durability that its publisher has."""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from importlib import import_module
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from ..core.channels.channel import Channel
from ..core.errors import InputError
from ..messages.motion import READERS
from .inputs import Input

_DEPTH = 1000
_LATCHING = DurabilityPolicy.TRANSIENT_LOCAL, ReliabilityPolicy.RELIABLE


class SourceTopic:
    """One subscription for all the sources that read a topic, as DDS allows a node one type."""

    def __init__(self, node: Node, name: str, channels: list[Channel], given: str = "") -> None:
        self._node, self.name, self._channels = node, name, channels
        self.is_subtopic = bool(given)
        self.input: Input | None = None
        self.readers: list[Channel] = []
        """The sources that take the type that it has now."""
        self._offer, self.has_had_publisher = ("", False), False
        first = channels[0]
        self._given = given or first.source.topic
        """Not yet remapped, since rclpy would remap `name` a second time."""
        if len(first.message_types) == 1 or not (first.is_named or first.driver.is_quiet_at_rest):
            self._subscribe(first.message_types[0], False)

    def follow_publishers(self) -> None:
        if self.input is not None and self.input.is_steady():
            return
        has_publisher = self._node.count_publishers(self.name) > 0
        offers = self._node.get_publishers_info_by_topic(self._given) if has_publisher else []
        kinds = [each.topic_type for each in offers]
        taken = [kind for each in self._channels for kind in each.message_types if kind in kinds]
        if taken:
            kind = self._offer[0] if self._offer[0] in taken else taken[0]
            qualities = (each.qos_profile for each in offers if each.topic_type == kind)
            latched = any(each.driver.is_quiet_at_rest for each in self._channels) and all(
                (each.durability, each.reliability) == _LATCHING for each in qualities
            )
            if (kind, latched) != self._offer:
                self._subscribe(kind, latched)
            self.has_had_publisher = True
        for channel in self._channels:
            channel.has_publisher = bool(taken) and channel in self.readers
            is_wrong = kinds and not channel.has_publisher
            channel.topic_fault = channel.wrong_type(self.name, kinds[0]) if is_wrong else ""

    def take(self) -> list[Any]:
        messages = []
        for data in self.input.take() if self.input else ():
            try:
                messages.append(self._decode(data))
            except Exception:  # Each decoder has its own kinds.
                for channel in self.readers:
                    text = f"dropped a message on {self.name} that cannot be decoded"
                    channel.drop(channel.driver.causes.invalid, text)
        return messages

    def _subscribe(self, kind: str, latched: bool) -> None:
        if self.input is not None:
            self.input.close()
        message_class = _class_of(kind)
        self._decode: Callable[[bytes], Any] = READERS.get(kind) or partial(
            deserialize_message, message_type=message_class
        )
        self.input = Input(self._node, message_class, self._given, _DEPTH, self._lose, latched)
        self.readers = [each for each in self._channels if kind in each.message_types]
        self._offer = kind, latched

    def _lose(self, count: int) -> None:
        for channel in self.readers:
            what = f"DDS is shedding or losing {channel.driver.samples}"
            text = f"{what}; lower the load, or check the link"
            channel.drop(channel.driver.causes.lost, text, count)


def source_topics(node: Node, channels: Iterable[Channel], own: Iterable[str]) -> list[SourceTopic]:
    """Subscribe for each source. A named one takes the place of a default of its type and topic.

    `own` are the topics that the node publishes.
    """
    by_topic: dict[str, list[Channel]] = {}
    outputs = [node.resolve_topic_name(each) for each in own]
    for channel in sorted(channels, key=lambda each: not each.is_named):
        if not (channel.is_named or channel.source.topic):
            continue
        try:
            channel.topic = name = _resolved(node, channel)
            if name in outputs and channel.is_named:
                raise InputError(f"{name} is this node's own output; remap one of the two")
            for kind in channel.message_types:
                _class_of(kind)
        except InputError as error:
            raise InputError(f"source {channel.name!r}: {error}") from error
        if channel.driver.reads_subtopics:
            continue
        others = by_topic.setdefault(name, [])
        if channel.is_named or channel.source.type not in (e.source.type.lower() for e in others):
            others.append(channel)
    return [SourceTopic(node, name, each) for name, each in by_topic.items()]


def new_subtopics(
    node: Node, channels: Iterable[Channel], known: Collection[str]
) -> list[SourceTopic]:
    """Subscribe to the topics that have appeared under those of sources that read several."""
    if not (trees := [each for each in channels if each.driver.reads_subtopics]):
        return []
    found = []
    for name, kinds in node.get_topic_names_and_types():
        readers = [e for e in trees if e.reads(name) and not set(kinds).isdisjoint(e.message_types)]
        if readers and name not in known:
            found.append(SourceTopic(node, name, readers, given=name))
    return found


def _resolved(node: Node, channel: Channel) -> str:
    if not channel.source.topic:
        raise InputError(f"it needs a topic; set {channel.group}.topic")
    try:
        return str(node.resolve_topic_name(channel.source.topic))
    except Exception as error:  # rclpy's own exception types are not importable.
        raise InputError(f"{channel.source.topic!r} is no valid name for a topic") from error


def _class_of(kind: str) -> Any:
    package, _, name = kind.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), name)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"its message type {kind} is not installed; source its workspace"
        ) from error
