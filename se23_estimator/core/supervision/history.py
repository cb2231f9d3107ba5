"""The recent past: samples, frames and wheels in stamp order, rewound when one comes late."""

import math
from bisect import bisect_left, insort
from collections import deque
from typing import NamedTuple

import numpy as np

from ..calibration.excitation import AVERAGING_S
from ..config import Config
from ..fitting.frame import Frame
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import IDENTITY, Pose
from ..geometry.rotation import Array
from ..measurements.wheel_speed import WheelReading
from ..motion.prediction import Navigation, Reading, drift, predict
from ..motion.propagation import MAX_INTERVAL_NS, allow_for_lost_samples, propagate
from ..steps.context import Context
from ..steps.filter_state import NEVER, FilterState
from ..steps.process import process_frame, process_wheels
from ..steps.result import FrameResult
from ..steps.standstill import held

_JOLT_S = 0.4
_OFF_THE_GRID = 0.975
"""A window ends between two samples, so that jitter in their stamps does not change its count."""

_NOWHERE = ExtendedPose()

Step = tuple[int, Reading, Navigation, FilterState | None]
"""A sample's stamp and reading, the prediction at that stamp, and the filter's latest state.

Steps share that state, and so its covariance, from one frame to the next.
"""


Event = Frame | WheelReading


class Outcome(NamedTuple):
    frame: Frame
    result: FrameResult
    after: FilterState | None
    reading: Reading


