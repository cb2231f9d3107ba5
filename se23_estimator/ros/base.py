"""What every node shares: its parameters, its schedule and its warnings."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock

from ..core.errors import InputError
from ..core.parameters import Parameter as Definition
from ..core.parameters import nearest, require_live, updated, walk
from ..files.parameter_files import Sources, is_ros_own, leaves, read_sources, settings_from
from .inputs import Polled, take_all
from .session import Schedule

SILENT_S = 3.0

_REPEAT_S = 5.0


class BaseNode(Node):
    """A node whose parameters are a checked dataclass, and which says what is wrong."""

    def __init__(self, name: str, defaults: Any, sources: Sources) -> None:
        # Undeclared names must reach our callback, to be refused with the nearest valid one.
        super().__init__(name, allow_undeclared_parameters=True)
        self.schedule = Schedule()
        given = read_sources(sources, self.get_fully_qualified_name())
        self.settings, note = settings_from(defaults, given)
        if note:
            self.get_logger().info(note)
        if simulated := [each.value for each in given if each.name == "use_sim_time"]:
            value = Definition(False, "").checked("use_sim_time", simulated[-1])
            self.set_parameters([Parameter("use_sim_time", value=value)])
        self._names: list[str] = []
        for key, definition, value in self.prepare():
            self._names.append(key)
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

    def create_subscription(self, msg_type: Any, *arguments: Any, **options: Any) -> Any:
        """Leave rclpy's own subscription to /clock to `diagnose`, which alone needs the time."""
        if msg_type is Clock:
            options["callback_group"] = Polled()
        return super().create_subscription(msg_type, *arguments, **options)

    def prepare(self) -> Iterable[tuple[str, Definition, Any]]:
        """Return the parameters to declare, once the settings are read."""
        return walk(self.settings)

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

    def silence(self, topic: str, heard_at: float) -> str | None:
        """Return what to say of a topic that was last heard at this monotonic time, if anything."""
        seconds = time.monotonic() - max(heard_at, self._started)
        if seconds < SILENT_S:
            return None
        cure = "check its publisher and the message type"
        if not self.count_publishers(topic):
            cure = "nothing publishes it; start the source, or remap the topic"
        return f"no message on {topic} for {seconds:.0f} s: {cure}"

    @property
    def is_diagnosed(self) -> bool:
        """Tell whether anything listens to /diagnostics."""
        return bool(self._diagnostics.get_subscription_count())

    def diagnose(
        self, level: bytes, state: str, values: Mapping[str, Any], warnings: Mapping[str, str]
    ) -> None:
        """Publish a status on /diagnostics, if anything listens."""
        for subscription in self.subscriptions:
            for tick, _ in take_all(subscription) if subscription.msg_type is Clock else ():
                subscription.callback(tick)
        if not self.is_diagnosed:
            return
        entries = {**values, **{f"warning.{cause}": text for cause, text in warnings.items()}}
        status = DiagnosticStatus(
            level=level,
            name=self.get_fully_qualified_name(),
            hardware_id=self.get_name(),
            message="; ".join([state, *warnings.values()]),
            values=[KeyValue(key=key, value=_text(value)) for key, value in leaves(entries, "")],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)

    def _on_set(self, parameters: Sequence[Parameter]) -> SetParametersResult:
        # Humble has no callback after a change, so it is applied here, once it is known to be good.
        changes = {each.name: each.value for each in parameters if not is_ros_own(each.name)}
        try:
            for name in [each for each in changes if each not in self._names]:
                updated(self.settings, {name: changes[name]})
                hint = nearest(name.lower(), self._names)
                raise InputError(f"unknown parameter {name!r}; did you mean {hint}?")
            self.apply(changes)
        except InputError as error:
            self.get_logger().warning(f"refused: {error}")
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _text(value: Any) -> str:
    if isinstance(value, tuple | list):
        return (", " if value and isinstance(value[0], str) else " ").join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)
