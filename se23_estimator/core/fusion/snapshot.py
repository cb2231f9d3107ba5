"""Everything that the estimator knows at one instant."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from ..calibration.noise import ImuNoise, SourceNoise
from ..ekf.innovation import Innovation
from ..ekf.propagation import ProcessNoise
from ..ekf.state import State
from ..geometry.rotation import ZERO, Vec3
from ..ppf.observer import Observer
from ..types import NEVER
from .standing import Contradiction, Overruled, Standing

Quantities = frozenset[str]
"""Some of `QUANTITIES`: what a model's measurements give."""

QUANTITIES = ("position", "height", "heading", "velocity", "motion")
"""The position is x and y on the map. Motion is the change of pose between two instants."""

NOTHING: Quantities = frozenset()

_AVERAGED_SAMPLES = 50
_SETTLING_NS = 500_000_000
_REMEMBERED_NS = 30_000_000_000
"""A source that falls silent in a contradiction keeps its side for so long."""


class ProtectionLevelTerms(NamedTuple):
    """What a model adds to the bound on the true error, in metres and radians."""

    stamp_ns: int = NEVER
    position_fault: float = 0.0
    attitude_fault: float = 0.0
    """How far an undetected fault, such as one wrong landmark, could have moved the estimate."""
    position_separation: float = 0.0
    attitude_separation: float = 0.0
    """How far off the estimate is if the other side of a contradiction is right."""
    shares: tuple[float, float] = (1.0, 1.0)
    """How much of the position's terms may be horizontal, and how much vertical."""


def shares_of(horizontal: float, vertical: float) -> tuple[float, float]:
    length = math.hypot(horizontal, vertical) + 1e-30
    return horizontal / length, vertical / length


class ModelStatus(NamedTuple):
    """A model's counts, learnt noise and terms of the bound."""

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
    provided: Quantities = NOTHING
    """By the last sample that was fused."""
    is_assumption: bool = False
    protection_terms: ProtectionLevelTerms = ProtectionLevelTerms()
    standing: Standing = Standing()
    before_knock: Vec3 | None = None
    """The deviation of its sensor's rotation, before that may first have been knocked."""

    def after_fusion(
        self, stamp_ns: int, fused: Innovation, learnt: SourceNoise, provided: Quantities
    ) -> "ModelStatus":
        share = 1.0 / min(self.fused + 1, _AVERAGED_SAMPLES)
        return ModelStatus(
            last_ns=stamp_ns,
            last_fused_ns=stamp_ns,
            period_s=self._period(stamp_ns),
            nis=self.nis + share * (fused.nis - self.nis),
            dof=self.dof + share * (len(fused.residual) - self.dof),
            fused=self.fused + 1,
            rejections=self.rejections,
            learnt=learnt,
            provided=provided,
            is_assumption=self.is_assumption,
            protection_terms=self.protection_terms,
            standing=self.standing,
            before_knock=self.before_knock,
        )

    def after_rejection(self, stamp_ns: int, learnt: SourceNoise) -> "ModelStatus":
        return self._replace(
            last_ns=stamp_ns,
            period_s=self._period(stamp_ns),
            rejections=self.rejections + 1,
            disputing_ns=stamp_ns if self.disputing_ns == NEVER else self.disputing_ns,
            learnt=learnt,
        )

    def _period(self, stamp_ns: int) -> float:
        """Return the mean interval between samples, in which a blackout hardly counts."""
        interval, period = (stamp_ns - self.last_ns) * 1e-9, self.period_s
        if not period:
            return 0.0 if self.last_ns == NEVER else interval
        return period + 0.2 * (min(interval, 3.0 * period) - period)


class ModelRecord(NamedTuple):
    """A model's status, and its own memory."""

    status: ModelStatus
    memory: Any


class Epochs(NamedTuple):
    """The stamps of the start and of the latest corrections, and whether there is a map."""

    started_ns: int
    upset_ns: int = NEVER
    """When the pose was taken from a sample, or the covariance inflated."""
    corrected_ns: int = NEVER
    """When a pose fit, or a measurement of the position, was fused."""
    mapped_ns: int = NEVER
    """When one of those tied the pose to the map."""
    on_map: bool = True
    """False while the origin is merely where odometry began."""
    sighted_ns: int = NEVER
    """When landmarks were fused."""
    ranged_ns: int = NEVER
    """When the position was measured by a model that gives the observer no pose fit."""
    is_resumed: bool = False
    """Whether the start was at the pose that was saved before a restart."""

    @property
    def saw_map(self) -> bool:
        return self.mapped_ns >= self.started_ns

    @property
    def has_only_positions(self) -> bool:
        """Tell whether the last correction was by a position, with no landmark shortly before."""
        return self.corrected_ns == self.ranged_ns > self.sighted_ns + _SETTLING_NS


class Turning(NamedTuple):
    """An angular velocity in the IMU's axes by another sensor, for when the IMU gives none."""

    stamp_ns: int = NEVER
    spin: Vec3 = ZERO


class Snapshot(NamedTuple):
    """The history keeps these. `noise` is what the prediction goes on with."""

    state: State
    observer: Observer
    noise: ProcessNoise
    epochs: Epochs
    imu_noise: ImuNoise = ImuNoise()
    sources: Mapping[str, ModelRecord] = MappingProxyType({})
    """By the model's name."""
    turning: Turning = Turning()
    overruled: Overruled | None = None
    others: tuple[tuple[float, Any], ...] = ()
    """While the heading is unknown, other snapshots, each with twice its log-odds against."""

    @property
    def is_settled(self) -> bool:
        """Tell whether errors are small enough for the calibration's Jacobians, and for the law."""
        state = self.state
        return state.stamp_ns - self.epochs.upset_ns > _SETTLING_NS and not state.is_ambiguous

    def open_contradictions(self) -> list[Contradiction]:
        """Return those in which either side may yet be right."""
        return [
            found
            for status, _ in self.sources.values()
            if status.disputing_ns != NEVER
            and (found := status.standing.open_contradiction) is not None
            and self.state.stamp_ns - status.last_ns < _REMEMBERED_NS
        ]

    @property
    def is_contested(self) -> bool:
        """Tell whether a source drifts from another, or contradicts the estimate undenied."""
        for status, _ in self.sources.values():
            standing = status.standing
            if (found := standing.open_contradiction) is None:
                is_open = standing.contradiction is None and any(standing.separation)
            else:
                is_open = not found.is_denied
            if is_open and self.state.stamp_ns - status.last_ns < _REMEMBERED_NS:
                return True
        return False

    def provided_ns(self, *quantities: str) -> int:
        """Return when any of these was last fused."""
        statuses = (record.status for record in self.sources.values())
        stamps = (
            each.last_fused_ns for each in statuses if not each.provided.isdisjoint(quantities)
        )
        return max(stamps, default=NEVER)
