"""The bounded queues between the subscriptions and the timer."""

import struct
import time
from collections import deque
from typing import Any

from ..core.health import Health
from ..core.types import ImuSample
from ..messages import cdr
from ..messages.common import stamp_of
from ..messages.intake import Intake

_SAMPLES, _CLOUDS = 2000, 10
_SORTED_SPAN_NS = 400_000_000
"""Samples further apart than this in one tick straddle a jump in time, and keep their order."""

_CLOUD_SHARE = 0.4
"""The share of the time that clouds may take, so that a flood of them cannot starve the IMU."""

_BURST_S = 0.02
_SATURATED = 0.85


class Inbox:
    def __init__(self, intake: Intake, health: Health) -> None:
        self._intake, self._health = intake, health
        self._samples: deque[bytes] = deque(maxlen=_SAMPLES)
        self._clouds: deque[Any] = deque(maxlen=_CLOUDS)
        self._allowance_s, self._drained_at = _BURST_S, time.monotonic()
        self._usage = time.monotonic(), time.thread_time()
        self.samples_heard = self.clouds_heard = self._number = 0

    def put_imu(self, data: bytes) -> None:
        self.samples_heard += 1
        if len(self._samples) == _SAMPLES:
            message = "overloaded: shedding IMU samples; lower the IMU's rate, or raise rate"
            self._health.drop("imu_overload", message)
        self._samples.append(data)

    def put_numbered_imu(self, data: bytes, info: dict[str, Any]) -> None:
        """As `put_imu`, and count what DDS lost on the way or shed from its own queue."""
        last, self._number = self._number, info.get("publication_sequence_number") or 0
        if last and self._number > last + 1:
            message = "DDS is shedding or losing IMU samples; lower the load, or check the link"
            self._health.drop("imu_lost", message, self._number - last - 1)
        self.put_imu(data)

    def collect(self, imu: Any) -> None:
        """Queue the samples that still wait in DDS.

        The executor takes one message a turn, which cannot catch up after a pause.
        """
        with imu.handle:
            for _ in range(_SAMPLES):
                if (taken := imu.handle.take_message(imu.msg_type, True)) is None:
                    return
                self.put_numbered_imu(*taken)

    def put_cloud(self, cloud: Any) -> None:
        self.clouds_heard += 1
        if len(self._clouds) == _CLOUDS:
            message = "overloaded: shedding the oldest frames; send fewer frames or fewer points"
            self._health.drop("frame_overload", message)
        self._clouds.append(cloud)

    def drain(self) -> None:
        """Feed the estimator in stamp order, a frame ahead of the sample that shares its stamp."""
        now = time.monotonic()
        self._allowance_s = min(
            self._allowance_s + _CLOUD_SHARE * (now - self._drained_at), _BURST_S
        )
        self._drained_at = now
        samples = self._take_samples()
        if not self._clouds:
            for sample in samples:
                self._intake.add_imu(*sample)
            return
        self._clouds = deque(sorted(self._clouds, key=stamp_of), maxlen=_CLOUDS)
        for sample in samples:
            self._feed_clouds(sample[0].stamp_ns)
            self._intake.add_imu(*sample)
        self._feed_clouds(2**63)
        self._allowance_s -= time.monotonic() - now

    def check_load(self) -> None:
        """Past a whole core, messages are shed unseen, in DDS's own bounded queues."""
        then, self._usage = self._usage, (time.monotonic(), time.thread_time())
        if self._usage[1] - then[1] > _SATURATED * (self._usage[0] - then[0]):
            self._health.warn(
                "cpu_overload",
                "overloaded: the node fills a core, and DDS is shedding its oldest input; lower the"
                " IMU's or the frames' rate",
            )

    def clear(self) -> None:
        self._samples.clear()
        self._clouds.clear()

    def _feed_clouds(self, until_ns: int) -> None:
        while self._clouds and stamp_of(self._clouds[0]) <= until_ns:
            if time.monotonic() - self._drained_at > self._allowance_s:
                return
            self._intake.add_cloud(self._clouds.popleft())

    def _take_samples(self) -> list[tuple[ImuSample, str]]:
        samples = []
        while self._samples:
            try:
                samples.append(cdr.read_imu(self._samples.popleft()))
            except (struct.error, IndexError, UnicodeDecodeError):
                self._health.drop("invalid_imu", "dropped an IMU message that cannot be decoded")
        if len(samples) > 1:
            ordered = sorted(samples, key=lambda each: each[0].stamp_ns)
            if ordered[-1][0].stamp_ns - ordered[0][0].stamp_ns < _SORTED_SPAN_NS:
                return ordered
        return samples
