"""Telling late samples from samples on another clock, and both from a computer that lags."""

from ..health import Health
from ..imu.stamp_jumps import LONGEST_GAP_NS
from .driver import Causes

_SUSPICIOUS_LEAD_NS = 100_000_000
_LEADING_SAMPLES, _LEADING_NS = 5, 1_000_000_000

_AGREEING_NS = 3_000_000_000
"""Stamps that have kept pace with the IMU's for this long are on its clock."""


class Clock:
    """Compares one sensor's stamps with the IMU's."""

    def __init__(
        self, health: Health, samples: str, offset_parameter: str, causes: Causes, source: str = ""
    ) -> None:
        self._health, self._samples, self._offset = health, samples, offset_parameter
        self._causes, self._source = causes, source
        self._leading = self._last_imu_ns = self._leading_since_ns = self._agreed_ns = 0

    def admits(self, stamp_ns: int, imu_ns: int, history_ns: int) -> bool:
        lead_ns, causes = stamp_ns - imu_ns, self._causes
        # Samples run ahead of a stalled IMU too, and of a backlog of its own. Only a lasting lead
        # on a running IMU is a clock's doing.
        if lead_ns < _SUSPICIOUS_LEAD_NS:
            self._leading = 0
            if lead_ns >= -history_ns:
                self._agreed_ns += min(max(imu_ns - self._last_imu_ns, 0), _LEADING_NS)
        elif imu_ns != self._last_imu_ns:
            self._leading_since_ns = self._leading_since_ns if self._leading else imu_ns
            self._leading += 1
        self._last_imu_ns = imu_ns
        if lead_ns < -history_ns:
            cure = (
                f"raise features.history if they are late, or set {self._offset} if the two are on"
                " different clocks"
            )
            self._say(causes.too_late, f"{-lead_ns * 1e-9:.3f} s behind", cure, dropped=True)
            return False
        lasting = (
            self._leading >= _LEADING_SAMPLES and imu_ns - self._leading_since_ns >= _LEADING_NS
        )
        if not lasting and lead_ns <= LONGEST_GAP_NS:
            return True
        cure, dropped = f"put both on one clock, or set {self._offset}", lead_ns > history_ns
        self._say(causes.too_early, f"{lead_ns * 1e-9:.3f} s ahead of", cure, dropped)
        return not dropped

    def _say(self, cause: str, how: str, cure: str, dropped: bool) -> None:
        if self._health.is_overloaded:
            cure = "the computer is overloaded, so lower its load or the sensors' rates"
        elif self._agreed_ns > _AGREEING_NS:
            cure = (
                "they agreed before, so the computer or a link is overloaded, or a clock has"
                " jumped: lower the load, or raise features.history"
            )
        message = f"{self._samples} are stamped {how} the IMU; {cure}"
        self._health.drop(cause, message, int(dropped), self._source)
