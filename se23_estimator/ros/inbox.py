"""The bounded queues between the subscriptions and the timer."""

import struct
import time
from collections import deque
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.node import Node
from sensor_msgs.msg import Imu, PointCloud2

from ..core.health import Health
from ..core.types import ImuSample
from ..messages import cdr
from ..messages.common import stamp_of
from ..messages.intake import Intake
from .base import best_effort

_SAMPLES, _CLOUDS = 2000, 10
_SORTED_SPAN_NS = 400_000_000
"""Samples further apart than this in one tick straddle a jump in time, and keep their order."""

_CLOUD_SHARE = 0.4
"""The share of the time that clouds may take, so that a flood of them cannot starve the IMU."""

_BURST_S = 0.02
_SATURATED = 0.85


class _Unattended(CallbackGroup):
    """Keeps a subscription out of the executor's wait set, so that it only queues."""

    def can_execute(self, entity: Any) -> bool:
        return False


class Inbox:
    """Samples wait in their subscription's own queue until the timer takes them all at once.

    A callback for each would wake the executor, which costs more than the filter does. It would
    also take one sample a turn, and so never catch up after a pause.
    """

    def __init__(self, node: Node, intake: Intake, health: Health) -> None:
        self._intake, self._health = intake, health
        self.imu = node.create_subscription(
            Imu, "imu", lambda _: None, best_effort(_SAMPLES), callback_group=_Unattended()
        )
        self.features = node.create_subscription(
            PointCloud2, "features", self._put_cloud, best_effort(2 * _CLOUDS)
        )
        self._clouds: deque[Any] = deque(maxlen=_CLOUDS)
        self._allowance_s, self._drained_at = _BURST_S, time.monotonic()
        self._usage = time.monotonic(), time.thread_time()
        self.samples_heard = self.clouds_heard = self._number = 0

    def _put_cloud(self, cloud: Any) -> None:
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
        self._take_samples()
        self._clouds.clear()

    def _feed_clouds(self, until_ns: int) -> None:
        while self._clouds and stamp_of(self._clouds[0]) <= until_ns:
            if time.monotonic() - self._drained_at > self._allowance_s:
                return
            self._intake.add_cloud(self._clouds.popleft())

    def _take_messages(self) -> list[bytes]:
        messages: list[bytes] = []
        handle = self.imu.handle
        with handle:
            while len(messages) < _SAMPLES and (taken := handle.take_message(Imu, True)):
                messages.append(taken[0])
                # Humble does not number messages, and shows an overflow only by a full queue.
                last, self._number = self._number, taken[1].get("publication_sequence_number") or 0
                if last and self._number > last + 1:
                    message = (
                        "DDS is shedding or losing IMU samples; lower the load, or check the link"
                    )
                    self._health.drop("imu_lost", message, self._number - last - 1)
        self.samples_heard += len(messages)
        if len(messages) == _SAMPLES:
            message = "overloaded: shedding IMU samples; lower the IMU's rate, or raise rate"
            self._health.warn("imu_overload", message)
        return messages

    def _take_samples(self) -> list[tuple[ImuSample, str]]:
        samples = []
        for data in self._take_messages():
            try:
                samples.append(cdr.read_imu(data))
            except (struct.error, IndexError, UnicodeDecodeError):
                self._health.drop("invalid_imu", "dropped an IMU message that cannot be decoded")
        if len(samples) > 1:
            ordered = sorted(samples, key=lambda each: each[0].stamp_ns)
            if ordered[-1][0].stamp_ns - ordered[0][0].stamp_ns < _SORTED_SPAN_NS:
                return ordered
        return samples