class History:
    def __init__(self, config: Config) -> None:
        self.config, self.base_T_imu = config, IDENTITY
        self.steps: deque[Step] = deque()
        self.pending: list[Event] = []
        """What the IMU has not reached yet."""
        self.outcomes: list[Outcome] = []
        """Of frames applied for the first time. Whoever reads them empties the list."""
        self._applied: deque[Event] = deque()
        self.clear()

    def clear(self) -> None:
        self.steps.clear()
        self.pending.clear()
        self._applied.clear()
        self.newest_ns = NEVER
        self.regular_s = self.config.imu.max_gap
        """A longer step than this has lost samples."""
        self.starts_on_wheels = False
        """Whether the wheels may start the filter, as no landmark is to be expected."""
        self.halted = False
        """Whether `paper` has diverged, after which no frame starts it again."""

    @property
    def latest(self) -> FilterState | None:
        return self.steps[-1][-1] if self.steps else None

    def stamp_of(self, index: int) -> int:
        return self.steps[index][0]

    def start(self, stamp_ns: int, reading: Reading, first: FilterState | None) -> None:
        """Go on from this state, and forget the past that led elsewhere."""
        self.steps.clear()
        self._applied.clear()
        self.steps.append(_step(stamp_ns, reading, first))
        self.newest_ns, self.halted = stamp_ns, False

    def add_sample(self, stamp_ns: int, reading: Reading) -> None:
        """Predict to the sample, with the mean of the two readings that bound the step."""
        at_ns, last, navigation, latest = self.steps[-1]
        mean = (
            0.5 * (last[0] + reading[0]), 0.5 * (last[1] + reading[1]),
            0.5 * (last[2] + reading[2]), 0.5 * (last[3] + reading[3]),
            0.5 * (last[4] + reading[4]), 0.5 * (last[5] + reading[5]),
        )  # fmt: skip
        config, dt = self.config, (stamp_ns - at_ns) * 1e-9
        self.newest_ns = stamp_ns
        if dt > self.regular_s or (self.pending and self.pending[0].stamp_ns <= stamp_ns):
            self.steps.append(_step(stamp_ns, reading, self._eventful_step(stamp_ns, mean)))
            return
        if latest is not None:
            state = latest.state
            navigation = predict(
                navigation, mean, state.gyro_bias, state.accel_bias, dt, state.gravity
            )
            if stamp_ns - state.stamp_ns > MAX_INTERVAL_NS:
                latest = _advanced(latest, stamp_ns, navigation, config)
                latest.catch_up()
                navigation = latest.state.navigation
        self.steps.append((stamp_ns, reading, navigation, latest))

    def add(self, event: Event) -> None:
        """Queue an event later than the oldest step. If the IMU is past it, rewind and replay."""
        redo = []
        while self.stamp_of(-1) >= event.stamp_ns:
            redo.append(self.steps.pop())
        while self._applied and self._applied[-1].stamp_ns > self.stamp_of(-1):
            self.pending.insert(0, self._applied.pop())
        insort(self.pending, event, key=_order)
        for stamp_ns, reading, _, _ in reversed(redo):
            self.add_sample(stamp_ns, reading)

    def withdraw(self, sensor: str, since_ns: int) -> None:
        """Leave a sensor's frames from this stamp on out of any replay."""
        for frames in (self._applied, self.pending):
            kept = [
                each
                for each in frames
                if each.stamp_ns < since_ns or not isinstance(each, Frame) or each.sensor != sensor
            ]
            frames.clear()
            frames.extend(kept)

    def forget_before(self, stamp_ns: int) -> None:
        for _ in range(bisect_left(self.steps, (stamp_ns,)) - 1):
            self.steps.popleft()
        oldest_ns = self.stamp_of(0)
        while self._applied and self._applied[0].stamp_ns <= oldest_ns:
            self._applied.popleft()

    def pose_near(self, stamp_ns: int) -> Pose | None:
        """Return the IMU's pose at the last sample up to this stamp."""
        for at_ns, _, (q_xyzw, position, _), latest in reversed(self.steps):
            if at_ns <= stamp_ns and latest is not None:
                return Pose(q_xyzw, position)
        return None

    def _eventful_step(self, stamp_ns: int, mean: Reading) -> FilterState | None:
        """Take a step that holds frames or is a gap, and return the filter's state at its end."""
        at_ns, reading, navigation, now = self.steps[-1]
        config, step = self.config, (stamp_ns - at_ns) * 1e-9
        recent = self._recent_mean, self._recent_jolt, self._recent_rates
        context = Context(config, self.base_T_imu, reading, mean, step, *recent)
        in_gap = step > config.imu.max_gap
        if step > self.regular_s and now is not None:
            now = _advanced(now, at_ns, navigation, config)
            navigation, now.still = now.state.navigation, None if in_gap else now.still
            if not in_gap and config.calibration.learn_noise and config.estimator != "paper":
                allow_for_lost_samples(now.state, reading, mean, step)
        while True:
            due = self.pending and self.pending[0].stamp_ns <= stamp_ns
            until_ns = self.pending[0].stamp_ns if due else stamp_ns
            if now is not None and (due or until_ns > at_ns):
                state, dt = now.state, (until_ns - at_ns) * 1e-9
                if in_gap:
                    navigation = drift(navigation, dt)
                else:
                    navigation = predict(
                        navigation, mean, state.gyro_bias, state.accel_bias, dt, state.gravity
                    )
                now = _advanced(now, until_ns, navigation, config, in_gap)
            if not due:
                return now
            now = self._apply(now, self.pending.pop(0), context)
            at_ns, navigation = until_ns, now.state.navigation if now else _NOWHERE

    def _apply(self, now: FilterState | None, frame: Event, context: Context) -> FilterState | None:
        self._applied.append(frame)
        if isinstance(frame, WheelReading):
            return process_wheels(now, frame, context, self.starts_on_wheels)
        if now is None and self.halted:
            result = FrameResult()
        else:
            now, result = process_frame(now, frame, context)
            self.halted |= result.diverged and self.config.estimator == "paper"
        if not frame.reported or result.diverged:
            self.outcomes.append(Outcome(frame, result, now, context.reading))
        frame.reported = True
        return now

    def _readings(self, seconds: float) -> list[Reading]:
        """Return those of the last so many seconds, the newest first."""
        since_ns, readings = self.stamp_of(-1) - round(1e9 * seconds), []
        for step in reversed(self.steps):
            if step[0] <= since_ns:
                break
            readings.append(step[1])
        return readings

    def _recent_jolt(self) -> float:
        forces = [reading[3:] for reading in self._readings(_JOLT_S)]
        return max(map(math.dist, forces, forces[1:]), default=0.0)

    def _recent_mean(self) -> Reading:
        recent = self._readings(_OFF_THE_GRID * AVERAGING_S)
        return tuple([sum(column) / len(recent) for column in zip(*recent, strict=True)])

    def _recent_rates(self, seconds: float) -> Array:
        return np.array([reading[:3] for reading in self._readings(_OFF_THE_GRID * seconds)])


def _advanced(
    now: FilterState, stamp_ns: int, reached: Navigation, config: Config, in_gap: bool = False
) -> FilterState:
    if now.still is not None:
        return held(now, stamp_ns, reached, config)
    return now.holding(propagate(now.state, stamp_ns, reached, config, in_gap))


def _order(event: Event) -> tuple[int, bool]:
    """At one stamp the wheels go first, whichever came first."""
    return event.stamp_ns, isinstance(event, Frame)


def _step(stamp_ns: int, reading: Reading, now: FilterState | None) -> Step:
    return stamp_ns, reading, now.state.navigation if now else _NOWHERE, now
