"""Admitting frames: their stamps, their points, and the models that take them."""

import copy
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ...core.calibration.extrinsics import Nominal
from ...core.channels.channel import MOST_WAITING, Channel
from ...core.channels.clock import Clock
from ...core.channels.dropped import Dropped
from ...core.fusion.history import FIX_RANK, Event
from ...core.fusion.model import Part
from ...core.geometry.pose import IDENTITY, Pose
from ...core.types import NEVER, FeatureFrame, whole_stamp
from ...maps.points import LandmarkMap
from .cloud import PointChecker, Points, points_of, split_off_rays
from .frame import Frame
from .points import MappedPoints
from .rays.bearings import Bearings, bearings_of
from .rays.model import SPACING_NS, Rays
from .rays.start import is_speed_known
from .tags.model import Tags
from .tags.optics import lens_correction, lens_of
from .tracks import Tracks

MOST_SENSORS = 16


@dataclass(slots=True, eq=False)
class _Sensor:
    name: str
    clock: Clock
    points: MappedPoints
    tags: Tags
    tracks: Tracks
    rays: Rays
    rays_ns: int = NEVER
    """When its rays were last taken."""
    mounted: tuple[Pose, Pose, Pose] = (IDENTITY, IDENTITY, IDENTITY)
    """The IMU's pose on the base and the sensor's, as last given, and the sensor's on the IMU."""
    recent: deque[tuple[int, bytes]] = field(default_factory=lambda: deque(maxlen=32))
    """The stamps and first points of its last frames."""


