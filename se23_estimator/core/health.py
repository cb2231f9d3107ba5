"""What went wrong: counts of dropped input, and warnings that name a cause and a cure."""

from collections import Counter

from .types import Diagnosis

_ACTIVE_NS = 2_000_000_000

_CONSEQUENCES = frozenset((
    "mount_differs", "time_offset_differs", "misplaced_tags", "map_tilted", "wheel_scale",
    "wheel_time_offset", "lens_differs", "gyro_matrix_differs", "accel_matrix_differs", "map_error",
    "feature_noise", "imu_noise", "imu_disagrees", "gravity_direction", "relocalised", "frame_far",
    "inconsistent_frame", "bound_widened", "ambiguous_pose", "too_few_points", "coasting",
    "wheel_slip", "placed_anew", "tags_turned", "repeated_id", "breakdown", "outside_funnel",
    "pose_rejected", "off_the_floor",
))  # fmt: skip
"""What a gross mistake brings about. Their cures would be false, so a diagnosis silences them."""


class Health:
    """A warning stays active for two seconds of IMU time, since the core has no other clock."""

    def __init__(self) -> None:
        self.drops: Counter[str] = Counter()
        self.messages: dict[str, str] = {}
        """The latest text of every warning ever raised, by cause."""
        self.counts: Counter[str] = Counter()
        self.elapsed_ns = 0
        self.diagnosis: Diagnosis | None = None
        self._raised_ns: dict[str, int] = {}
        self._holding_ns: dict[str, int] = {}

    def diagnose(self, diagnosis: Diagnosis | None) -> None:
        """Put a diagnosis first, and take back what it explains, or end the one that stands."""
        before, self.diagnosis = self.diagnosis, diagnosis
        if diagnosis is None:
            self.clear(before.cause if before else "")
            return
        others = [before.cause] if before and before.cause != diagnosis.cause else []
        for cause in (*_CONSEQUENCES.intersection(self.messages), *others):
            self.retract(cause)
        self.messages = {diagnosis.cause: ""} | self.messages
        self._raised_ns = {diagnosis.cause: 0} | self._raised_ns
        self.warn(diagnosis.cause, diagnosis.message)

    def warn_if_lasting(self, cause: str, message: str, holds: bool) -> None:
        """Say nothing of a condition that passes within two seconds."""
        if not holds:
            self._holding_ns.pop(cause, None)
        elif self.elapsed_ns - self._holding_ns.setdefault(cause, self.elapsed_ns) >= _ACTIVE_NS:
            self.warn(cause, message)

    def warn(self, cause: str, message: str, ahead_ns: int = 0) -> None:
        """Raise a warning now, or as of a time that the IMU is just about to reach."""
        if self.diagnosis is not None and cause in _CONSEQUENCES:
            return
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
