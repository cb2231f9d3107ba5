"""The recent past: IMU samples and other events in stamp order, rewound when one comes late."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..config import Config
from ..ekf.prediction import Navigation, Reading, predict
from ..ekf.propagation import MAX_INTERVAL_NS
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import IDENTITY, Pose
from ..types import NEVER
from .context import Effect, ImuStatistics, Moment
from .filter import Filter
from .model import Part
from .remembered import Remembered
from .result import Result
from .snapshot import Snapshot

_WINDOW_SHORTENING = 0.975
"""A window ends between two samples, so that jitter in their stamps does not change its count."""

ASSUMPTION_RANK, MOTION_RANK, FIX_RANK = range(3)
"""The order of events at one time."""

_LEAST_STEPS = 16
_NOWHERE, _NOT_DUE = ExtendedPose(), -NEVER


class Step(NamedTuple):
    """An IMU sample, and the prediction at its stamp."""

    stamp_ns: int
    reading: Reading
    predicted: Navigation
    snapshot: Snapshot | None
    """The latest. Steps share it, and so its covariance, from one event to the next."""
    imu: ImuStatistics


@dataclass(slots=True, eq=False)
class Event:
    """The samples of one message. Of events at one time, the lowest `rank` goes first."""

    stamp_ns: int
    parts: Sequence[Part]
    rank: int
    source: str = ""
    """The name of the channel that it came by."""
    sample: Any = None
    """What that channel's sensor wants back with the outcome."""
    value: Hashable = None
    """What it measured, by which a repeat is known. None for what may rightly be repeated."""
    stream: Hashable = ""
    """Tells apart the frames, or the sets of rows, that share its channel."""
    is_left_out: bool = False
    """Whether it is only to be reported, and not fused."""
    reported: bool = False

    def due_ns(self, snapshot: Snapshot | None) -> int:
        """Return its time by its sensor's clock, as the filter then estimates that."""
        if snapshot is None:
            return self.stamp_ns
        return self.stamp_ns + round(1e9 * self.parts[0][0].delay(snapshot.state))


class Outcome(NamedTuple):
    event: Event
    result: Result
    after: Snapshot | None
    reading: Reading


