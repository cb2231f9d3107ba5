"""Admitting frames: their stamps, and their place in the history's queue."""

import copy
import math
from collections import deque

import numpy as np

from ..errors import InputError
from ..fitting.frame import Frame, Placement
from ..fitting.landmark_map import LandmarkMap
from ..fitting.points import PointChecker
from ..geometry.pose import IDENTITY, Pose
from ..health import Health
from ..state.blocks import sensor_blocks
from ..types import FeatureFrame, whole_stamp
from .frame_clock import FrameClock
from .history import History
from .offset_search import OffsetSearch

_MAX_WAITING_FRAMES = 256
_LEAST_SHIFT_S = 0.003


class FrameInput:
    def __init__(self, history: History, known: LandmarkMap, health: Health) -> None:
        self._history, self._health = history, health
        self._checker = PointChecker(known, health)
        self._mounted = IDENTITY, IDENTITY, IDENTITY
        self.frames = 0
        self.interval_s = self.latency_s = 0.0
        self.clear()

    def clear(self) -> None:
        self._early: deque[FeatureFrame] = deque(maxlen=8)
        self._clock = FrameClock(self._health)
        self.search = OffsetSearch(self._history)
        self._shifts: dict[str, tuple[float, float]] = {}
        self.newest_ns: int | None = None

    def add(self, given: FeatureFrame) -> None:
        history, config = self._history, self._history.config
        time_offset = config.time_offset_of(given.sensor)
        declared_ns = whole_stamp(given.stamp_ns) + round(time_offset * 1e9)
        if not history.steps:
            self._early.append(copy.deepcopy(given))
            return
        self.frames += 1
        if not self._is_timely(given, declared_ns):
            return
        found = self.search.found.pop(given.sensor, None)
        shift = self._shift_of(given.sensor, time_offset) if found is None else found
        if shift or given.sensor in self._shifts:
            self._shifts[given.sensor] = shift, time_offset
        stamp_ns = declared_ns + round(shift * 1e9)
        self.latency_s = max(history.newest_ns - stamp_ns, 0) * 1e-9
        if stamp_ns <= history.stamp_of(0):
            self._health.drops["frame_before_start"] += 1
            return
        if found is not None:
            history.withdraw(given.sensor, stamp_ns)
        mount = self.mount_of(given)
        near = None if given.covariances is None else history.pose_near(stamp_ns)
        noise, guess = self._noise_of(given), near and near @ mount
        placement = Placement(stamp_ns, mount, time_offset, shift, noise, guess, found is not None)
        frame = Frame(given, placement, self._checker, config)
        if self._clock.is_repeat(declared_ns, np.asarray(given.points[:4]).tobytes()):
            return
        if len(history.pending) >= _MAX_WAITING_FRAMES:
            history.pending.pop(0)
            self._health.drop("imu_stalled", "frames pile up while the IMU is silent; check it")
        history.add(frame)

    def add_early(self, first_ns: int) -> None:
        """Add the frames that came before the first sample, unless they are also older."""
        while self._early:
            given = self._early.popleft()
            time_offset = self._history.config.time_offset_of(given.sensor)
            if given.stamp_ns + time_offset * 1e9 > first_ns - 1e6:
                try:
                    self.add(given)
                except InputError as error:
                    self._health.drop("bad_cloud", str(error))

    def rate_hz(self) -> float:
        """Return the frames' rate by their stamps, or 0 once they have stopped."""
        if self.newest_ns is None or self.interval_s <= 0.0:
            return 0.0
        patience = max(self._history.config.features.timeout, 3.0 * self.interval_s)
        fresh = self._history.newest_ns - self.newest_ns < patience * 1e9
        return 1.0 / self.interval_s if fresh else 0.0

    def _shift_of(self, sensor: str, time_offset: float) -> float:
        """Return how much of the estimated time offset to add to a frame's stamp.

        None, while the estimate might be nothing. It changes slowly enough to keep frames in order.
        """
        latest, block = self._history.latest, sensor_blocks(sensor)[1]
        if latest is None or block not in latest.state.values:
            return 0.0
        wanted, declared = latest.state.values[block].seconds, latest.learning.sensors[sensor]
        wanted = min(wanted + declared.time_offset - time_offset, wanted, key=abs)
        last, last_offset = self._shifts.get(sensor, (0.0, time_offset))
        if abs(wanted) < _LEAST_SHIFT_S or (
            not last and wanted**2 < 16.0 * latest.state.covariance.variances(block).item()
        ):
            wanted = 0.0
        longest = 0.5 * self._history.config.features.history
        reach = 0.4 * self.interval_s if last_offset == time_offset else math.inf
        return min(max(wanted, last - reach, -longest), last + reach, longest)

    def _noise_of(self, given: FeatureFrame) -> float:
        """Return the learnt scale in coarse steps, so that the order of arrival does not matter."""
        latest, config = self._history.latest, self._history.config
        kind = "points" if given.tag_rotation_stddevs is None else "tags"
        known = latest and latest.learning.feature_noise.get((given.sensor, kind))
        if not known or known.shown < 1.4 or not config.calibration.learn_noise:
            return 1.0
        return 2.0 ** (round(2.0 * math.log2(known.shown)) / 2.0)

    def _is_timely(self, given: FeatureFrame, stamp_ns: int) -> bool:
        history, imu_ns = self._history, self._history.newest_ns
        history_ns = round(history.config.features.history * 1e9)
        if given.stamp_ns == 0 and abs(stamp_ns - imu_ns) > history_ns:
            self._health.drop(
                "frame_zero_stamp",
                f"frame stamps are zero, {imu_ns * 1e-9:.3f} s behind the IMU; fill"
                " header.stamp with the time of measurement",
            )
            return False
        if not self._clock.admits(stamp_ns, imu_ns, history_ns):
            if stamp_ns > imu_ns:  # Those admitted before the fault showed share it.
                history.pending[:] = [f for f in history.pending if f.stamp_ns < imu_ns + 1e8]
            return False
        if self.newest_ns is None:
            self.newest_ns = stamp_ns
        elif stamp_ns > self.newest_ns:
            interval, self.newest_ns = (stamp_ns - self.newest_ns) * 1e-9, stamp_ns
            self.interval_s += (0.2 if self.interval_s else 1.0) * (interval - self.interval_s)
        return True

    def mount_of(self, given: FeatureFrame) -> Pose:
        """Return the sensor's pose on the IMU. It is mostly that of the frame before."""
        saved = self._history.config.calibration.saved.get(given.sensor)
        base_T_imu, base_T_sensor = (
            self._history.base_T_imu,
            (saved and saved.mount) or given.base_T_sensor,
        )
        if base_T_imu is not self._mounted[0] or base_T_sensor is not self._mounted[1]:
            same = base_T_sensor == base_T_imu
            mount = IDENTITY if same else base_T_imu.inverse() @ base_T_sensor
            self._mounted = base_T_imu, base_T_sensor, mount
        return self._mounted[2]
