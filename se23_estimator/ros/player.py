"""Publishes a bag with /clock, for machines without rosbag2."""

import signal
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from ..core.errors import InputError
from ..datasets.bag_reader import Bag
from ..files.text import log
from .inputs import LATCHED
from .session import ros_session

_CLOCK_STEP_NS = 25_000_000
_DISCOVERY_S, _SETTLE_S = 3.0, 1.0


class Player:
    def __init__(self, node: Node, bag: Bag) -> None:
        self._bag = bag
        self._clock = node.create_publisher(Clock, "/clock", 10)
        self._publishers: dict[str, Any] = {}
        for connection in bag.channels:
            topic = connection.topic
            if topic in self._publishers or topic == "/clock":
                continue
            package, _, name = connection.msgtype.rpartition("/")
            try:
                kind = getattr(import_module(f"{package.partition('/')[0]}.msg"), name)
                quality = LATCHED if topic.endswith("tf_static") else 200
                self._publishers[topic] = node.create_publisher(kind, topic, quality)
            except Exception as error:  # An unknown type, or a name that ROS 2 does not allow.
                log.warning("%s (%s) is not played: %s", topic, connection.msgtype, error)
        if not self._publishers:
            raise InputError(f"{bag.path} holds nothing that can be played: {bag.listing()}")

    def wait_for_listeners(self) -> None:
        """Let discovery finish, so that a node that is already running misses nothing."""
        deadline = time.monotonic() + _DISCOVERY_S
        while time.monotonic() < deadline:
            if any(each.get_subscription_count() for each in self._publishers.values()):
                time.sleep(_SETTLE_S)
                return
            time.sleep(0.05)

    def play(self, rate: float, pause: Callable[[float], None] = time.sleep) -> None:
        started, first_ns, clock_ns = 0.0, None, 0
        for connection, time_ns, data in self._bag.read(list(self._publishers)):
            if first_ns is None:
                started, first_ns, clock_ns = time.monotonic(), time_ns, time_ns
            while True:
                next_ns = min(clock_ns, time_ns)
                while (
                    wait := started + (next_ns - first_ns) * 1e-9 / rate - time.monotonic()
                ) > 2e-4:
                    pause(wait)
                if clock_ns > time_ns:
                    break
                tick = Clock()
                tick.clock.sec, tick.clock.nanosec = divmod(clock_ns, 1_000_000_000)
                self._clock.publish(tick)
                clock_ns += _CLOCK_STEP_NS
            self._publishers[connection.topic].publish(self._bag.as_cdr(data, connection.msgtype))


def play(path: Path, rate: float, loop: bool, arguments: Sequence[str]) -> None:
    # A script's background job starts with SIGINT ignored, but ROS programs stop at it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with Bag(path) as bag, ros_session(arguments):
        player = Player(Node("se23_player"), bag)
        player.wait_for_listeners()
        print(f"Playing {path}", flush=True)
        player.play(rate)
        if bag.damage:
            log.warning("%s", bag.damage_note)
        while loop:
            player.play(rate)
        time.sleep(0.3)  # The last messages are still on their way.
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # A late Ctrl-C must not spoil the exit.