class History:
    def __init__(self, config: Config, engine: Filter) -> None:
        self.config, self.base_T_imu, self._engine = config, IDENTITY, engine
        self.remembered: Remembered | None = None
        """What was learnt before a restart, for the states that are yet to begin."""
        self.steps: deque[Step] = deque()
        self.pending: list[Event] = []
        """What the IMU has not reached yet."""
        self.outcomes: list[Outcome] = []
        """Of events applied for the first time. Whoever reads them empties the list."""
        self._applied: deque[tuple[int, Event]] = deque()
        self.clear()

    def clear(self) -> None:
        for queue in (self.steps, self.pending, self._applied, self.outcomes):
            queue.clear()
        self.newest_ns, self._due_ns = NEVER, _NOT_DUE
        self.regular_s = self.config.imu.max_gap
        """A longer step than this has lost samples."""
        self.halted = False
        """Whether `paper` has diverged, after which no frame starts it again."""

    @property
    def latest(self) -> Snapshot | None:
        return self.steps[-1].snapshot if self.steps else None

    def stamp_of(self, index: int) -> int:
        return self.steps[index].stamp_ns

    def start(
        self, stamp_ns: int, reading: Reading, first: Snapshot | None, imu: ImuStatistics
    ) -> None:
        """Go on from this snapshot, and forget the past that led elsewhere."""
        self.steps.clear()
        self._applied.clear()
        navigation = first.state.navigation if first else _NOWHERE
        self.steps.append(Step(stamp_ns, reading, navigation, first, imu))
        self.newest_ns, self.halted = stamp_ns, False
        self._schedule(first)

    def amend(self, change: Callable[[Snapshot], Snapshot]) -> None:
        """Change the latest snapshot, beyond the reach of any rewind."""
        stamp_ns, reading, navigation, latest, imu = self.steps[-1]
        assert latest is not None
        latest = self._engine.advance(latest, stamp_ns, navigation, imu, self.config)
        self.start(stamp_ns, reading, change(latest), imu)

    def add_sample(self, stamp_ns: int, reading: Reading, imu: ImuStatistics) -> None:
        """Predict to the sample, with the mean reading over the step.

        The force's is that of the step's two ends. The rate's is that of a parabola through the
        last three samples (Adams-Moulton). A straight line would take 3% off a 5 Hz tremor that is
        sampled at 50 Hz, and the filter would explain that by centimetres in the extrinsics.
        """
        steps = self.steps
        at_ns, (a, b, c, x, y, z), navigation, latest, _ = steps[-1]
        dt, self.newest_ns = (stamp_ns - at_ns) * 1e-9, stamp_ns
        p, q, r, u, v, w = reading
        curves = self._engine.curves_rate and len(steps) > 1
        if curves and (stamp_ns - steps[-2].stamp_ns) * 1e-9 < self.regular_s:
            i, j, k, _, _, _ = steps[-2].reading
            a, b, c = a - (i + p - a - a) / 6, b - (j + q - b - b) / 6, c - (k + r - c - c) / 6
        mean = (
            0.5 * (a + p), 0.5 * (b + q), 0.5 * (c + r), 0.5 * (x + u), 0.5 * (y + v), 0.5 * (z + w)
        )  # fmt: skip
        if self._due_ns <= stamp_ns or dt > self.regular_s or imu.is_frozen:
            self._eventful_step(stamp_ns, reading, mean, imu)
            return
        if latest is not None:
            state = latest.state
            navigation = predict(
                navigation, mean, state.gyro_bias, state.accel_bias, dt, state.gravity
            )
            if stamp_ns - state.stamp_ns > MAX_INTERVAL_NS:
                latest = self._engine.advance(latest, stamp_ns, navigation, imu, self.config)
                navigation = latest.state.navigation
        steps.append(Step(stamp_ns, reading, navigation, latest, imu))

    def add(self, *events: Event) -> None:
        """Queue events. If the IMU is past them, rewind and replay."""
        steps, redo, slack_ns = self.steps, [], self._engine.slack_ns
        for event in events:
            held, due_ns = None, event.stamp_ns
            while len(steps) > 1:
                if steps[-2].snapshot is not held:
                    held = steps[-2].snapshot
                    due_ns = event.due_ns(held)
                if due_ns - slack_ns > steps[-1].stamp_ns:
                    break
                redo.append(steps.pop())
        self.pending += events
        self._replay(redo)

    def rewrite(
        self,
        since_ns: int,
        is_withdrawn: Callable[[Event], bool] = lambda _: False,
        instead: Sequence[Event] = (),
        imu: ImuStatistics | None = None,
    ) -> None:
        """Replay from a stamp on, with other events or other statistics of the IMU."""
        redo = self._rewind(since_ns, is_withdrawn)
        self.pending += instead
        self._replay([step._replace(imu=imu or step.imu) for step in redo])

    def retake(
        self, change: Callable[[Snapshot], Snapshot], is_withdrawn: Callable[[Event], bool]
    ) -> None:
        """Change the oldest snapshot, and replay from there without some events."""
        oldest_ns = next(step.stamp_ns for step in self.steps if step.snapshot is not None)
        redo = self._rewind(oldest_ns, is_withdrawn)
        self.amend(change)
        self._replay(redo)

    def withdraw(self, is_withdrawn: Callable[[Event], bool]) -> None:
        """Drop events that the IMU has not reached."""
        self.rewrite(self.newest_ns, is_withdrawn)

    def forget_before(self, stamp_ns: int) -> None:
        for _ in range(
            min(bisect_left(self.steps, (stamp_ns,)) - 1, len(self.steps) - _LEAST_STEPS)
        ):
            self.steps.popleft()
        oldest_ns = self.stamp_of(0)
        while self._applied and self._applied[0][0] <= oldest_ns:
            self._applied.popleft()

    def pose_near(self, stamp_ns: int) -> Pose | None:
        """Return the IMU's pose at the last sample up to this stamp."""
        for at_ns, _, (q_xyzw, position, _), latest, _ in reversed(self.steps):
            if at_ns <= stamp_ns and latest is not None:
                return Pose(q_xyzw, position)
        return None

    def _rewind(self, since_ns: int, is_withdrawn: Callable[[Event], bool]) -> list[Step]:
        """Go back to a stamp, drop some events, and return the later steps, the newest first."""
        redo = []
        while len(self.steps) > 1 and self.stamp_of(-1) > since_ns:
            redo.append(self.steps.pop())
        self._take_back()
        self.pending[:] = [each for each in self.pending if not is_withdrawn(each)]
        return redo

    def _take_back(self) -> None:
        while self._applied and self._applied[-1][0] > self.steps[-1].stamp_ns:
            self.pending.insert(0, self._applied.pop()[1])

    def _replay(self, redo: Sequence[Step]) -> None:
        if redo:
            self._take_back()
        self._schedule(self.steps[-1].snapshot)
        for stamp_ns, reading, _, _, imu in reversed(redo):
            self.add_sample(stamp_ns, reading, imu)

    def _schedule(self, snapshot: Snapshot | None) -> None:
        """Put the next event first, and note the earliest stamp of a step that holds it."""
        pending = self.pending
        if len(pending) > 1:
            pending.sort(key=lambda each: (each.due_ns(snapshot), each.rank))
        self._due_ns = pending[0].due_ns(snapshot) - self._engine.slack_ns if pending else _NOT_DUE

    def _eventful_step(
        self, stamp_ns: int, reading: Reading, mean: Reading, imu: ImuStatistics
    ) -> None:
        """Take a step that holds events, is a gap, or has no reading to trust."""
        at_ns, last, navigation, now, _ = self.steps[-1]
        ends_ns = at_ns + stamp_ns
        config, engine, step_s = self.config, self._engine, (stamp_ns - at_ns) * 1e-9
        blind = imu.is_frozen or step_s > config.imu.max_gap
        gap_s = step_s if blind or step_s > self.regular_s else 0.0
        if gap_s and now is not None:
            now = engine.advance(now, at_ns, navigation, imu, config)
            navigation = now.state.navigation
        while True:
            is_due, until_ns = self._due_ns <= stamp_ns, stamp_ns
            if is_due and (due_ns := self._due_ns + engine.slack_ns) < stamp_ns - engine.slack_ns:
                until_ns = max(due_ns, at_ns)
            if now is not None and blind:
                now = engine.coast(now, until_ns, config)
                navigation = now.state.navigation
            elif now is not None:
                if until_ns > at_ns:
                    state, dt, part = now.state, (until_ns - at_ns) * 1e-9, mean
                    if engine.curves_rate and at_ns + until_ns != ends_ns:
                        off_centre = 0.5e-9 * (at_ns + until_ns - ends_ns) / step_s
                        part = rot.add(mean, rot.subtract(reading, last), off_centre) + mean[3:]
                    navigation = predict(
                        navigation, part, state.gyro_bias, state.accel_bias, dt, state.gravity
                    )
                if is_due or gap_s:
                    now = engine.advance(now, until_ns, navigation, imu, config, gap_s)
                    navigation = now.state.navigation
            if not is_due:
                break
            at_ns, there = until_ns, reading if until_ns == stamp_ns else mean
            moment = Moment(
                at_ns, there, step_s, imu, self._readings, self.base_T_imu, self.remembered
            )
            now = self._apply(now, stamp_ns, moment)
            navigation = now.state.navigation if now else _NOWHERE
        self.steps.append(Step(stamp_ns, reading, navigation, now, imu))

    def _apply(self, now: Snapshot | None, step_ns: int, moment: Moment) -> Snapshot | None:
        """Apply the next event. If that raises, the event is at fault, unless the state is."""
        event, result = self.pending.pop(0), Result()
        self._applied.append((step_ns, event))
        if not event.is_left_out and (now is not None or not self.halted):
            try:
                now, result = self._engine.apply(now, event.parts, moment, self.config)
            except Exception as error:
                if now is not None and not now.state.is_sound():
                    raise
                result = Result(failure=error)
        diverged = Effect.DIVERGED in result.effects
        if diverged or not event.reported:
            self.outcomes.append(Outcome(event, result, now, moment.reading))
        event.reported, self.halted = True, self.halted or diverged
        self._schedule(now)
        return now

    def _readings(self, seconds: float) -> list[Reading]:
        since_ns, readings = self.steps[-1].stamp_ns - round(1e9 * _WINDOW_SHORTENING * seconds), []
        for step in reversed(self.steps):
            if step.stamp_ns < since_ns:
                break
            readings.append(step.reading)
        return readings
