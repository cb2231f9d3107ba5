"""Admitting IMU samples: their values and their stamps."""

import math
from collections.abc import Sequence

from ..ekf.prediction import Reading
from ..errors import InputError
from ..fusion.history import History
from ..health import Health
from ..types import ImuSample, whole_stamp
from .batches import Restamper
from .stamp_jumps import LONGEST_GAP_NS, JumpWatch

_LARGEST_READING, _STALLED_S = 1e5, 0.5


class ImuInput:
    def __init__(self, history: History, health: Health) -> None:
        self._history, self._health = history, health
        self.samples, self.rate_hz = 0, 0.0
        self._restamper = Restamper()
        self.clear()

    def clear(self) -> None:
        self._notable_gap_ns = self._refused = 0
        self._jumps = JumpWatch(self._health)

    @property
    def is_stalled(self) -> bool:
        """Tell whether the samples of the last half second, at the usual rate, were all dropped."""
        return self._refused > _STALLED_S * self.rate_hz > 0.0

    def admit(self, sample: ImuSample) -> Sequence[tuple[int, Reading]]:
        """Return the stamps and readings to go on with: this one, none, or several held back."""
        stamp_ns, correction = sample.stamp_ns, self._history.config.imu_correction
        if type(stamp_ns) is not int:
            stamp_ns = whole_stamp(stamp_ns)
        try:
            (wx, wy, wz), (ax, ay, az) = sample.gyro, sample.accel
            reading = float(wx), float(wy), float(wz), float(ax), float(ay), float(az)
        except (TypeError, ValueError) as error:
            raise InputError("a sample's gyro and accel must be three numbers each") from error
        if correction is not None and math.isfinite(sum(reading)):
            reading = tuple(correction.dot(reading).tolist())
        if not math.hypot(*reading) < _LARGEST_READING:
            message = (
                "dropped an IMU sample with NaN, infinity or an absurd value; check the driver"
            )
            self._health.drop("invalid_imu", message)
            self._refused += 1
            return ()
        stamp_ns = self._restamper.stamp_of(stamp_ns, reading)
        if 0 < stamp_ns - self._history.newest_ns <= self._notable_gap_ns and not self._jumps.held:
            self.samples, self._refused = self.samples + 1, 0
            return ((stamp_ns, reading),)
        admitted = self._admit_irregular(stamp_ns, reading)
        self.samples += len(admitted)
        self._refused = 0 if admitted else self._refused + 1
        return admitted

    def keep_house(self) -> None:
        """Measure the rate, and warn if the stamps come in batches."""
        if self._restamper.period_ns:
            if "imu_batched" not in self._health.messages:
                self._health.retract("imu_out_of_order")
                self._health.retract("imu_gap")
            self._health.warn("imu_batched", self._restamper.finding)
        steps = self._history.steps
        config = self._history.config
        newest_ns = self._history.newest_ns
        if len(steps) > 2:
            period_ns = (newest_ns - self._history.stamp_of(1)) / (len(steps) - 2)
            self.rate_hz = 1e9 / period_ns
            self._notable_gap_ns = round(min(max(5 * period_ns, 3e7), config.imu.max_gap * 1e9))

    def _admit_irregular(self, stamp_ns: int, reading: Reading) -> list[tuple[int, Reading]]:
        samples, last_ns = [(stamp_ns, reading)], self._history.newest_ns
        if not self._history.steps:
            return samples
        if not 0 < stamp_ns - last_ns <= self._history.config.imu.max_gap * 1e9:
            samples = self._jumps.offer(stamp_ns, reading, last_ns)
        elif self._jumps.held:
            self._jumps.discard()
        for stamp_ns, _ in samples:
            if 0 < self._notable_gap_ns < stamp_ns - last_ns <= LONGEST_GAP_NS:
                self._health.warn(
                    "imu_gap",
                    f"no IMU sample for {(stamp_ns - last_ns) * 1e-9:.3f} s; check the driver, the"
                    " link and the computer's load",
                    ahead_ns=stamp_ns - self._history.newest_ns,
                )
            last_ns = stamp_ns
        return samples
