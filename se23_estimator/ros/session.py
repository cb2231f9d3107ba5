"""Starting ROS, and running a node until Ctrl-C."""

import math
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from ..core.errors import InputError
from ..files.parameter_files import Sources

_SERVING_PERIOD_S, _MOST_SERVED = 0.2, 16


def split_parameters(arguments: Sequence[str]) -> tuple[list[str], Sources]:
    """Take the parameters out of a command line, to be read as `run` reads them."""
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


@dataclass(slots=True)
class _Job:
    due_s: float
    period_s: float
    run: Callable[[], Any]


_DUE = attrgetter("due_s")


class Schedule:
    """Jobs on the steady clock, so that a slow, paused or absent /clock holds nothing up.

    An rclpy timer would do, but each turn of the executor costs several times what the filter does.
    """

    def __init__(self) -> None:
        self._jobs: list[_Job] = []
        self._origin_s = time.monotonic()
        """Shared by all jobs, so that the slower ones fall on a tick and cost no wake-up."""
        self.at_shutdown: Callable[[], None] = lambda: None
        """Runs last, while the node can still publish."""

    def every(self, period_s: float, job: Callable[[], Any]) -> None:
        turns = math.ceil((time.monotonic() - self._origin_s) / period_s)
        self._jobs.append(_Job(self._origin_s + turns * period_s, period_s, job))

    def run_next(self) -> None:
        """Wait for the job that is due first, and run it. Missed turns are not made up for."""
        job = min(self._jobs, key=_DUE)
        if (wait_s := job.due_s - time.monotonic()) > 0.0:
            time.sleep(wait_s)
        job.run()
        job.due_s += job.period_s
        job.due_s += job.period_s * max((time.monotonic() - job.due_s) // job.period_s, 0.0)


def _serve(executor: SingleThreadedExecutor) -> None:
    """Answer the services and the events that wait. Each look for them costs a whole tick."""
    with suppress(TimeoutException):
        for _ in range(_MOST_SERVED):
            task, _, _ = executor.wait_for_ready_callbacks(timeout_sec=0.0)
            task()
            task.result()  # Raises what the callback raised.


def run_node(make: Callable[[Sources], Node], arguments: Sequence[str]) -> None:
    """Run the node's `schedule` until SIGINT or SIGTERM, which cut no job short."""
    rest, sources = split_parameters(arguments)
    stopping: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda caught, _: stopping.append(caught))
    with ros_session(rest):
        node = make(sources)
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        node.schedule.every(_SERVING_PERIOD_S, partial(_serve, executor))
        try:
            while not stopping:
                node.schedule.run_next()
        finally:
            # Launch and the terminal may both send a signal; the second must not spoil the exit.
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_IGN)
            node.schedule.at_shutdown()
        executor.shutdown()
        node.destroy_node()
