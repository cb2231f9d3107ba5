"""Telling late frames from frames on another clock."""

from collections import deque

from ..health import Health
from .stamp_jumps import LONGEST_GAP_NS

_SUSPICIOUS_LEAD_NS = 100_000_000
_LEADING_FRAMES, _LEADING_NS = 5, 1_000_000_000


class FrameClock:
    """Compares one sensor's stamps with the IMU's."""

    def __init__(self, health: Health, what: str = "frames") -> None:
        self._health, self._what = health, what
        self._offset = "features.time_offset" if what == "frames" else f"{what}.time_offset"
        self._recent: deque[tuple[int, bytes]] = deque(maxlen=32)
        self._leading = 0
        self._last_imu_ns = self._leading_since_ns = self._newest_ns = 0

    def is_repeat(self, stamp_ns: int, fingerprint: bytes) -> bool:
        if fingerprint and stamp_ns <= self._newest_ns and (stamp_ns, fingerprint) in self._recent:
            message = "dropped a frame that came twice; look for a second publisher"
            self._health.drop("frame_repeated", message)
            return True
        self._recent.append((stamp_ns, fingerprint))
        self._newest_ns = max(self._newest_ns, stamp_ns)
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
                f"{self._what} are stamped {-lead_ns * 1e-9:.3f} s behind the IMU: raise"
                f" features.history if they are late, or set {self._offset} if the two"
                " are on different clocks",
            )
            return False
        lasting = (
            self._leading >= _LEADING_FRAMES and imu_ns - self._leading_since_ns >= _LEADING_NS
        )
        if not lasting and lead_ns <= LONGEST_GAP_NS:
            return True
        message = (
            f"{self._what} are stamped {lead_ns * 1e-9:.3f} s ahead of the IMU: put both on one"
            f" clock, or set {self._offset}"
        )
        if lead_ns <= history_ns:
            self._health.warn("frame_ahead", message)
            return True
        self._health.drop("frame_ahead", message)
        return False
