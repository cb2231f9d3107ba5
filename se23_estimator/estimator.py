"""The estimator that the library, the node and offline runs all drive."""

from collections.abc import Mapping

from . import legacy, sensors
from .core.calibration.extrinsics import corrected_mount, sensor_blocks, time_offset_of
from .core.channels.channel import Declared
from .core.config import Config
from .core.engine import recovering
from .core.errors import InputError
from .core.fusion.gaussian_sum import GaussianSum
from .core.geometry.pose import IDENTITY, Pose
from .core.geometry.rotation import Floats, Vec3
from .core.types import FeatureFrame
from .maps.points import LandmarkMap, PointMap
from .maps.tags import Tag
from .sensors.landmarks import Landmarks
from .sensors.landmarks.paper_filter import PaperFilter


class Estimator(legacy.ReleasedInputs):
    """Feed it samples and frames as they arrive, and ask for the estimate at any time.

    `landmarks` gives positions by id, as `load_map` returns them. `base_T_imu` is where the IMU
    sits on the base. Faulty data is dropped and shows in `status()`; only a malformed argument
    raises `InputError`. docs/library.md lists the public methods; the other members serve this
    package's node and offline runs.
    """

    def __init__(
        self,
        config: Config | None = None,
        landmarks: Mapping[int, Floats] | None = None,
        base_T_imu: Pose = IDENTITY,
    ) -> None:
        config = config or Config()
        if config.map_file and landmarks is None:
            raise InputError("map_file is set: pass landmarks=load_map(config.map_file)")
        filter_ = PaperFilter() if config.estimator == "paper" else GaussianSum()
        super().__init__(config, base_T_imu, filter_, _sources_of, sensors.load)
        driver = self.channels[legacy.name_of(legacy.FEATURES, config)].driver
        assert isinstance(driver, Landmarks)
        self.features = driver
        self.map = driver.frames.checker.known = LandmarkMap(landmarks or {})

    def add_frame(self, frame: FeatureFrame) -> None:
        """Apply a frame at its own stamp: now if the IMU has passed it, else when it does."""
        self.add(self.features.channel.name, frame)

    def set_pose(self, map_T_base: Pose) -> None:
        super().set_pose(map_T_base)
        self.features.log.placed.clear()

    @recovering
    def landmarks(self) -> dict[int, Vec3]:
        """Return the map's landmarks as refined, those that frames carried, and the placed."""
        met, given = self.features.log, self.map.by_id()
        found = PointMap(
            {**met.placed.positions(), **met.carried.positions(), **given}, given.stddevs
        )
        self.features.take_stock()
        for key, (position, stddev) in self.features.refined.points().items():
            if key in found:
                found[key], found.stddevs[key] = position, stddev
        return found

    @recovering
    def tags(self) -> dict[int, Tag]:
        """Return the tags that were seen, as refined."""
        self.features.take_stock()
        return self.features.refined.tags()

    @recovering
    def sensor_pose(self, frame: FeatureFrame) -> Pose | None:
        """Return about where a frame was taken, once the IMU has reached its stamp."""
        history = self.history
        mount = self.features.frames.mount_of(frame)
        extrinsics = sensor_blocks(frame.sensor)[0]
        seconds = self.config.time_offset_of(frame.sensor)
        if history.latest is not None and (state := history.latest.state).has(extrinsics):
            seconds += time_offset_of(state, frame.sensor)
            mount = corrected_mount(mount, state.value(extrinsics).tolist())
        stamp_ns = frame.stamp_ns + round(seconds * 1e9)
        pose = history.pose_near(stamp_ns) if stamp_ns <= history.newest_ns else None
        return pose and pose @ mount


def _sources_of(config: Config) -> dict[str, Declared]:
    defaults = legacy.default_sources(config).items()
    present = {name: each for name, each in defaults if sensors.is_built_in(each.source.type)}
    return present | {n: Declared(each, f"sources.{n}") for n, each in config.sources.items()}