class FrameInput:
    def __init__(self, channel: Channel) -> None:
        self._channel, self._history, self._health = (
            channel,
            channel.host.history,
            channel.host.health,
        )
        self.checker = PointChecker(LandmarkMap({}), self._health)
        self.interval_s = self.latency_s = 0.0
        self.clear()

    @property
    def sensors(self) -> list[str]:
        return list(self._sensors)

    def clear(self) -> None:
        self._early: deque[FeatureFrame] = deque(maxlen=8)
        self._sensors: dict[str, _Sensor] = {}
        self.newest_ns: int | None = None

    def admit(self, given: FeatureFrame) -> Event | None:
        history, config, sensor = self._history, self._history.config, self._sensor(given.sensor)
        time_offset = config.time_offset_of(given.sensor)
        stamp_ns = whole_stamp(given.stamp_ns) + round(time_offset * 1e9)
        if not history.steps:
            self._early.append(copy.deepcopy(given))
            return None
        self._channel.count(stamp_ns)
        if not self._is_timely(given, stamp_ns, sensor):
            return None
        self.latency_s = max(history.newest_ns - stamp_ns, 0) * 1e-9
        if stamp_ns <= history.stamp_of(0):
            self._health.drops["frame_before_start"] += 1
            return None
        cloud, mount = points_of(given), self.mount_of(given)
        if (seen := (stamp_ns, np.asarray(given.points[:4]).tobytes())) in sensor.recent and seen[
            1
        ]:
            message = "dropped a frame that came twice; look for a second publisher"
            raise Dropped("frame_repeated", message)
        sensor.recent.append(seen)
        cloud, rays = split_off_rays(cloud, self._health)
        if rays is not None and abs(stamp_ns - sensor.rays_ns) < SPACING_NS:
            if not len(cloud.points):
                return None
            rays = None
        sensor.rays_ns = sensor.rays_ns if rays is None else stamp_ns
        if cloud.tag_rotation_stddevs is not None and len(cloud.points):
            cloud.transform(lens_correction(lens_of(given.sensor, config.calibration)))
        near = None if given.covariances is None else history.pose_near(stamp_ns)
        frame = Frame(
            stamp_ns,
            Nominal(sensor.name, mount, time_offset, frame=sensor.name),
            self.checker.check(cloud, config),
            config.features.stddev,
            near and near @ mount,
            None if rays is None else self._bearings(rays, given.sensor),
        )
        parts: list[Part] = []
        if frame.mapped is not None:
            parts.append((sensor.tags if frame.has_tags else sensor.points, frame))
        if frame.tracks is not None:
            parts.append((sensor.tracks, frame))
        if frame.rays is not None and self._takes_rays():
            parts.append((sensor.rays, frame))
        if len(history.pending) >= MOST_WAITING:
            del history.pending[0]
            self._health.drop("imu_stalled", "frames pile up while the IMU is silent; check it")
        value = hash(np.asarray(given.points).tobytes()) if parts else None
        return Event(stamp_ns, parts, FIX_RANK, self._channel.name, frame, value, sensor.name)

    def take_early(self, first_ns: int) -> list[FeatureFrame]:
        """Return the frames that came before the first sample, unless they are also older."""
        early, config = list(self._early), self._history.config
        self._early.clear()
        return [
            f for f in early if f.stamp_ns + config.time_offset_of(f.sensor) * 1e9 > first_ns - 1e6
        ]

    def rate_hz(self) -> float:
        """Return the frames' rate by their stamps, or 0 once they have stopped."""
        if self.newest_ns is None or self.interval_s <= 0.0:
            return 0.0
        patience = max(self._history.config.features.timeout, 3.0 * self.interval_s)
        fresh = self._history.newest_ns - self.newest_ns < patience * 1e9
        return 1.0 / self.interval_s if fresh else 0.0

    def mount_of(self, given: FeatureFrame) -> Pose:
        """Return the sensor's nominal pose on the IMU. It is mostly that of the frame before."""
        sensor, base_T_imu = self._sensor(given.sensor), self._history.base_T_imu
        saved = self._history.config.calibration.saved.get(given.sensor)
        base_T_sensor = (saved and saved.mount) or given.base_T_sensor
        if base_T_imu is not sensor.mounted[0] or base_T_sensor is not sensor.mounted[1]:
            mount = IDENTITY if base_T_sensor == base_T_imu else self._channel.on_imu(base_T_sensor)
            sensor.mounted = base_T_imu, base_T_sensor, mount
        return sensor.mounted[2]

    def _takes_rays(self) -> bool:
        """Tell whether rays can be fused yet, which needs a known speed.

        An earlier update by them would end the hold from power-on before they could take over.
        """
        latest = self._history.latest
        is_paper = self._history.config.estimator == "paper"
        return latest is not None and not is_paper and is_speed_known(latest.state)

    def _bearings(self, rays: Points, sensor: str) -> Bearings:
        assert rays.ids is not None
        assert rays.ray_stddevs is not None
        lens = lens_of(sensor, self._history.config.calibration)
        return bearings_of(rays.ids, rays.points, rays.ray_stddevs, rays.rows, lens)

    def _sensor(self, name: str) -> _Sensor:
        """Return a camera's models, made at its first frame.

        Past `MOST_SENSORS` names all share one, so that changing names cannot grow the state.
        """
        if name not in self._sensors and len(self._sensors) >= MOST_SENSORS:
            name = "further sensors"
        if name not in self._sensors:
            models = MappedPoints(name), Tags(name), Tracks(name), Rays(name)
            self._sensors[name] = _Sensor(name, self._channel.new_clock(), *models)
        return self._sensors[name]

    def _is_timely(self, given: FeatureFrame, stamp_ns: int, sensor: _Sensor) -> bool:
        history, imu_ns = self._history, self._history.newest_ns
        history_ns = round(history.config.features.history * 1e9)
        if given.stamp_ns == 0 and abs(stamp_ns - imu_ns) > history_ns:
            self._health.drop(
                "frame_zero_stamp",
                f"frame stamps are zero, {imu_ns * 1e-9:.3f} s behind the IMU; fill"
                " header.stamp with the time of measurement",
            )
            return False
        if not sensor.clock.admits(stamp_ns, imu_ns, history_ns):
            if stamp_ns > imu_ns:  # Those admitted before the fault showed share it.
                history.withdraw(
                    lambda each: (
                        each.source == self._channel.name
                        and each.sample.nominal.sensor == sensor.name
                        and each.stamp_ns >= imu_ns + 1e8
                    )
                )
            return False
        if self.newest_ns is None:
            self.newest_ns = stamp_ns
        elif stamp_ns > self.newest_ns:
            interval, self.newest_ns = (stamp_ns - self.newest_ns) * 1e-9, stamp_ns
            self.interval_s += (0.2 if self.interval_s else 1.0) * (interval - self.interval_s)
        return True
