"""Keeping the last seconds of pictures and IMU samples, for as long as the speed is not known."""

from collections import deque
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ....core.calibration.extrinsics import corrected_mount, sensor_blocks, time_offset_of
from ....core.calibration.noise import ImuNoise
from ....core.channels.channel import Channel
from ....core.ekf.blocks import BIASES
from ....core.ekf.prediction import Reading
from ....core.fusion.history import ASSUMPTION_RANK, Event
from ....core.fusion.snapshot import Snapshot
from ....core.geometry.rotation import Array
from ....core.types import NEVER
from ..frame import Frame
from .batch_start import Stretch, start_at_rest, start_in_motion
from .first_guess import Step
from .start import Start, StartModel, is_speed_known

_SPACING_NS, _STEPS = 180_000_000, 10
"""Between the pictures that are kept, and how many mean readings stand for the IMU over that."""

_PICTURES_AT_REST, _PICTURES_IN_MOTION, _MOST_PICTURES, _RETRY_PICTURES = 4, 10, 20, 2
"""How many pictures each kind of start takes, and after how many more it is tried again."""

_STALE_NS = 1_000_000_000
_MODEL = StartModel()


class _Sample(NamedTuple):
    stamp_ns: int
    reading: Reading


class Starter:
    """It listens to one camera: the first that has rays, for as long as it has."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._history = channel, channel.host.history
        self._frames: deque[Frame] = deque(maxlen=_MOST_PICTURES)
        self._samples: deque[_Sample] = deque()
        self._untried = 0

    @property
    def is_needed(self) -> bool:
        latest = self._history.latest
        return latest is None or not (is_speed_known(latest.state) or self._has_others(latest))

    def see(self, frame: Frame) -> None:
        frames = self._frames
        if not frames or (
            frame.nominal.sensor == frames[-1].nominal.sensor
            and frame.stamp_ns - frames[-1].stamp_ns > _SPACING_NS
        ):
            frames.append(frame)
            self._untried += 1

    def events(self) -> Sequence[Event]:
        """Return a start as of the newest IMU sample, if one is needed and is found."""
        history, frames = self._history, self._frames
        if not frames:
            return ()
        if not self.is_needed or history.newest_ns - frames[-1].stamp_ns > _STALE_NS:
            frames.clear()
            self._samples.clear()
            return ()
        self._keep_samples()
        usable = [each for each in frames if 0 < self._age_ns(each) <= self._span_ns()]
        if len(usable) < _PICTURES_AT_REST or not self._untried:
            return ()
        if (start := self._start(usable)) is None:
            return ()
        frames.clear()
        return [Event(history.newest_ns, [(_MODEL, start)], ASSUMPTION_RANK)]

    def _start(self, frames: list[Frame]) -> Start | None:
        start = start_at_rest(self._stretch(frames[-_PICTURES_AT_REST:]))
        if (
            start is None
            and len(frames) >= _PICTURES_IN_MOTION
            and self._untried >= _RETRY_PICTURES
        ):
            self._untried = 0
            try:
                start = start_in_motion(self._stretch(frames))
            except np.linalg.LinAlgError:
                start = None  # The rays are degenerate, as when all are one.
        self._channel.warn_if_lasting(
            "scale_unknown",
            "one camera's tracks have not shown the speed and the scale yet; stand still for a"
            " second, or speed up and slow down before a textured scene",
            start is None and len(frames) >= _PICTURES_IN_MOTION,
        )
        return start

    def _has_others(self, now: Snapshot) -> bool:
        """Tell whether a source is at work that will show the speed by itself."""
        since_ns = now.state.stamp_ns - _STALE_NS
        return now.provided_ns("position", "velocity") > since_ns

    def _keep_samples(self) -> None:
        samples, last_ns = self._samples, self._samples[-1].stamp_ns if self._samples else NEVER
        new = list(takewhile(lambda step: step.stamp_ns > last_ns, reversed(self._history.steps)))
        samples.extend(_Sample(step.stamp_ns, step.reading) for step in reversed(new))
        while len(samples) > 2 and samples[1].stamp_ns < self._frames[0].stamp_ns - _STALE_NS:
            samples.popleft()

    def _span_ns(self) -> int:
        return self._samples[-1].stamp_ns - self._samples[0].stamp_ns

    def _age_ns(self, frame: Frame) -> int:
        latest = self._history.latest
        offset_s = time_offset_of(latest.state, frame.nominal.sensor) if latest else 0.0
        return self._samples[-1].stamp_ns - frame.stamp_ns - round(1e9 * offset_s)

    def _stretch(self, frames: list[Frame]) -> Stretch:
        """Return the frames and the IMU's readings between them, for the batch start.

        What the filter has learnt of the biases, the mount and the noise is the prior.
        """
        history, nominal = self._history, frames[-1].nominal
        config, latest, initial = history.config, history.latest, history.config.initial
        biases = np.array(initial.gyro_bias + initial.accel_bias)
        covariance = np.diag(
            np.repeat([initial.gyro_bias_stddev, initial.accel_bias_stddev], 3) ** 2
        )
        if latest is not None:
            state, extrinsics = latest.state, sensor_blocks(nominal.sensor)[0]
            biases, covariance = state.value(BIASES), state.covariance.of(BIASES)
            if state.has(extrinsics):
                mount = corrected_mount(nominal.imu_T_sensor, state.value(extrinsics).tolist())
                nominal = nominal._replace(imu_T_sensor=mount)
        levels = latest.imu_noise if latest else ImuNoise()
        noise = levels.process_noise(config.imu, history.steps[-1].imu.white_noise)
        ticks = np.array([-1e-9 * self._age_ns(each) for each in frames] + [0.0])
        pictures = [each.rays for each in frames if each.rays is not None]
        return Stretch(pictures, self._legs(ticks), nominal, biases, covariance, noise, config)

    def _legs(self, ticks: Array) -> list[list[Step]]:
        """Return the mean readings between these seconds from now."""
        stamps_ns, readings = map(np.array, zip(*self._samples, strict=True))
        times = (stamps_ns - stamps_ns[-1]) * 1e-9
        areas = 0.5 * (readings[1:] + readings[:-1]) * np.diff(times)[:, None]
        integrals = np.vstack([np.zeros(6), areas.cumsum(axis=0)])
        knots = np.linspace(ticks[:-1], ticks[1:], _STEPS + 1, axis=1)
        at_knots = np.dstack([np.interp(knots, times, column) for column in integrals.T])
        durations = np.diff(knots, axis=1)
        means = np.diff(at_knots, axis=1) / durations[..., None]
        return [
            list(zip(seconds, map(tuple, rows), strict=True))
            for seconds, rows in zip(durations.tolist(), means.tolist(), strict=True)
        ]
