"""What every node shares: its parameters, its warnings, and running until Ctrl-C."""

import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions

from ..core.errors import InputError
from ..core.parameters import Parameter as Definition
from ..core.parameters import require_live, updated, values_of, walk
from ..files.parameter_files import is_ros_own, parse_assignment, read_parameters

_REPEAT_S = 5.0
_SILENT_S = 3.0

Sources = Sequence[Path | str]
"""Parameter files and `name:=value` assignments, in the order given."""


def best_effort(depth: int) -> QoSProfile:
    """A best-effort subscription connects to reliable publishers too."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


def split_parameters(arguments: Sequence[str]) -> tuple[list[str], Sources]:
    """Take the parameters out of a command line, to be read as `run` reads them.

    ROS's own parser refuses `[0, 0.5]` and a byte-order mark, and accepts a misspelt name.
    """
    rest: list[str] = []
    sources: list[Path | str] = []
    remaining = iter(arguments)
    for argument in remaining:
        if argument not in ("-p", "--param", "--params-file"):
            rest.append(argument)
        elif (value := next(remaining, None)) is None:
            raise InputError(f"{argument} needs a value")
        else:
            sources.append(Path(value) if argument == "--params-file" else value)
    if rest and rest[0] != "--ros-args" and ":=" not in rest[0]:
        raise InputError(f"unknown argument {rest[0]!r}; a node takes --ros-args ...")
    return rest, sources


class BaseNode(Node):
    """A node whose parameters are a checked dataclass, and which says what is wrong."""

    def __init__(self, name: str, defaults: Any, sources: Sources) -> None:
        # Undeclared names must reach our callback, to be refused with the nearest valid one.
        super().__init__(name, allow_undeclared_parameters=True)
        given = self._given(sources)
        self.settings = updated(defaults, {k: v for k, v in given.items() if not is_ros_own(k)})
        if "use_sim_time" in given:
            simulated = Definition(False, "").checked("use_sim_time", given["use_sim_time"])
            self.set_parameters([Parameter("use_sim_time", value=simulated)])
        for key, definition, value in walk(self.settings):
            descriptor = ParameterDescriptor(
                description=definition.description,
                additional_constraints=definition.constraint,
                dynamic_typing=True,
            )
            self.declare_parameter(
                key, list(value) if isinstance(value, tuple) else value, descriptor
            )
        self.add_on_set_parameters_callback(self._on_set)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._said_at: dict[str, float] = {}
        self._started = time.monotonic()

    def every(self, period_s: float, callback: Callable[[], None]) -> None:
        """Use the steady clock, so that a slow, paused or absent /clock holds nothing up."""
        self.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def apply(self, changes: Mapping[str, Any]) -> None:
        """Take changed parameters, or raise `InputError` and keep the old ones."""
        settings = updated(self.settings, changes)
        require_live(self.settings, settings)
        self.settings = settings

    def say(self, cause: str, message: str) -> None:
        now = time.monotonic()
        if now - self._said_at.get(cause, -_REPEAT_S) >= _REPEAT_S:
            self._said_at[cause] = now
            self.get_logger().warning(message)

    def silence(self, subscription: Any, heard_at: float) -> str | None:
        """Return what to say of a topic that was last heard at this monotonic time, if anything."""
        seconds = time.monotonic() - max(heard_at, self._started)
        if seconds < _SILENT_S:
            return None
        topic = subscription.topic_name
        cure = "check its publisher and the message type"
        if not self.count_publishers(topic):
            cure = "nothing publishes it; start the source, or remap the topic"
        return f"no message on {topic} for {seconds:.0f} s: {cure}"

    def diagnose(
        self, level: bytes, state: str, values: Mapping[str, Any], warnings: Mapping[str, str]
    ) -> None:
        entries = {**values, **{f"warning.{cause}": text for cause, text in warnings.items()}}
        status = DiagnosticStatus(
            level=level,
            name=self.get_fully_qualified_name(),
            hardware_id=self.get_name(),
            message="; ".join([state, *warnings.values()]),
            values=[KeyValue(key=key, value=_text(value)) for key, value in entries.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def _given(self, sources: Sources) -> dict[str, Any]:
        given: dict[str, Any] = {}
        for source in sources:
            if isinstance(source, Path):
                given.update(read_parameters(source, self.get_fully_qualified_name()))
                continue
            name, value = parse_assignment(source)
            node, _, name = name.rpartition(":")
            if node in ("", self.get_name().lower()):
                given[name] = value
        return given

    def _on_set(self, parameters: Sequence[Parameter]) -> SetParametersResult:
        # Humble has no callback after a change, so it is applied here, once it is known to be good.
        changes = {each.name: each.value for each in parameters if not is_ros_own(each.name)}
        try:
            for name in changes.keys() - values_of(self.settings).keys():
                updated(self.settings, {name: changes[name]})
                raise InputError(f"unknown parameter {name!r}; did you mean {name.lower()}?")
            self.apply(changes)
        except InputError as error:
            self.get_logger().warning(f"refused: {error}")
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@contextmanager
def ros_session(arguments: Sequence[str] = ()) -> Iterator[None]:
    try:
        rclpy.init(args=["se23", *arguments], signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rclpy's own exception types are not importable.
        raise InputError(f"ROS refused its arguments: {error}") from error
    try:
        yield
    finally:
        rclpy.try_shutdown()


def run_node(make: Callable[[Sources], Node], arguments: Sequence[str]) -> None:
    """Spin until SIGINT or SIGTERM. They only set a flag, so no callback is cut short."""
    rest, sources = split_parameters(arguments)
    stopping: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda caught, _: stopping.append(caught))
    with ros_session(rest):
        node = make(sources)
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        while not stopping:
            # No timeout: it would cost a new timer each turn, and every node has its own.
            executor.spin_once()
        # Launch and the terminal may both send a signal; the second must not spoil the exit.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        executor.shutdown()
        node.destroy_node()
