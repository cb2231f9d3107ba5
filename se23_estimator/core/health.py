"""What went wrong: counts of dropped input, and warnings that name a cause and a cure."""

from collections import Counter

_ACTIVE_NS = 2_000_000_000


class Health:
    """A warning stays active for two seconds of IMU time, since the core has no other clock."""

    def __init__(self) -> None:
        self.drops: Counter[str] = Counter()
        self.messages: dict[str, str] = {}
        """The latest text of every warning ever raised, by cause."""
        self.counts: Counter[str] = Counter()
        self.elapsed_ns = 0
        self._raised_ns: dict[str, int] = {}

    def warn(self, cause: str, message: str, ahead_ns: int = 0) -> None:
        """Raise a warning now, or as of a time that the IMU is just about to reach."""
        self.messages[cause] = message
        self.counts[cause] += 1
        self._raised_ns[cause] = self.elapsed_ns + ahead_ns

    def drop(self, cause: str, message: str, count: int = 1) -> None:
        self.drops[cause] += count
        self.warn(cause, message)

    def clear(self, cause: str) -> None:
        self._raised_ns.pop(cause, None)

    def retract(self, cause: str) -> None:
        """Take back a warning that has proved unfounded."""
        for record in (self.messages, self.counts, self._raised_ns):
            record.pop(cause, None)

    def active(self) -> dict[str, str]:
        since = self.elapsed_ns - _ACTIVE_NS
        return {cause: self.messages[cause] for cause, at in self._raised_ns.items() if at > since}
