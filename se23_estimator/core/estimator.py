"""The estimator that the node and offline runs both drive."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .config import Config
from .errors import InputError
from .fitting.landmark_map import LandmarkMap, PointMap
from .geometry.pose import IDENTITY, Pose, checked_pose
from .geometry.rotation import Array, Floats, Vec3
from .health import Health
from .motion.prediction import Reading
from .motion.stamp_jumps import LONGEST_GAP_NS
from .parameters import require_live
from .state.blocks import sensor_blocks
from .state.rig import Mount, TimeOffset
from .steps.start import restart_at, start_as_configured, start_at
from .supervision.frame_input import FrameInput
from .supervision.history import History, Step
from .supervision.imu_input import ImuInput
from .supervision.monitor import Monitor
from .supervision.output import estimate_at, table_of
from .supervision.wheel_input import WheelInput
from .tags import Tag
from .types import Calibration, Estimate, FeatureFrame, ImuSample, Status, WheelSample

_WAIT_NS = 1_000_000_000
"""For a first frame, before the wheels start the filter by themselves."""


class Estimator:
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
        self.map, self.health, self.history = (
            LandmarkMap(landmarks or {}),
            Health(),
            History(config),
        )
        self._imu = ImuInput(self.history, self.health)
        self.frames = FrameInput(self.history, self.map, self.health)
        self._wheels = WheelInput(self.history, self.health)
        self.monitor = Monitor(self.history, self._imu, self.frames, self._wheels, self.health)
        self.on_step: Callable[[Step], None] | None = None
        self._start_pose: Pose | None = None
        self.mount(base_T_imu)

    @property
    def config(self) -> Config:
        return self.history.config

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change parameters while running: all of them or, raising `InputError`, none."""
        config = self.config.updated(changes)
        require_live(self.config, config)
        self.history.config = config
        self.history.regular_s = min(self.history.regular_s, config.imu.max_gap)

    def reset(self) -> None:
        """Forget the state and the placed landmarks, and start as `init` says. Counts go on."""
        for part in (self.history, self._imu, self.frames, self._wheels, self.monitor):
            part.clear()
        self._start_pose = None

    def set_pose(self, map_T_base: Pose) -> None:
        """Go on from this pose at rest, keeping the biases. The funnel opens anew."""
        pose = checked_pose(map_T_base.q_xyzw, map_T_base.position, "the initial pose")
        self.monitor.landmarks.placed.clear()
        if not self.history.steps:
            self._start_pose = pose
            return
        stamp_ns, reading, _, old = self.history.steps[-1]
        pose = pose @ self.history.base_T_imu
        if old is None:
            new = start_at(stamp_ns, pose, self.config)
        else:
            new = restart_at(stamp_ns, pose, old, self.config)
        self.history.start(stamp_ns, reading, new)

    def add_imu(self, sample: ImuSample) -> None:
        history = self.history
        for stamp_ns, reading in self._imu.admit(sample):
            gap_ns = stamp_ns - history.newest_ns
            if 0 < gap_ns <= LONGEST_GAP_NS:
                self.health.elapsed_ns += gap_ns
            else:
                self._begin(stamp_ns, reading)
            history.add_sample(stamp_ns, reading)
            if history.outcomes:
                self.monitor.record_outcomes()
            if stamp_ns >= self.monitor.next_round_ns:
                self.monitor.keep_house()
            if self.on_step is not None:
                self.on_step(history.steps[-1])

    def add_frame(self, frame: FeatureFrame) -> None:
        """Apply a frame at its own stamp: now if the IMU has passed it, else when it does."""
        self.frames.add(frame)
        if self.history.outcomes:
            self.monitor.record_outcomes()

    def add_wheels(self, sample: WheelSample) -> None:
        """Apply a twist at its own stamp. Where no frame comes, the wheels start the filter."""
        if (reading := self._wheels.admit(sample)) is not None:
            alone = not (len(self.map) or self.config.tag_map or self.frames.frames)
            self.history.starts_on_wheels = alone and self._wheels.heard_for_ns() >= _WAIT_NS
            self.history.add(reading)
            if self.history.outcomes:
                self.monitor.record_outcomes()

    def estimate(self) -> Estimate | None:
        """Return the estimate at the newest IMU sample, or None before the filter has started."""
        if self.history.latest is None:
            return None
        return estimate_at(self.history.steps[-1], self._imu_T_base, self._imu.rate_hz, self.config)

    def landmarks(self) -> dict[int, Vec3]:
        """Return the map's landmarks as refined, those that frames carried, and the placed."""
        met, given = self.monitor.landmarks, self.map.by_id()
        found = PointMap(
            {**met.placed.positions(), **met.carried.positions(), **given}, given.stddevs
        )
        for key, (position, stddev) in self.monitor.note_refined().points().items():
            if key in found:
                found[key], found.stddevs[key] = position, stddev
        return found

    def calibration(self) -> Calibration:
        return self.monitor.calibration()

    def tags(self) -> dict[int, Tag]:
        """Return the tags that were seen, as refined."""
        return self.monitor.note_refined().tags()

    def status(self) -> Status:
        return self.monitor.status()

    def mount(self, base_T_imu: Pose) -> None:
        self.history.base_T_imu = checked_pose(base_T_imu.q_xyzw, base_T_imu.position, "base_T_imu")
        self._imu_T_base = self.history.base_T_imu.inverse()

    def sensor_pose(self, frame: FeatureFrame) -> Pose | None:
        """Return about where a frame was taken, once the IMU has reached its stamp."""
        history, (mount, offset) = self.history, sensor_blocks(frame.sensor)
        values = history.latest.state.values if history.latest else {}
        seconds = (
            self.config.time_offset_of(frame.sensor) + values.get(offset, TimeOffset()).seconds
        )
        stamp_ns = frame.stamp_ns + round(seconds * 1e9)
        pose = history.pose_near(stamp_ns) if stamp_ns <= history.newest_ns else None
        return pose and pose @ self.frames.mount_of(frame) @ values.get(mount, Mount()).correction

    def table(self, steps: Sequence[Step]) -> Array:
        return table_of(steps, self._imu_T_base, self._imu.rate_hz, self.config)

    def _begin(self, stamp_ns: int, reading: Reading) -> None:
        """Open the history a nanosecond early, so that a frame at the first stamp has a step."""
        history, config, first = self.history, self.config, None
        if history.steps:
            self.monitor.record_restart(stamp_ns - history.newest_ns)
            self.reset()
        if self._start_pose or (config.init == "configured" and config.estimator != "paper"):
            first = start_as_configured(
                stamp_ns - 1, reading, self._start_pose, history.base_T_imu, config
            )
        history.start(stamp_ns - 1, reading, first)
        self.frames.add_early(stamp_ns)
