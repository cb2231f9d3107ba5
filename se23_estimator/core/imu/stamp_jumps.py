"""Telling stray stamps from jumps in time."""

from ..ekf.prediction import Reading
from ..health import Health

LONGEST_GAP_NS = 10_000_000_000
"""A longer gap in the IMU is a jump in time, and restarts the filter."""

_SHORTEST_REWIND_NS = 500_000_000
"""After a smaller step back it is cheaper to wait for the stamps to catch up than to restart."""

_CONFIRM_AHEAD, _CONFIRM_BACK = 2, 5


class JumpWatch:
    """Holds samples whose stamps break the sequence until their successors confirm the break."""

    def __init__(self, health: Health) -> None:
        self.held: list[tuple[int, Reading]] = []
        self._health = health

    def offer(self, stamp_ns: int, reading: Reading, newest_ns: int) -> list[tuple[int, Reading]]:
        """Take an irregular sample. Return those that continue from a confirmed break, if any."""
        if -_SHORTEST_REWIND_NS <= stamp_ns - newest_ns <= 0:
            self._drop(stamp_ns, 1)
            return []
        if self.held:
            last_ns = self.held[-1][0]
            same_side = (last_ns > newest_ns) == (stamp_ns > newest_ns)
            if not (same_side and 0 < stamp_ns - last_ns <= LONGEST_GAP_NS):
                self.discard()
        self.held.append((stamp_ns, reading))
        if len(self.held) < (_CONFIRM_AHEAD if stamp_ns > newest_ns else _CONFIRM_BACK):
            return []
        confirmed, self.held = self.held, []
        return confirmed

    def discard(self) -> None:
        self._drop(self.held[0][0], len(self.held))
        self.held = []

    def _drop(self, stamp_ns: int, count: int) -> None:
        if stamp_ns == 0:
            message = "IMU stamps are zero; fill header.stamp with the time of measurement"
            self._health.drop("imu_zero_stamp", message, count)
        else:
            message = (
                "dropped an IMU sample with a late, repeated or stray stamp; if this goes on,"
                " look for a second publisher"
            )
            self._health.drop("imu_out_of_order", message, count)
