"""Votes for a standstill. Sensors cast them, and the sensor that holds the pose takes them."""

import math
from typing import Any, NamedTuple

from ..fusion.history import ASSUMPTION_RANK, Event, History
from ..fusion.model import Model
from ..types import NEVER

_SPEED_VOTE_PERIOD_NS, _VOTE_LASTS_NS = 45_000_000, 500_000_000


class Vote(NamedTuple):
    at_rest: bool
    fastest: float = math.inf
    """m/s. An estimate that is faster than this is moving, whatever the voter has seen."""


class RestBallot:
    def __init__(self, history: History) -> None:
        self._history = history
        self.model: Model[Vote, Any, Any] | None = None
        self.retractions = 0
        self.clear()

    def clear(self) -> None:
        self.at_rest = False
        self.next_ns = self.cast_ns = NEVER
        """When the next vote is due, and when the last was cast."""
        self.speed_ns = NEVER
        """When a sensor of speed last voted. Weaker evidence then stays out."""
        self._moving_ns: dict[str, int] = {}

    @property
    def is_open(self) -> bool:
        return self.model is not None and self._history.config.hold_still

    def by_speed(self, voter: str, stamp_ns: int, at_rest: bool) -> list[Event]:
        """Record a speed sensor's vote. A standstill needs the votes of all speed sensors."""
        self.speed_ns, self._moving_ns[voter] = stamp_ns, NEVER if at_rest else stamp_ns
        at_rest = at_rest and stamp_ns - max(self._moving_ns.values()) > _VOTE_LASTS_NS
        if at_rest and stamp_ns < self.next_ns:
            return []
        return self.cast(stamp_ns, Vote(at_rest), _SPEED_VOTE_PERIOD_NS * at_rest)

    def cast(self, stamp_ns: int, vote: Vote, pause_ns: int) -> list[Event]:
        was_at_rest, self.at_rest, self.cast_ns = self.at_rest, vote.at_rest, stamp_ns
        self.next_ns = max(self.next_ns, stamp_ns + pause_ns)
        if self.model is None or not (vote.at_rest or was_at_rest):
            return []
        return [Event(stamp_ns, [(self.model, vote)], ASSUMPTION_RANK, self.model.name)]

    def retract(self, until_ns: int) -> None:
        """End the standstill, and take no vote for another before this stamp."""
        self.at_rest, self.next_ns, self.retractions = False, until_ns, self.retractions + 1
