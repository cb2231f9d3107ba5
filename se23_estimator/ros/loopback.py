"""A bag through the real nodes, each in its own process, over DDS on loopback."""

import atexit
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from ..core.errors import InputError
from ..datasets.bag_reader import Bag
from ..datasets.trajectory import Trajectory, trajectory_of
from ..messages import cdr
from .player import Player
from .session import ros_session

_START_S = 60.0


@dataclass(frozen=True)
class NodeRun:
    trajectory: Trajectory
    diagnostics: dict[str, str]
    """The filter's last."""
    samples_sent: int


def _claim_domain() -> int:
    """Return a DDS domain that nothing on this computer uses, and keep it until we exit.

    A domain's first participant listens on a UDP port that follows from its number. Holding the
    TCP port of the same number tells other runs that the domain is taken, even while it is empty.
    """
    for offset in range(100):
        domain = 1 + (os.getpid() + offset) % 100
        address, claim = ("127.0.0.1", 7410 + 250 * domain), socket.socket()
        try:
            with socket.socket(type=socket.SOCK_DGRAM) as probe:
                probe.bind(address)
            claim.bind(address)
        except OSError:
            claim.close()
        else:
            atexit.register(claim.close)
            return domain
    raise InputError("every DDS domain from 1 to 100 is in use on this computer")


def stay_on_loopback() -> None:
    """Keep this process and its children off the network, and in a DDS domain of their own."""
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(_claim_domain())
    os.environ.pop("ROS_STATIC_PEERS", None)
    os.environ.pop("ROS_DISCOVERY_SERVER", None)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"


@contextmanager
def running(arguments: Sequence[str]) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `python arguments`, and stop it as Ctrl-C does."""
    process = subprocess.Popen([sys.executable, *arguments])
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(10.0)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def run_through_nodes(
    bag_path: Path, front_ends: Sequence[Sequence[str]] = (), rate: float = 1.0
) -> NodeRun:
    """Play a bag. Each of `front_ends` is the command line of one more node."""
    messages: list[bytes] = []
    statuses: dict[str, dict[str, str]] = {}

    def on_diagnostics(message: DiagnosticArray) -> None:
        for status in message.status:
            statuses[status.name] = {each.key: each.value for each in status.values}

    with ExitStack() as stack:
        bag = stack.enter_context(Bag(bag_path))
        stack.enter_context(ros_session())
        commands = [["node", "--ros-args", "-p", "use_sim_time:=true"], *front_ends]
        node, executor = Node("se23_loopback"), SingleThreadedExecutor()
        stack.callback(node.destroy_node)
        stack.callback(executor.shutdown)
        node.create_subscription(Odometry, "/odometry", messages.append, 1000, raw=True)
        node.create_subscription(DiagnosticArray, "/diagnostics", on_diagnostics, 10)
        executor.add_node(node)
        player = Player(node, bag)
        processes = [stack.enter_context(running(["-m", "se23_estimator", *c])) for c in commands]

        def spin(seconds: float, done: Callable[[], bool] = bool) -> None:
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline and not done():
                if any(process.poll() is not None for process in processes):
                    raise InputError("a node stopped early; its own message is above")
                executor.spin_once(timeout_sec=0.05)

        def ready() -> bool:
            # That we hear two nodes does not mean that they have found each other.
            unheard = any(status.get("listeners") == "0" for status in statuses.values())
            return len(statuses) == len(commands) and not unheard

        spin(_START_S, ready)
        if not ready():
            raise InputError(f"the node was not heard within {_START_S:g} s; is loopback blocked?")
        spin(0.5)
        player.play(rate, lambda seconds: executor.spin_once(timeout_sec=seconds))
        spin(1.2)
        samples_sent = bag.count(["/imu"])
    if not messages:
        raise InputError("the node published no odometry; its warnings are above")
    trajectory = trajectory_of(*cdr.read_odometries(messages))
    return NodeRun(trajectory, statuses["/se23_estimator"], samples_sent)
