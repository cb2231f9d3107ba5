"""Telling stray stamps from jumps in time, and late frames from frames on another clock."""

from collections import deque

from .health import Health
from .predict import Reading

LONGEST_GAP_NS = 10_000_000_000
"""A longer gap in the IMU is a jump in time, and restarts the filter."""

_SHORTEST_REWIND_NS = 500_000_000
"""After a smaller step back it is cheaper to wait for the stamps to catch up than to restart."""

_CONFIRM_AHEAD, _CONFIRM_BACK = 2, 5
_SUSPICIOUS_LEAD_NS = 100_000_000
_LEADING_FRAMES, _LEADING_NS = 5, 1_000_000_000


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


class FrameClock:
    """Compares the frames' stamps with the IMU's."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._recent: deque[tuple[int, bytes]] = deque(maxlen=32)
        self._leading = 0
        self._last_imu_ns = self._leading_since_ns = 0

    def is_repeat(self, stamp_ns: int, fingerprint: bytes) -> bool:
        if (stamp_ns, fingerprint) in self._recent:
            message = "dropped a frame that came twice; look for a second publisher"
            self._health.drop("frame_repeated", message)
            return True
        self._recent.append((stamp_ns, fingerprint))
        return False

    def admits(self, stamp_ns: int, imu_ns: int, history_ns: int) -> bool:
        lead_ns = stamp_ns - imu_ns
        # Frames run ahead of a stalled IMU too, and of a backlog of samples. Only a lasting lead
        # on a running IMU is a clock's doing.
        if lead_ns < _SUSPICIOUS_LEAD_NS:
            self._leading = 0
        elif imu_ns != self._last_imu_ns:
            self._leading_since_ns = self._leading_since_ns if self._leading else imu_ns
            self._leading += 1
        self._last_imu_ns = imu_ns
        if lead_ns < -history_ns:
            self._health.drop(
                "frame_too_late",
                f"frames are stamped {-lead_ns * 1e-9:.3f} s behind the IMU: raise"
                " features.history if they are late, or set features.time_offset if the two"
                " are on different clocks",
            )
            return False
        lasting = (
            self._leading >= _LEADING_FRAMES and imu_ns - self._leading_since_ns >= _LEADING_NS
        )
        if not lasting and lead_ns <= LONGEST_GAP_NS:
            return True
        message = (
            f"frames are stamped {lead_ns * 1e-9:.3f} s ahead of the IMU: put both on one clock,"
            " or set features.time_offset"
        )
        if lead_ns <= history_ns:
            self._health.warn("frame_ahead", message)
            return True
        self._health.drop("frame_ahead", message)
        return False
