"""What the IMU's own samples show: its white noise, its excitation, and whether it has frozen."""

from bisect import bisect_left
from itertools import islice
from operator import attrgetter, sub

import numpy as np

from ..calibration.observability import AVERAGING_S, Excitation
from ..calibration.white_noise import LEAST_SAMPLES, WINDOW_S, white_noise
from ..ekf.prediction import Reading
from ..fusion.context import ImuStatistics
from ..fusion.history import History
from ..geometry.block_matrix import rows_of
from ..health import Health
from ..types import NEVER

_PERIOD_NS, _MOST_SAMPLES = 190_000_000, 256
_GAP_PERIODS, _SHORTEST_GAP_S = 2.5, 0.015

_MOST_LOST = 0.25
"""Where gaps take more of the time, the turns are mostly guessed, and show no extrinsics."""

_SUDDEN_NOISE_RATIO = 9.0
"""Noise that has grown by this factor is allowed for from when it was last measured."""

_SAME_NOISE_RATIO, _QUIET_WINDOWS = 4.0, 100
"""Two windows of one noise seldom differ by this factor, and so many are averaged."""

_FROZEN_NS, _FROZEN_SAMPLES = 400_000_000, 6
"""An IMU that has shown noise cannot repeat all six numbers for so long, and so often."""

_NOISELESS_DENSITY = 1e-9
"""A squared density below any real accelerometer's. A simulated one may well repeat itself."""

FROZEN = (
    "the IMU repeats one reading, so it is not used and the estimate rides on the other sensors;"
    " restart its driver, and check its bus and its power"
)


class ImuWatch:
    def __init__(self, history: History, health: Health) -> None:
        self._history, self._health = history, health
        self.clear()

    def clear(self) -> None:
        self.statistics = ImuStatistics()
        self._measured_ns, self._count = NEVER, LEAST_SAMPLES
        self._last: Reading = ()
        self._changed_ns = self._repeats = self._quiet = 0
        self._had_noise = False

    def see(self, stamp_ns: int, reading: Reading) -> ImuStatistics:
        """Return the statistics to take this sample with, before it enters the history."""
        if reading == self._last:
            self._see_repeat(stamp_ns)
            return self.statistics
        self._last, self._changed_ns, self._repeats = reading, stamp_ns, 0
        if self.statistics.is_frozen:
            self.statistics = self.statistics._replace(is_frozen=False)
        elif stamp_ns - self._measured_ns > _PERIOD_NS and len(self._history.steps) > LEAST_SAMPLES:
            self._measure(stamp_ns)
        return self.statistics

    def _see_repeat(self, stamp_ns: int) -> None:
        self._repeats += 1
        if (
            stamp_ns - self._changed_ns < _FROZEN_NS
            or self._repeats < _FROZEN_SAMPLES
            or not self._had_noise
        ):
            return
        if not self.statistics.is_frozen:
            self.statistics = self.statistics._replace(excitation=Excitation(), is_frozen=True)
            self._history.rewrite(self._changed_ns, imu=self.statistics)
        self._health.warn("imu_frozen", FROZEN)

    def _floor_after(self, white: float) -> float:
        """Return the mean of the gyro's white noise over the quietest windows."""
        floor = self.statistics.gyro_floor
        if white > _SAME_NOISE_RATIO * floor > 0.0:
            return floor
        self._quiet = (
            1 if _SAME_NOISE_RATIO * white < floor else min(self._quiet + 1, _QUIET_WINDOWS)
        )
        return floor + (white - floor) / self._quiet

    def _measure(self, stamp_ns: int) -> None:
        history, config = self._history, self._history.config
        steps = list(islice(history.steps, max(len(history.steps) - self._count, 1), None))
        readings, stamps_ns = (
            rows_of(map(attrgetter("reading"), steps), 6),
            [step.stamp_ns for step in steps],
        )
        intervals_ns = sorted(map(sub, stamps_ns[1:], stamps_ns))
        period_s = intervals_ns[len(intervals_ns) // 2] * 1e-9
        history.regular_s = min(max(_GAP_PERIODS * period_s, _SHORTEST_GAP_S), config.imu.max_gap)
        self._count = min(max(round(WINDOW_S / period_s / 8) * 8, LEAST_SAMPLES), _MOST_SAMPLES)
        last = readings[bisect_left(stamps_ns, stamps_ns[-1] - round(0.975e9 * AVERAGING_S)) :]
        recent = np.add.reduce(last) / len(last)
        lost_ns = 0
        if intervals_ns[-1] * 1e-9 > history.regular_s:
            steps_ns = np.diff(stamps_ns)
            gaps = steps_ns * 1e-9 > history.regular_s
            lost_ns = int(steps_ns[gaps].sum())
            readings[1:] -= (np.diff(readings, axis=0) * gaps[:, None]).cumsum(axis=0)
        before, white = self.statistics.white_noise, white_noise(readings, period_s)
        self._had_noise = white[1] > _NOISELESS_DENSITY
        gyro = max(white[0], config.imu.gyro_noise_density**2)
        accel = max(white[1], config.imu.accel_noise_density**2)
        dt = min(stamp_ns - self._measured_ns, 10**9) * 1e-9
        floor = self._floor_after(white[0])
        excitation = self.statistics.excitation.after(recent, dt, gyro, accel, floor)
        if lost_ns > _MOST_LOST * (stamps_ns[-1] - stamps_ns[0]):
            excitation = excitation._replace(hidden=Excitation().hidden)
        self.statistics = ImuStatistics(white, excitation, floor)
        if (gyro > _SUDDEN_NOISE_RATIO * before[0] and white[0] == gyro) or (
            accel > _SUDDEN_NOISE_RATIO * before[1] and white[1] == accel
        ):
            history.rewrite(self._measured_ns, imu=self.statistics)
        self._measured_ns = stamp_ns
