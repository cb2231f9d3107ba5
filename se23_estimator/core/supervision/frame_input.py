"""Admitting frames: their stamps, and their place in the history's queue."""

import copy
from collections import deque

import numpy as np

from ..errors import InputError
from ..fitting.frame import Frame
from ..fitting.landmark_map import LandmarkMap
from ..fitting.points import PointChecker
from ..geometry.pose import IDENTITY, Pose
from ..health import Health
from ..types import FeatureFrame, whole_stamp
from .frame_clock import FrameClock
from .history import History

_MAX_WAITING_FRAMES = 256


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
        self.newest_ns: int | None = None

    def add(self, given: FeatureFrame) -> None:
        history, config = self._history, self._history.config
        stamp_ns = whole_stamp(given.stamp_ns) + round(config.features.time_offset * 1e9)
        if not history.steps:
            self._early.append(copy.deepcopy(given))
            return
        self.frames += 1
        if not self._is_timely(given, stamp_ns):
            return
        mount = self._mount_of(given.base_T_sensor)
        near = None if given.covariances is None else history.pose_near(stamp_ns)
        frame = Frame(given, stamp_ns, mount, near and near @ mount, self._checker, config)
        if self._clock.is_repeat(stamp_ns, np.asarray(given.points[:4]).tobytes()):
            return
        if len(history.pending) >= _MAX_WAITING_FRAMES:
            history.pending.pop(0)
            self._health.drop("imu_stalled", "frames pile up while the IMU is silent; check it")
        history.add_frame(frame)

    def add_early(self, first_ns: int) -> None:
        """Add the frames that came before the first sample, unless they are also older."""
        while self._early:
            given = self._early.popleft()
            if given.stamp_ns + self._history.config.features.time_offset * 1e9 > first_ns - 1e6:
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
        self.latency_s = max(imu_ns - stamp_ns, 0) * 1e-9
        if self.newest_ns is None:
            self.newest_ns = stamp_ns
        elif stamp_ns > self.newest_ns:
            interval, self.newest_ns = (stamp_ns - self.newest_ns) * 1e-9, stamp_ns
            self.interval_s += (0.2 if self.interval_s else 1.0) * (interval - self.interval_s)
        if stamp_ns <= history.stamp_of(0):
            self._health.drops["frame_before_start"] += 1
            return False
        return True

    def _mount_of(self, base_T_sensor: Pose) -> Pose:
        """Return the sensor's pose on the IMU. It is mostly that of the frame before."""
        base_T_imu = self._history.base_T_imu
        if base_T_imu is not self._mounted[0] or base_T_sensor is not self._mounted[1]:
            same = base_T_sensor == base_T_imu
            mount = IDENTITY if same else base_T_imu.inverse() @ base_T_sensor
            self._mounted = base_T_imu, base_T_sensor, mount
        return self._mounted[2]
