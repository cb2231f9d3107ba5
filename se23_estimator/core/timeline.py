"""The recent past: samples and frames in stamp order, rewound when a frame comes late."""

from bisect import insort
from collections import deque
from collections.abc import Callable
from itertools import islice
from operator import attrgetter

from .belief import Belief
from .config import Config
from .covariance import MAX_INTERVAL_NS
from .observation import Observation
from .pose import Pose
from .predict import Nav, Reading, drift, predict
from .rotation import Vec3

Step = tuple[int, Reading, Nav, Belief | None]
"""A sample's stamp and reading, the prediction at that stamp, and the latest belief up to it."""

Corrector = Callable[[Belief | None, Observation, float], Belief | None]
"""Takes a belief at the frame's stamp, if there is one, and the length of the last step."""

_STAMP = attrgetter("stamp_ns")


class Timeline:
    def __init__(self, config: Config, corrector: Corrector, first: Step) -> None:
        self.config = config
        self.steps = deque([first])
        self.pending: list[Observation] = []
        """Frames that the IMU has not reached yet."""
        self._applied: deque[Observation] = deque()
        self._correct = corrector

    def add_sample(self, stamp_ns: int, reading: Reading) -> None:
        """Predict to the sample, with the mean of the two readings that bound the step."""
        at_ns, last, nav, belief = self.steps[-1]
        mean = (
            0.5 * (last[0] + reading[0]), 0.5 * (last[1] + reading[1]),
            0.5 * (last[2] + reading[2]), 0.5 * (last[3] + reading[3]),
            0.5 * (last[4] + reading[4]), 0.5 * (last[5] + reading[5]),
        )  # fmt: skip
        config, dt = self.config, (stamp_ns - at_ns) * 1e-9
        if dt > config.imu.max_gap or (self.pending and self.pending[0].stamp_ns <= stamp_ns):
            belief = self._eventful_step(stamp_ns, mean)
            nav = belief.nav if belief else ()
        elif belief is not None:
            nav = predict(nav, mean, belief.gyro_bias, belief.accel_bias, dt, config.gravity)
            if stamp_ns - belief.stamp_ns > MAX_INTERVAL_NS:
                belief = belief.advanced(stamp_ns, nav, config, False)
        self.steps.append((stamp_ns, reading, nav, belief))

    def _eventful_step(self, stamp_ns: int, mean: Reading) -> Belief | None:
        """Take a step that holds frames or is a gap, and return the belief at its end."""
        at_ns, _, nav, belief = self.steps[-1]
        config = self.config
        step = (stamp_ns - at_ns) * 1e-9
        in_gap = step > config.imu.max_gap
        if in_gap and belief is not None:
            belief = belief.advanced(at_ns, nav, config, False)
        while True:
            due = self.pending and self.pending[0].stamp_ns <= stamp_ns
            until_ns = self.pending[0].stamp_ns if due else stamp_ns
            if belief is not None and (due or until_ns > at_ns):
                dt = (until_ns - at_ns) * 1e-9
                if in_gap:
                    nav = drift(nav, dt)
                else:
                    nav = predict(
                        nav, mean, belief.gyro_bias, belief.accel_bias, dt, config.gravity
                    )
                belief = belief.advanced(until_ns, nav, config, in_gap)
            if not due:
                return belief
            self._applied.append(self.pending.pop(0))
            belief = self._correct(belief, self._applied[-1], step)
            at_ns, nav = until_ns, belief.nav if belief else ()

    def add_frame(self, observation: Observation) -> None:
        """Queue a frame later than the oldest step. If the IMU has passed it, rewind and replay."""
        redo = []
        while self.steps[-1][0] >= observation.stamp_ns:
            redo.append(self.steps.pop())
        while self._applied and self._applied[-1].stamp_ns > self.steps[-1][0]:
            self.pending.insert(0, self._applied.pop())
        insort(self.pending, observation, key=_STAMP)
        for stamp_ns, reading, _, _ in reversed(redo):
            self.add_sample(stamp_ns, reading)

    def forget_before(self, stamp_ns: int) -> None:
        steps = self.steps
        while len(steps) > 1 and steps[1][0] < stamp_ns:
            steps.popleft()
        while self._applied and self._applied[0].stamp_ns <= steps[0][0]:
            self._applied.popleft()

    def restart_from(self, belief: Belief | None) -> None:
        """Replace the newest belief, and forget the past that led elsewhere."""
        stamp_ns, reading, _, _ = self.steps[-1]
        self.steps = deque([(stamp_ns, reading, belief.nav if belief else (), belief)])
        self._applied.clear()

    def pose_near(self, stamp_ns: int) -> Pose | None:
        """Return the estimate around this stamp, roughly."""
        for at_ns, _, nav, belief in reversed(self.steps):
            if at_ns <= stamp_ns and belief is not None:
                x, y, z, w, px, py, pz = nav[:7]
                return Pose((x, y, z, w), (px, py, pz))
        return None

    def recent_force(self) -> Vec3:
        """Return the specific force, averaged over enough samples to quiet vibration."""
        recent = [step[1] for step in islice(reversed(self.steps), 20)]
        x, y, z = (sum(reading[axis] for reading in recent) / len(recent) for axis in (3, 4, 5))
        return x, y, z
