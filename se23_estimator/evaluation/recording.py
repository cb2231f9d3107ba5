"""What an estimator said as a flight went through it."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..core.config import Config
from ..core.fusion.history import Outcome, Step
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.integrity.bound import alert_limits
from ..core.report.output import COLUMNS
from ..core.types import Calibration
from ..datasets.trajectory import Trajectory
from ..estimator import Estimator
from .errors import SETTLING_S, Comparison
from .source_log import SourceLog

_BATCH = 512


@dataclass(frozen=True, eq=False)
class Recording:
    """`table` has a row of `COLUMNS` for each sample; `errors` and `bounds` one for each fit."""

    stamps_ns: Array
    table: Array
    frame_stamps_ns: Array
    errors: Array
    bounds: Array
    local: Trajectory | None = None
    """The base in the odometry frame, with `publish_odom_tf`."""
    trusted: Array = field(default_factory=lambda: np.empty(0, dtype=bool))
    """For each sample, as the topic `trusted` stood."""

    def columns(self, first: str, count: int = 3) -> Array:
        start = COLUMNS.index(first)
        return self.table[:, start : start + count]

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(
            self.stamps_ns, self.columns("px"), self.columns("qx", 4), self.columns("vx")
        )


class Recorder:
    """Keeps the estimate as it stood at each sample, so that no later frame improves it."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._steps: list[Step] = []
        self._unplaced: list[bool] = []
        self._may_trust = bytearray()
        self._was_shown = False
        """Until then, steps are kept only for a run in which nothing ever places the robot."""
        self._local: list[tuple[int, Pose]] = []
        self._stamps: list[Array] = [np.empty(0, dtype=np.int64)]
        self._tables: list[Array] = [np.empty((0, len(COLUMNS)))]
        self._frame_stamps: list[int] = []
        self._fits: list[tuple[float, ...]] = []
        self._samples = 0
        self.states: Counter[str] = Counter()
        self.fusing = 0
        """Of the counts in `states`, those at which landmarks were being fused, however few."""
        self.latencies: list[float] = []
        self.inliers: list[int] = []
        self.saw_map = False
        self.sources = SourceLog(estimator)
        self.calibrations: list[tuple[int, Calibration]] = []
        estimator.monitor.on_calibration = lambda *entry: self.calibrations.append(entry)
        estimator.on_step, estimator.monitor.on_frame = self._add_step, self._add_outcome

    def _add_step(self, step: Step) -> None:
        self._samples += 1
        if self._samples % 10 == 1:
            self.states[self._estimator.monitor.state()] += 1
            self.fusing += self._estimator.monitor.is_corrected()
            self.sources.note_warnings(step.stamp_ns)
        latest, local, placement = step.snapshot, self._estimator.local, self._estimator.placement
        if local is not None and local.stamp_ns == step.stamp_ns:
            self._local.append((local.stamp_ns, local.pose))
        if latest is None:
            return
        is_shown = latest.epochs.on_map or placement.is_shown(latest)
        if is_shown and not self._was_shown:
            self._was_shown, self._steps, self._unplaced = True, [], []
            del self._stamps[1:], self._tables[1:], self._may_trust[:]
        if is_shown or not self._was_shown:
            self._steps.append(step)
            is_unplaced = not latest.epochs.on_map and placement.is_unplaced(latest)
            self._unplaced.append(is_unplaced or not is_shown)
            self._may_trust.append(self._estimator.may_trust())
            if len(self._steps) >= _BATCH:
                self._flush()

    def _add_outcome(self, outcome: Outcome) -> None:
        result = outcome.result
        self.latencies.append(self._estimator.features.latency_s)
        self.inliers.append(result.counts.get("inliers", 0))
        if result.errors is not None and result.bounds is not None:
            self._frame_stamps.append(outcome.event.stamp_ns)
            self._fits.append(result.errors + result.bounds)

    def _flush(self) -> None:
        if self._steps:
            latest = self._steps[-1].snapshot
            self.saw_map |= latest is not None and latest.epochs.saw_map
            self._stamps.append(np.array([step.stamp_ns for step in self._steps], dtype=np.int64))
            self._tables.append(self._estimator.table(self._steps, self._unplaced))
            self._steps, self._unplaced = [], []

    def finish(self) -> Recording:
        self._estimator.monitor.take_stock()
        self.sources.note_warnings(self._estimator.history.newest_ns)
        self._flush()
        fits, table = np.array(self._fits).reshape(-1, 8), np.concatenate(self._tables)
        return Recording(
            np.concatenate(self._stamps),
            table,
            np.array(self._frame_stamps, dtype=np.int64),
            fits[:, :4],
            fits[:, 4:],
            self._local_path(),
            under_limits(table, self._estimator.config) & np.array(self._may_trust, bool),
        )

    def _local_path(self) -> Trajectory | None:
        if not self._local:
            return None
        stamps_ns, poses = zip(*self._local, strict=True)
        positions, q_xyzw = [each.position for each in poses], [each.q_xyzw for each in poses]
        return Trajectory(np.array(stamps_ns), np.array(positions), np.array(q_xyzw))


def under_limits(table: Array, config: Config) -> Array:
    """Tell for each row of `COLUMNS` whether its bounds are under the alert limits."""
    columns = [COLUMNS.index(name) for name in ("bound_p", "bound_h", "bound_v")]
    return np.asarray((table[:, columns] < alert_limits(config)).all(axis=1))


def consistency(recording: Recording, comparison: Comparison, after_s: float = SETTLING_S) -> Array:
    """Return the mean squared error over variance of attitude, position and velocity, or NaN."""
    late, ratios = comparison.seconds >= after_s, []
    for name, column in (("attitude", "sd_rx"), ("position", "sd_px"), ("velocity", "sd_vx")):
        errors, stddevs = getattr(comparison, name), recording.columns(column)[comparison.covered]
        known = errors is not None and late.any() and stddevs[late].all()
        ratios.append(np.mean((errors[late] / stddevs[late]) ** 2) if known else np.nan)
    return np.array(ratios)


def integrity(recording: Recording, comparison: Comparison) -> tuple[float, float]:
    """Return the share of samples outside either bound, and the median of bound over error.

    The second is the position's.
    """
    bounds, errors = _bounds_and_errors(recording, comparison)
    ratio = np.median(bounds[:, 0] / errors[:, 0])
    return float((errors > bounds).any(axis=1).mean()), float(ratio)


def misleading(recording: Recording, comparison: Comparison) -> float:
    """Return the share of samples that are trusted, and outside either bound."""
    bounds, errors = _bounds_and_errors(recording, comparison)
    return float(((errors > bounds).any(axis=1) & recording.trusted[comparison.covered]).mean())


def _bounds_and_errors(recording: Recording, comparison: Comparison) -> tuple[Array, Array]:
    errors = np.linalg.norm([comparison.position, comparison.attitude], axis=2).T + 1e-12
    return recording.columns("bound_p", 2)[comparison.covered], errors
