"""Stamps for an IMU whose driver reads several samples at once, and stamps them on arrival."""

import math

from ..ekf.prediction import Reading
from ..types import NEVER

_WITHIN_NS = 1_500_000
"""Samples that are stamped closer together than this may be of one batch."""

_LEAST_BATCHES, _LEAST_SIZE, _LEAST_CROWDING = 2.5, 1.4, 3.0
"""So many batches of this mean size count, if stamps within them are so many times too close."""

_MOST_CHANGE, _CHANGE_SHARE = 3.0, 0.05
"""If the readings change so many times more between batches than within, samples were lost there.
Such bursts were measured when they are stamped.
"""

_FORGETTING, _LOCKING, _LONGEST_NS = 0.98, 0.2, 1_000_000_000


class Restamper:
    """A phase-locked loop: samples go one period apart, so that a batch ends at about its stamp.

    No sample is held back. Stamps that do not come in batches pass unchanged.
    """

    def __init__(self) -> None:
        self.period_ns = 0.0
        """The sensor's own, while its stamps are replaced, and otherwise 0."""
        self._given_ns = self._first_ns = self._ended_ns = self._own_ns = NEVER
        self._count = self._step_ns = 0
        self._reading: Reading = ()
        self._sums = (0.0, 0.0, 0.0, 0.0)
        """Over recent batches: how many, their samples, the time between them, and that within."""
        self._change_across = self._change_within = 0.0
        """The gyro's mean change from one sample to the next."""

    @property
    def batch_size(self) -> float:
        return self._sums[1] / self._sums[0]

    @property
    def finding(self) -> str:
        return (
            f"the IMU's stamps come in batches of {self.batch_size:.0f}, and are spread at"
            f" {1e9 / self.period_ns:.0f} Hz; for less delay, let the driver read more often"
        )

    def stamp_of(self, stamp_ns: int, reading: Reading) -> int:
        interval_ns = stamp_ns - self._given_ns
        if interval_ns >= _WITHIN_NS and self._count == 1 and not self._sums[0]:
            self._ended_ns, self._reading = self._given_ns, reading
            self._given_ns = self._first_ns = self._own_ns = stamp_ns
            return stamp_ns
        if -_LONGEST_NS < interval_ns < 0 or (not interval_ns and reading == self._reading):
            return min(stamp_ns, self._own_ns)  # Late or repeated, and dropped as such.
        change = math.dist(reading[:3], self._reading[:3] or reading[:3])
        if interval_ns >= _WITHIN_NS:
            self._change_across += _CHANGE_SHARE * (change - self._change_across)
        else:
            self._change_within += _CHANGE_SHARE * (change - self._change_within)
        if not 0 <= interval_ns < _LONGEST_NS:
            self._count, self._first_ns, self._ended_ns = 0, stamp_ns, NEVER
            self._own_ns = stamp_ns - round(self.period_ns and self.period_ns * self.batch_size)
        elif interval_ns >= _WITHIN_NS:
            self._end_batch()
            self._count, self._first_ns, self._ended_ns = 0, stamp_ns, self._given_ns
        self._count, self._given_ns, self._reading = self._count + 1, stamp_ns, reading
        self._own_ns = self._own_ns + self._step_ns if self.period_ns else stamp_ns
        return self._own_ns

    def _end_batch(self) -> None:
        lag_ns = self._given_ns - self._own_ns
        if self.period_ns and lag_ns > self.period_ns * max(0.6 * self.batch_size, 3.0):
            self._own_ns = self._given_ns  # Samples were lost.
            return
        if self._ended_ns == NEVER:
            return
        latest = 1, self._count, self._given_ns - self._ended_ns, self._given_ns - self._first_ns
        batches, samples, between, within = (
            _FORGETTING * total + each for total, each in zip(self._sums, latest, strict=True)
        )
        self._sums, period_ns = (batches, samples, between, within), between / samples
        is_batched = (
            batches > _LEAST_BATCHES
            and samples > _LEAST_SIZE * batches
            and period_ns * (samples - batches) > _LEAST_CROWDING * within
            and self._change_across <= _MOST_CHANGE * self._change_within
        )
        self.period_ns = period_ns * is_batched
        self._step_ns = round(max(period_ns + _LOCKING * lag_ns / self.batch_size, 0.5 * period_ns))
