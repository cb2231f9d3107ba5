"""Messages into the estimator, each placed on the body by TF. The node and `run` share this."""

from collections import deque
from collections.abc import Callable
from typing import Any

from ..core.config import Config
from ..core.errors import InputError
from ..core.estimator import Estimator
from ..core.pose import Pose
from ..core.types import ImuSample
from ..files.maps import load_map
from .cloud import frame_from, map_resolution
from .common import frame_of, stamp_of

Lookup = Callable[[str, str, int], tuple[Pose, int] | None]
"""As `FrameTree.lookup`."""

_REMOUNT_SAMPLES = 200
_FOREIGN_SAMPLES = 20
_PATIENCE_NS = 300_000_000
_STALE_NS = 1_000_000_000


def estimator_for(config: Config) -> Estimator:
    return Estimator(config, load_map(config.map_file) if config.map_file else None)


class Intake:
    """Messages whose transform is missing wait for it, since /tf_static may come a moment later."""

    def __init__(self, estimator: Estimator, lookup: Lookup) -> None:
        self._estimator, self._lookup = estimator, lookup
        self._health, self._base = estimator.health, estimator.config.base_frame
        self._imu_frame: str | None = None
        self._until_remount = self._foreign = 0
        self._waiting_samples: deque[ImuSample] = deque(maxlen=1000)
        self._waiting_clouds: deque[Any] = deque(maxlen=20)

    def add_imu(self, sample: ImuSample, frame: str) -> None:
        self._until_remount -= 1
        if frame == self._imu_frame and self._until_remount > 0:
            self._foreign = 0
        elif not self._mount(sample, frame):
            return
        self._estimator.add_imu(sample)

    def add_cloud(self, cloud: Any) -> None:
        waiting = self._waiting_clouds
        if len(waiting) == waiting.maxlen:
            self._health.drops["no_features_transform"] += 1
        waiting.append(cloud)
        for _ in range(len(waiting)):
            cloud = waiting.popleft()
            if not self._add_placed_cloud(cloud):
                waiting.append(cloud)
        if waiting and _waited(stamp_of(waiting[0]), stamp_of(waiting[-1]), len(waiting)):
            self._say_missing("features", frame_of(waiting[-1]))

    def finish(self, imu_frame: str) -> None:
        """Account for what still waits when the input ends."""
        if self._waiting_samples:
            self._say_missing("imu", imu_frame)
            self._health.drops["no_imu_transform"] += len(self._waiting_samples)
        if self._waiting_clouds:
            self._say_missing("features", frame_of(self._waiting_clouds[-1]))
            self._health.drops["no_features_transform"] += len(self._waiting_clouds)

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
        found = self._lookup(self._base, frame, sample.stamp_ns)
        waiting = self._waiting_samples
        if found is None and self._imu_frame is None:
            if len(waiting) == waiting.maxlen:
                self._health.drops["no_imu_transform"] += 1
            waiting.append(sample)
            if _waited(waiting[0].stamp_ns, sample.stamp_ns, len(waiting) // 10):
                self._say_missing("imu", frame)
            return False
        if found is not None:
            self._estimator.mount(found[0])
        self._imu_frame, self._until_remount, self._foreign = frame, _REMOUNT_SAMPLES, 0
        self._health.clear("no_imu_transform")
        while waiting:
            self._estimator.add_imu(waiting.popleft())
        return True

    def _add_placed_cloud(self, cloud: Any) -> bool:
        """Return False if the cloud must wait for its transform."""
        stamp_ns = stamp_of(cloud)
        found = self._lookup(self._base, frame_of(cloud), stamp_ns)
        if found is None or stamp_ns - found[1] > _STALE_NS:
            return False
        try:
            frame = frame_from(cloud, found[0])
            self._estimator.add_frame(frame)
        except InputError as error:
            self._health.drop("bad_cloud", f"{error}; fix what publishes the features")
            return True
        if (step := map_resolution(cloud, frame)) > 2e-3:
            self._health.warn(
                "float32_map",
                f"the cloud carries map positions as float32, which rounds them to {step:.2g} m;"
                " publish map_x, map_y and map_z as float64, or use map_file",
            )
        return True

    def _say_missing(self, topic: str, frame: str) -> None:
        message = (
            f"no transform from {self._base!r} to {frame!r}, the frame of the {topic} topic;"
            " publish it on /tf_static (a bag played with --start-offset skips that), or set"
            " base_frame"
        )
        if not frame:
            message = (
                f"messages on the {topic} topic have an empty frame_id; name the sensor's frame"
            )
        self._health.warn(f"no_{topic}_transform", message)


def _waited(first_ns: int, last_ns: int, count: int) -> bool:
    return abs(last_ns - first_ns) >= _PATIENCE_NS or count >= 10
