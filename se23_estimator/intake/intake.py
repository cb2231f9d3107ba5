"""Messages into the estimator, each placed on the body by TF. The node and `run` share this."""

import math
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

from ..core.config import Config
from ..core.errors import InputError
from ..core.geometry.pose import Pose
from ..core.headers import frame_of
from ..core.types import FeatureFrame, ImuSample
from ..core.wording import missing_transform
from ..estimator import Estimator
from ..files.maps import load_map
from ..messages.cloud import frame_from, map_resolution
from ..messages.frames import Frames
from ..messages.imu_halves import ImuHalves, PartialSample
from .cloud_queue import PATIENCE_NS, CloudQueue
from .state_keeper import StateKeeper

_REMOUNT_SAMPLES = 200
_FOREIGN_SAMPLES = 20
_LONGEST_STEP_NS = 250_000_000


def estimator_for(config: Config) -> Estimator:
    return Estimator(config, load_map(config.map_file) if config.map_file else None)


class Measured(NamedTuple):
    """What a front end made of a message, with that message's header."""

    header: Any
    frame: FeatureFrame


class Intake:
    def __init__(self, estimator: Estimator, frames: Frames) -> None:
        self._estimator, self._frames = estimator, frames
        self._health, self._base = estimator.health, estimator.config.base_frame
        estimator.host.transforms = frames
        self.keeper = StateKeeper(estimator) if estimator.config.state_file else None
        self._halves = ImuHalves(frames, self._health)
        self._clouds = CloudQueue(estimator, frames, self._add_placed_cloud)
        self._imu_frame: str | None = None
        self._until_remount = self._foreign = 0
        self._waiting_samples: deque[ImuSample] = deque(maxlen=1000)
        self._waiting_frame = ""
        self._last_ns = self._elapsed_ns = 0
        self.last_frame: FeatureFrame | None = None
        self.accel_apart = False
        """Whether the acceleration has a topic of its own, so that the IMU's carries none."""

    def add_imu(self, sample: ImuSample | PartialSample, frame: str) -> None:
        if self.accel_apart:
            sample = PartialSample(sample.stamp_ns, sample.gyro, None)
        if isinstance(sample, ImuSample):
            self._add_sample(sample, frame)
        else:
            self._add_part(sample, frame)

    def add_accel(self, sample: ImuSample | PartialSample, frame: str) -> None:
        self._add_part(PartialSample(sample.stamp_ns, None, sample.accel), frame)

    def add_cloud(self, cloud: Any) -> None:
        """Take a sensor_msgs/PointCloud2, or a `Measured`."""
        self._clouds.add(cloud, self._elapsed_ns)
        self.retry()

    def add(self, source: str, message: Any, topic: str = "") -> None:
        """Take a source's message. One that its sensor cannot take is dropped, and that is said."""
        try:
            self._estimator.add(source, message, topic)
        except InputError as error:
            channel = self._estimator.channels[source]
            channel.drop(channel.driver.causes.invalid, f"{error}; fix what publishes it")

    def retry(self) -> None:
        """Look again for the transforms that clouds wait for."""
        if not self._clouds.waiting:
            return
        if self._waiting_samples:
            self._clouds.hold(self._elapsed_ns)
        else:
            self._clouds.release(self._elapsed_ns)

    def has_pending_frames(self) -> bool:
        """Tell whether frames wait for the IMU, so that the next samples bring their work."""
        pending, name = self._estimator.history.pending, self._estimator.features.channel.name
        return bool(pending) and any(each.source == name for each in pending)

    def finish(self) -> None:
        """Account for what still waits when the input ends."""
        if self._waiting_samples:
            self._say_imu_missing()
            self._health.drops["no_imu_transform"] += len(self._waiting_samples)
        self._clouds.release(math.inf)

    def _add_part(self, part: PartialSample, frame: str) -> None:
        for whole in self._halves.add(part, frame):
            self._add_sample(*whole)

    def _add_sample(self, sample: ImuSample, frame: str) -> None:
        if 0 < sample.stamp_ns - self._last_ns < _LONGEST_STEP_NS:
            self._elapsed_ns += sample.stamp_ns - self._last_ns
        self._last_ns = sample.stamp_ns
        self._until_remount -= 1
        if frame == self._imu_frame and self._until_remount > 0:
            self._foreign = 0
        elif not self._mount(sample, frame):
            return
        if self._clouds.waiting:
            self.retry()
        before_ns = self._estimator.history.newest_ns
        self._estimator.add_imu(sample)
        if self._estimator.history.newest_ns < before_ns:
            self._frames.forget_moving()

    def _mount(self, sample: ImuSample, frame: str) -> bool:
        """Look up where the IMU sits. Return whether the sample may go on."""
        if self._imu_frame not in (None, frame):
            self._foreign += 1
            if self._foreign < _FOREIGN_SAMPLES:
                message = (
                    f"the imu topic mixes frames {self._imu_frame!r} and {frame!r}; use one IMU"
                )
                self._health.drop("second_imu", message)
                return False
            self._imu_frame = None
            self._estimator.reset()
        found = self._frames.lookup(self._base, frame, sample.stamp_ns)
        waiting = self._waiting_samples
        if found is None and self._imu_frame is None:
            if len(waiting) == waiting.maxlen:
                self._health.drops["no_imu_transform"] += 1
            waiting.append(sample)
            self._waiting_frame = frame
            if abs(sample.stamp_ns - waiting[0].stamp_ns) >= PATIENCE_NS or len(waiting) >= 100:
                self._say_imu_missing()
            return False
        if found is not None:
            self._estimator.mount(found[0])
        self._imu_frame, self._until_remount, self._foreign = frame, _REMOUNT_SAMPLES, 0
        self._estimator.monitor.diagnoser.imu_frame = frame
        self._health.clear("no_imu_transform")
        if self.keeper is not None:
            self.keeper.see_imu(frame)
        while waiting:
            self._estimator.add_imu(waiting.popleft())
            if self._clouds.waiting:
                self._clouds.release(self._elapsed_ns)
        return True

    def _add_placed_cloud(self, cloud: Any, base_T_sensor: Pose) -> None:
        if isinstance(cloud, Measured):
            frame = replace(cloud.frame, base_T_sensor=base_T_sensor, sensor=frame_of(cloud))
            self._estimator.add_frame(frame)
            return
        try:
            frame = frame_from(cloud, base_T_sensor)
            self._estimator.add_frame(frame)
        except InputError as error:
            self._health.drop("bad_cloud", f"{error}; fix what publishes the features")
            return
        self.last_frame = frame
        if (step := map_resolution(cloud, frame)) > 2e-3:
            self._health.warn(
                "float32_map",
                f"the cloud carries map positions as float32, which rounds them to {step:.2g} m;"
                " publish map_x, map_y and map_z as float64, or use map_file",
            )

    def _say_imu_missing(self) -> None:
        message = missing_transform(self._base, "imu", self._waiting_frame)
        self._health.warn("no_imu_transform", message)
