"""Subscriptions that are read when the node asks, and that count what DDS loses."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

try:
    from rclpy.event_handler import SubscriptionEventCallbacks, UnsupportedEventTypeError
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks, UnsupportedEventTypeError

LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_HANDOVER_S = 3.0


def best_effort(depth: int) -> QoSProfile:
    """Return a best-effort profile, which connects to reliable publishers too."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


class Polled(CallbackGroup):
    """Keeps a subscription out of the executor's wait set, so that it only queues.

    A callback for each message would wake the executor, which costs more than the filter does. It
    would also take one message a turn, and so never catch up after a pause.
    """

    def can_execute(self, entity: Any) -> bool:
        return False


def polled(node: Node, kind: Any, topic: str, quality: QoSProfile | int, **options: Any) -> Any:
    return node.create_subscription(
        kind, topic, lambda _: None, quality, callback_group=Polled(), **options
    )


def take_all(subscription: Any, raw: bool = False) -> list[tuple[Any, Any]]:
    """Return the queued messages with their infos: at most a full queue, however fast they come."""
    taken: list[tuple[Any, Any]] = []
    handle, kind, most = subscription.handle, subscription.msg_type, subscription.qos_profile.depth
    with handle:
        while len(taken) < most and (entry := handle.take_message(kind, raw)):
            taken.append(entry)
    return taken


class Input:
    """A sensor's topic. `on_loss` is told how many messages never reached `take`."""

    def __init__(
        self,
        node: Node,
        kind: Any,
        topic: str,
        depth: int,
        on_loss: Callable[[int], None],
        latched: bool = False,
    ) -> None:
        self._node, self._kind, self._topic, self._depth = node, kind, topic, depth
        self._on_loss = on_loss
        self._subscription = self._subscribe(
            QoSProfile(depth=depth, durability=LATCHED.durability)
            if latched
            else best_effort(depth)
        )
        self._retiring: Any = None
        self._handover_ends = 0.0
        self._recent: deque[int] = deque(maxlen=2 * depth)
        self._number = self._publishers = 0
        self._looked_at = 0.0
        self.name: str = self._subscription.topic_name
        self.heard_at = 0.0
        """When `take` last found a message, on the monotonic clock."""
        self.overflowed = False
        """Whether it then found the queue full."""

    def take(self, raw: bool = True) -> list[Any]:
        taken = take_all(self._subscription, raw)
        self.overflowed = len(taken) == self._depth
        if taken:
            self._count_overflow(taken)
        if self._retiring is not None:
            taken = self._each_once(take_all(self._retiring, raw) + taken)
        if taken:
            self.heard_at = time.monotonic()
        return [message for message, _ in taken]

    def close(self) -> None:
        for subscription in filter(None, (self._subscription, self._retiring)):
            self._node.destroy_subscription(subscription)

    def is_steady(self) -> bool:
        """Tell whether messages have come since the last call, from as many publishers as then.

        Their types and qualities of service, which are slow to ask for, then need no new look.
        """
        count, since = self._node.count_publishers(self.name), self._looked_at
        before, self._publishers, self._looked_at = self._publishers, count, time.monotonic()
        return self.heard_at > since and count == before

    def match_reliability(self) -> None:
        """Subscribe anew as reliable if every publisher is, and otherwise as best effort.

        Best effort loses a large message for one packet. The old subscription listens on until the
        new one has surely been discovered.
        """
        if self._retiring is not None:
            if time.monotonic() < self._handover_ends:
                return
            self._node.destroy_subscription(self._retiring)
            self._retiring = None
        elif self.is_steady():
            return
        offers = self._node.get_publishers_info_by_topic(self.name)
        reliable = {each.qos_profile.reliability for each in offers} == {ReliabilityPolicy.RELIABLE}
        wanted = QoSProfile(depth=self._depth) if reliable else best_effort(self._depth)
        if offers and wanted.reliability != self._subscription.qos_profile.reliability:
            self._retiring, self._subscription = self._subscription, self._subscribe(wanted)
            self._handover_ends, self._number = time.monotonic() + _HANDOVER_S, 0

    def _subscribe(self, quality: QoSProfile) -> Any:
        def on_lost(event: Any) -> None:
            if subscription is self._subscription and event.total_count_change > 0:
                self._on_loss(event.total_count_change)

        arguments = self._node, self._kind, self._topic, quality
        try:
            events = SubscriptionEventCallbacks(message_lost=on_lost, use_default_callbacks=False)
            subscription = polled(*arguments, event_callbacks=events)
        except UnsupportedEventTypeError:
            return polled(*arguments)
        for handler in subscription.event_handlers:
            handler.callback_group = self._node.default_callback_group
            handler.callback_group.add_entity(handler)
        return subscription

    def _count_overflow(self, taken: list[tuple[Any, Any]]) -> None:
        """Report the messages that a full queue has pushed out, which DDS does not.

        Fast DDS numbers each publisher's messages. Cyclone and Humble do not.
        """
        first, last = (taken[i][1].get("publication_sequence_number") or 0 for i in (0, -1))
        if self.overflowed:
            numbered = self._number and first and self._node.count_publishers(self.name) == 1
            if not numbered or first > self._number + 1:
                self._on_loss(first - self._number - 1 if numbered else 0)
        self._number = last

    def _each_once(self, taken: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        fresh = []
        for message, info in taken:
            if info["source_timestamp"] not in self._recent:
                self._recent.append(info["source_timestamp"])
                fresh.append((message, info))
        return fresh
