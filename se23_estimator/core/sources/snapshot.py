"""Everything that the estimator knows at one instant."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from ..calibration.noise import ImuNoise, SourceNoise
from ..ekf.innovation import Innovation
from ..ekf.propagation import ProcessNoise
from ..ekf.state import State
from ..ppf.observer import Observer
from ..types import NEVER

_AVERAGED = 50
_SETTLING_NS = 500_000_000


class Doubt(NamedTuple):
    """What a source adds to the bound on the true error, in metres and radians."""

    stamp_ns: int = NEVER
    position_fault: float = 0.0
    attitude_fault: float = 0.0
    """How far one wrong landmark could have moved the estimate unnoticed."""
    position_apart: float = 0.0
    attitude_apart: float = 0.0
    """How far off the estimate is if the other side of a contradiction is right."""


class SourceStatus(NamedTuple):
    """The same for every source."""

    last_ns: int = NEVER
    last_fused_ns: int = NEVER
    period_s: float = 0.0
    nis: float = 0.0
    dof: float = 0.0
    """This and `nis` are running means over the samples that were fused."""
    fused: int = 0
    rejections: int = 0
    disputing_ns: int = NEVER
    """Since when all its samples were rejected."""
    learnt: SourceNoise = SourceNoise()
    doubt: Doubt = Doubt()

    def after(self, stamp_ns: int, fused: Innovation | None, learnt: SourceNoise) -> "SourceStatus":
        """Count a sample: one that was fused, or else one that was rejected."""
        _, fused_ns, _, nis, dof, count, rejections, disputing_ns, _, doubt = self
        if fused is None:
            rejections = rejections + 1
            disputing_ns = stamp_ns if disputing_ns == NEVER else disputing_ns
        else:
            fused_ns, count, disputing_ns = stamp_ns, count + 1, NEVER
            share = 1.0 / min(count, _AVERAGED)
            nis, dof = nis + share * (fused.nis - nis), dof + share * (len(fused.residual) - dof)
        period_s = self._period(stamp_ns)
        return SourceStatus(
            stamp_ns, fused_ns, period_s, nis, dof, count, rejections, disputing_ns, learnt, doubt
        )

    def _period(self, stamp_ns: int) -> float:
        """A blackout hardly counts."""
        interval, period = (stamp_ns - self.last_ns) * 1e-9, self.period_s
        if not period:
            return 0.0 if self.last_ns == NEVER else interval
        return period + 0.2 * (min(interval, 3.0 * period) - period)


class Epochs(NamedTuple):
    """When things last happened."""

    started_ns: int
    upset_ns: int = NEVER
    """When the pose was taken from a frame, or the covariance inflated."""
    corrected_ns: int = NEVER
    """When landmarks or poses were fused."""
    mapped_ns: int = NEVER
    """When poses or mapped landmarks were."""
    on_map: bool = True
    """False while the origin is merely where odometry began."""
    sighted_ns: int = NEVER
    """When landmarks were fused."""

    @property
    def saw_map(self) -> bool:
        return self.mapped_ns >= self.started_ns


class Snapshot(NamedTuple):
    """The history keeps these. `noise` is what the prediction goes on with."""

    state: State
    observer: Observer
    noise: ProcessNoise
    epochs: Epochs
    imu_noise: ImuNoise = ImuNoise()
    sources: Mapping[str, tuple[SourceStatus, Any]] = MappingProxyType({})
    """Each source's status and memory, by its name."""
    others: tuple[tuple[float, Any], ...] = ()
    """While the heading is unknown, other snapshots, each with twice its log-odds against."""

    @property
    def is_settled(self) -> bool:
        """Tell whether errors are small enough for the calibration's Jacobians, and for the law."""
        state = self.state
        return state.stamp_ns - self.epochs.upset_ns > _SETTLING_NS and not state.is_ambiguous
