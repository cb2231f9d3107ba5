"""What went wrong: counts of dropped input, and warnings that name a cause and a cure."""

from collections import Counter

from .types import NEVER, Diagnosis
from .wording import joined

_ACTIVE_NS = 2_000_000_000

_CONSEQUENCES = frozenset((
    "mount_differs", "time_offset_differs", "map_tilted", "gyro_matrix_differs",
    "accel_matrix_differs", "feature_noise", "imu_noise", "imu_disagrees", "gravity_direction",
    "relocalised", "bound_widened", "coasting", "breakdown", "jump_unconfirmed", "not_on_map",
))  # fmt: skip

_OVERLOADS = ("cpu_overload", "imu_overload", "frame_overload")


class Health:
    """A warning stays active for two seconds of IMU time, since the core has no other clock."""

    def __init__(self) -> None:
        self.drops: Counter[str] = Counter()
        self.messages: dict[str, str] = {}
        """The latest text of every warning ever raised, by cause."""
        self.counts: Counter[str] = Counter()
        self.elapsed_ns = 0
        self.diagnosis: Diagnosis | None = None
        self.consequences = set(_CONSEQUENCES)
        """What a gross mistake brings about. A diagnosis silences their false cures."""
        self._by_source: dict[str, dict[str, tuple[int, str]]] = {}
        """For each cause, when each source last raised it, and in what words."""
        self._raised_ns: dict[str, int] = {}
        self._holding_ns: dict[tuple[str, str], int] = {}

    def diagnose(self, diagnosis: Diagnosis | None) -> None:
        """Put a diagnosis first, and take back what it explains, or end the one that stands."""
        before, self.diagnosis = self.diagnosis, diagnosis
        if diagnosis is None:
            self.clear(before.cause if before else "")
            return
        others = [before.cause] if before and before.cause != diagnosis.cause else []
        for cause in (*self.consequences.intersection(self.messages), *others):
            self.retract(cause)
        self.messages = {diagnosis.cause: ""} | self.messages
        self._raised_ns = {diagnosis.cause: 0} | self._raised_ns
        self.warn(diagnosis.cause, diagnosis.message)

    def warn_if_lasting(self, cause: str, message: str, holds: bool, source: str = "") -> None:
        """Say nothing of a condition that passes within two seconds."""
        key = cause, source
        if not holds:
            self._holding_ns.pop(key, None)
        elif self.elapsed_ns - self._holding_ns.setdefault(key, self.elapsed_ns) >= _ACTIVE_NS:
            self.warn(cause, message, source=source)

    def warn(self, cause: str, message: str, ahead_ns: int = 0, source: str = "") -> None:
        """Raise a warning now, or as of a time that the IMU is just about to reach."""
        if self.diagnosis is not None and cause in self.consequences:
            return
        if source:
            self._by_source.setdefault(cause, {})[source] = self.elapsed_ns, message
            message = self._of_sources(cause, NEVER)
        self.messages[cause] = message
        self.counts[cause] += 1
        self._raised_ns[cause] = self.elapsed_ns + ahead_ns

    def drop(self, cause: str, message: str, count: int = 1, source: str = "") -> None:
        self.drops[cause] += count
        self.warn(cause, message, source=source)

    def clear(self, cause: str) -> None:
        self._raised_ns.pop(cause, None)

    def retract(self, cause: str) -> None:
        """Take back a warning that has proved unfounded."""
        for record in (self.messages, self.counts, self._raised_ns, self._by_source):
            record.pop(cause, None)

    def raised_since(self, elapsed_ns: int) -> list[str]:
        return [cause for cause, at_ns in self._raised_ns.items() if at_ns >= elapsed_ns]

    def active(self) -> dict[str, str]:
        since = self.elapsed_ns - _ACTIVE_NS
        return {
            cause: self._of_sources(cause, since) or self.messages[cause]
            for cause, at in self._raised_ns.items()
            if at > since
        }

    @property
    def is_overloaded(self) -> bool:
        """Tell whether the computer has fallen behind lately, which makes any stamp seem off."""
        since = self.elapsed_ns - 5 * _ACTIVE_NS
        return any(self._raised_ns.get(cause, NEVER) > since for cause in _OVERLOADS)

    def _of_sources(self, cause: str, since_ns: int) -> str:
        raised = self._by_source.get(cause, {}).values()
        return joined(text.partition("; ")[::2] for at_ns, text in raised if at_ns > since_ns)
