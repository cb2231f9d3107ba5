"""Samples that are no measurements: a last value that is sent again, and all of a bunch but one."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from ..ekf.blocks import VELOCITY
from ..fusion.history import Event, History, Outcome
from ..types import NEVER

_MOST_STREAMS = 256

_BUNCH_INTERVAL_SHARE = 0.1
"""Samples within this share of their mean interval were held up, and stamped as they arrived."""

_MOVING_SIGMAS, _CREEP_SPEED = 3.0, 0.01
"""A vehicle moves if its speed exceeds so many deviations, plus so many m/s."""


@dataclass(slots=True, eq=False)
class _Stream:
    """The samples of one frame, or of one set of rows."""

    seen_ns: int = NEVER
    taken_ns: int = NEVER
    interval_ns: float = 0.0
    event: Event | None = None
    repeats: list[Event] = field(default_factory=list)
    """The recent events that have repeated the value before them."""
    value: Hashable = None
    is_frozen: bool = False


class Screen:
    """A repeated value is either rest, or a driver that has nothing new.

    It is taken for rest until the estimate denies that once. It is then a gap until it changes.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self._streams: dict[Hashable, _Stream] = {}

    @property
    def is_frozen(self) -> bool:
        return any(each.is_frozen for each in self._streams.values())

    def is_due(self, key: Hashable, stamp_ns: int, spacing_ns: int) -> bool:
        """Tell whether to take a sample. One of a bunch takes the place of the one before."""
        stream = self._stream(key)
        interval_ns, stream.seen_ns = stamp_ns - stream.seen_ns, stamp_ns
        is_bunched = 0 <= interval_ns < _BUNCH_INTERVAL_SHARE * stream.interval_ns
        if 0 <= interval_ns < 10**9:
            share = 0.05 if stream.interval_ns else 1.0
            stream.interval_ns += share * (interval_ns - stream.interval_ns)
        last = stream.event
        if is_bunched and last is not None and last.stamp_ns == stamp_ns - interval_ns:
            self._withdraw([last])
        elif abs(stamp_ns - stream.taken_ns) < spacing_ns:
            return False
        stream.taken_ns = stamp_ns
        return True

    def passes(self, event: Event) -> bool:
        """Tell whether an event is to be fused."""
        if event.value is None:
            return True
        stream = self._stream(event.stream)
        if event.value != stream.value:
            stream.value, stream.is_frozen, stream.repeats = event.value, False, []
        elif not stream.is_frozen:
            oldest_ns = self._history.stamp_of(0)
            stream.repeats = [each for each in stream.repeats if each.stamp_ns > oldest_ns]
            if self._shows_motion(event):
                self._freeze(stream)
            else:
                stream.repeats.append(event)
        stream.event = None if stream.is_frozen else event
        return not stream.is_frozen

    def see(self, outcome: Outcome) -> None:
        verdict, event = outcome.result.verdict, outcome.event
        if verdict is not None and not verdict.accepted and event.value is not None:
            stream = self._stream(event.stream)
            if event in stream.repeats:
                self._freeze(stream)

    def deny(self, key: Hashable = "") -> None:
        """Take the current value for a gap, on a sensor's own evidence."""
        self._freeze(self._stream(key))

    def _shows_motion(self, event: Event) -> bool:
        """Tell whether the vehicle moves, for a value that would have to change with that."""
        model, sample = event.parts[0]
        latest = self._history.latest
        if latest is None or model.provides(sample).isdisjoint(("position", "motion")):
            return False
        stddev = math.sqrt(abs(latest.state.covariance.variances(VELOCITY).max()))
        return (
            math.hypot(*latest.state.navigation.velocity) > _MOVING_SIGMAS * stddev + _CREEP_SPEED
        )

    def _freeze(self, stream: _Stream) -> None:
        self._withdraw(stream.repeats)
        stream.is_frozen, stream.repeats = True, []

    def _withdraw(self, events: list[Event]) -> None:
        if events:
            since_ns = events[0].due_ns(self._history.latest) - 20_000_000
            self._history.rewrite(since_ns, events.__contains__)

    def _stream(self, key: Hashable) -> _Stream:
        if (stream := self._streams.get(key)) is None:
            if len(self._streams) >= _MOST_STREAMS:
                del self._streams[next(iter(self._streams))]
            stream = self._streams[key] = _Stream()
        return stream
