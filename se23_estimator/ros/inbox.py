"""The bounded queues between DDS and the estimator."""

import heapq
import struct
import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import Imu, PointCloud2

from ..core.channels.channel import Channel
from ..core.headers import has_stamp, stamp_of
from ..core.health import Health
from ..core.types import NEVER
from ..intake.intake import Intake
from ..messages import cdr
from ..messages.cdr_objects import read_cloud
from .inputs import Input
from .source_topics import new_subtopics, source_topics

_SAMPLES, _CLOUDS, _CLOUDS_IN_DDS = 2000, 20, 100

_CLOUD_SHARE = 0.4
"""The share of the time that clouds may take, so that a flood of them cannot starve the IMU.

They are charged the processor time of the ticks that fuse one. So neither a pause of the whole
process, nor the other sources' work while they wait, is a debt of theirs.
"""

_BURST_S = 0.02
_SATURATED, _HELD_UP_S = 0.85, 1.0

_Sample = tuple[int, Callable[[Any, Any], None], Any, Any]
"""A stamp, the intake's method for its topic, and that method's arguments."""


class Inbox:
    """Messages wait in their subscription's own queue until a tick takes them all at once."""

    def __init__(self, node: Node, intake: Intake, health: Health, channels: list[Channel]) -> None:
        self._node, self._intake, self._health = node, intake, health
        lose_samples = partial(self._lose, "imu_lost", "IMU samples")
        self.imu = Input(node, Imu, "imu", _SAMPLES, lose_samples)
        self._accel = Input(node, Imu, "imu_accel", _SAMPLES, lose_samples)
        self._channels = channels
        self.sources = source_topics(node, channels, ("odometry", "odometry/local", "fix/filtered"))
        self.features = Input(
            node,
            PointCloud2,
            "features",
            _CLOUDS_IN_DDS,
            partial(self._lose, "frame_lost", "frames"),
        )
        self._clouds: deque[tuple[int, bytes]] = deque()
        self._allowance_s, self._drained_at = _BURST_S, time.monotonic()
        self._began_s = 0.0
        self._usage = time.monotonic(), time.thread_time()

    def drain(self) -> None:
        """Feed the estimator in stamp order, a frame ahead of the sample that shares its stamp."""
        now, self._began_s = time.monotonic(), time.thread_time()
        if now - self._drained_at > _HELD_UP_S and self.imu.heard_at:
            self._health.warn(
                "cpu_overload",
                f"overloaded: the node was held up for {now - self._drained_at:.1f} s; lower the"
                " computer's load",
                round(1e9 * (now - self._drained_at)),
            )
        earned_s, self._drained_at = _CLOUD_SHARE * (now - self._drained_at), now
        self._allowance_s = min(self._allowance_s + earned_s, max(_BURST_S, earned_s))
        samples = self._take_samples()
        self._take_clouds()
        waiting, had_pending = len(self._clouds), self._intake.has_pending_frames()
        self._intake.retry()
        for stamp_ns, add, first, second in samples:
            if waiting:
                self._feed_clouds(stamp_ns)
            add(first, second)
        if waiting:
            self._feed_clouds(2**63)
        if had_pending or len(self._clouds) < waiting:
            self._allowance_s -= time.thread_time() - self._began_s
        if waiting > _CLOUDS:
            self._shed_clouds()

    def follow_publishers(self) -> None:
        """Match the subscriptions to their publishers' types and qualities of service.

        The IMU stays best effort: to wait for a lost sample would hold up all that follow.
        """
        self.features.match_reliability()
        known = {each.name for each in self.sources if each.is_subtopic}
        self.sources += new_subtopics(self._node, self._channels, known)
        for topic in self.sources:
            topic.follow_publishers()
        self._intake.accel_apart = self._node.count_publishers(self._accel.name) > 0

    def check_load(self) -> None:
        """Warn if the node has nearly filled a core since the last call.

        Past a whole core, messages are shed unseen, in DDS's own bounded queues.
        """
        then, self._usage = self._usage, (time.monotonic(), time.thread_time())
        if self._usage[1] - then[1] > _SATURATED * (self._usage[0] - then[0]):
            self._health.warn(
                "cpu_overload",
                "overloaded: the node fills a core, and DDS is shedding its oldest input; lower the"
                " IMU's or the frames' rate",
            )

    def clear(self) -> None:
        for source in (self.imu, self._accel, self.features):
            source.take()
        for topic in self.sources:
            topic.take()
        self._clouds.clear()

    def _lose(self, cause: str, what: str, count: int) -> None:
        message = f"DDS is shedding or losing {what}; lower the load, or check the link"
        self._health.drop(cause, message, count)

    def _take_clouds(self) -> None:
        if arrived := self.features.take():
            clouds = [*self._clouds, *((cdr.read_stamp(data), data) for data in arrived)]
            self._clouds = deque(sorted(clouds, key=lambda each: each[0]))

    def _shed_clouds(self) -> None:
        while len(self._clouds) > _CLOUDS:
            self._clouds.popleft()
            message = "overloaded: shedding the oldest frames; send fewer frames or fewer points"
            self._health.drop("frame_overload", message)

    def _feed_clouds(self, until_ns: int) -> None:
        while self._clouds and self._clouds[0][0] <= until_ns:
            if time.thread_time() - self._began_s > self._allowance_s:
                return
            try:
                cloud = read_cloud(self._clouds.popleft()[1])
            except (struct.error, IndexError, ValueError):
                self._health.drop("bad_cloud", "dropped a cloud that cannot be decoded")
            else:
                self._intake.add_cloud(cloud)

    def _take_samples(self) -> Iterable[_Sample]:
        """Merge the topics by their stamps. Each keeps its own order, across a jump in time too."""
        first = not self.imu.heard_at
        streams = [self._read(self.imu, self._intake.add_imu)]
        if first and streams[0]:
            self.follow_publishers()
        if self._intake.accel_apart:
            streams.append(self._read(self._accel, self._intake.add_accel))
        for topic in self.sources:
            if topic.has_had_publisher and (messages := topic.take()):
                streams[:0] = [
                    self._samples_of(each, topic.name, messages) for each in topic.readers
                ]
        return streams[0] if len(streams) == 1 else heapq.merge(*streams, key=itemgetter(0))

    def _samples_of(self, channel: Channel, topic: str, messages: list[Any]) -> list[_Sample]:
        """Return a source's messages with their stamps in the IMU's time.

        One with no header comes last, and is stamped with the IMU's time.
        """
        stamps = (stamp_of(each) if has_stamp(each) else -NEVER for each in messages)
        add = partial(self._intake.add, topic=topic)
        return [
            (channel.imu_time(stamp_ns), add, channel.name, message)
            for stamp_ns, message in zip(stamps, messages, strict=True)
        ]

    def _read(self, source: Input, add: Callable[[Any, str], None]) -> list[_Sample]:
        samples = []
        for data in source.take():
            try:
                sample, frame = cdr.read_imu(data)
                samples.append((sample.stamp_ns, add, sample, frame))
            except (struct.error, IndexError, UnicodeDecodeError):
                self._health.drop("invalid_imu", "dropped an IMU message that cannot be decoded")
        if source.overflowed:
            message = "overloaded: shedding IMU samples; lower the IMU's rate, or raise rate"
            self._health.warn("imu_overload", message)
        return samples
