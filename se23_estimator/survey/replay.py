"""A survey's recording into an estimator, up to one IMU sample at a time."""

from collections import deque
from dataclasses import replace

import numpy as np

from ..core.config import Config
from ..core.types import ImuSample
from ..estimator import Estimator
from ..intake.intake import Intake
from ..legacy import WITH_TOPICS
from .aids import Aids
from .recording import Recording


class Replay:
    def __init__(self, recording: Recording, aids: Aids, config: Config) -> None:
        """Set up a filter for readings that are scaled already, in a level frame with z up."""
        config = replace(config, imu=replace(config.imu, gyro_scale=1.0, accel_scale=1.0))
        self.estimator = Estimator(config, base_T_imu=recording.base_T_imu)
        self.estimator.monitor.diagnoser.imu_frame = recording.imu_frame
        self._intake = aids.frames and Intake(self.estimator, aids.frames)
        self._stamps_ns = recording.zero_ns + np.round(recording.imu_times * 1e9).astype(np.int64)
        self._readings, self._done = recording.readings, 0
        self._messages, self._tracks = deque(aids.messages), deque(aids.tracks)

    def until(self, end: int) -> None:
        """Feed the samples before this index, with what came between them."""
        rows, estimator = slice(self._done, end), self.estimator
        messages, tracks, self._done = self._messages, self._tracks, max(end, self._done)
        samples = zip(self._stamps_ns[rows].tolist(), self._readings[rows].tolist(), strict=True)
        for stamp_ns, (a, b, c, x, y, z) in samples:
            while tracks and tracks[0].stamp_ns < stamp_ns:
                estimator.add_frame(tracks.popleft())
            estimator.add_imu(ImuSample(stamp_ns, (a, b, c), (x, y, z)))
            while self._intake and messages and messages[0].after_ns <= stamp_ns:
                each = messages.popleft()
                self._intake.add(each.source, each.decode(each.data), each.topic)


def with_sources_of(own: Config, given: Config) -> Config:
    """Return the survey's own settings, with the user's for the sources and the vehicle."""
    names = "sources", "map_frame", "planar", "hold_still", "datum", "datum_yaw"
    groups = (each.group for each in WITH_TOPICS)
    return replace(own, **{name: getattr(given, name) for name in (*names, *groups)})
