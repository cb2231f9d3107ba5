"""What a model may know besides the state, its sample and its memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from ..calibration.observability import AVERAGING_S, Excitation
from ..config import Config
from ..ekf.prediction import Reading
from ..geometry.pose import Pose
from .remembered import Remembered
from .snapshot import ModelStatus, Snapshot


class ImuStatistics(NamedTuple):
    """What the IMU's recent samples show by themselves."""

    white_noise: tuple[float, float] = (0.0, 0.0)
    """The squared densities of the gyro and the accelerometer."""
    excitation: Excitation = Excitation()
    gyro_floor: float = 0.0
    """The gyro's where it was quietest, which holds no vibration."""
    is_frozen: bool = False


class Moment(NamedTuple):
    """The IMU around the instant at which a sample is fused."""

    stamp_ns: int
    reading: Reading
    step_s: float
    statistics: ImuStatistics
    readings: Callable[[float], list[Reading]]
    """Gives those of the last so many seconds, and at least one."""
    base_T_imu: Pose
    remembered: Remembered | None = None

    def mean(self, seconds: float = AVERAGING_S) -> Reading:
        recent = self.readings(seconds)
        return tuple([sum(column) / len(recent) for column in zip(*recent, strict=True)])


class Effect(Enum):
    """What a sample has brought about, where the rest of the estimator must act on it."""

    FAR = auto()
    """It was too far off to say anything of the noise."""
    INCONSISTENT = auto()
    """It contradicts itself, and so not the estimate."""
    PLACING = auto()
    """It placed landmarks."""
    FLIPPED = auto()
    """It moved the estimate to its rival pose."""
    HEADING_OPEN = auto()
    """It has left several headings possible."""
    UNTIED = auto()
    """It is in another map than the estimate, and has not shown how the two lie."""
    RELOCALISED = auto()
    INFLATED = auto()
    REFUTED = auto()
    """It refuted the assumption that it stood for."""
    DIVERGED = auto()

    __hash__ = object.__hash__  # Enum's own is written in Python, and sets ask for it often.


NEW_STATUS = ModelStatus()

_CARRIED_M = 0.3


@dataclass(slots=True, eq=False)
class Context:
    config: Config
    imu: Moment
    snapshot: Snapshot | None = None
    """As the sample found it."""
    status: ModelStatus = NEW_STATUS
    noise: float = 1.0
    """What the model's declared variances are to be multiplied by."""
    effects: set[Effect] = field(default_factory=set)
    counts: dict[str, int] = field(default_factory=dict)
    """What the model wants reported, by cause. Nothing in the estimate depends on it."""

    def mark(self, effect: Effect, holds: bool = True) -> None:
        if holds:
            self.effects.add(effect)

    def count(self, cause: str, count: int = 1) -> None:
        if count:
            self.counts[cause] = self.counts.get(cause, 0) + count

    def is_recent(self, stamp_ns: int) -> bool:
        return self.imu.stamp_ns - stamp_ns < self.config.features.timeout * 1e9

    @property
    def sees_landmarks(self) -> bool:
        """Tell whether landmarks are being fused. Poses are too vague to calibrate a speed."""
        return self.snapshot is not None and self.is_recent(self.snapshot.epochs.sighted_ns)

    @property
    def was_carried(self) -> bool:
        """Tell whether odometry and the IMU have disagreed since the map was last seen."""
        assert self.snapshot is not None
        since_ns = self.snapshot.epochs.mapped_ns
        terms = (each.protection_terms for each in self._others())
        return any(t.stamp_ns > since_ns and t.position_separation > _CARRIED_M for t in terms)

    def is_current(self, status: ModelStatus) -> bool:
        """Tell whether a source has been fused lately, for its own rate."""
        seconds = (self.imu.stamp_ns - status.last_fused_ns) * 1e-9
        return seconds < max(self.config.features.timeout, 2.5 * status.period_s)

    def agreeing(self) -> Iterator[ModelStatus]:
        """Yield the other witnesses that are current, and whose last sample was fused."""
        return (e for e in self._others() if e.last_fused_ns == e.last_ns and self.is_current(e))

    @property
    def is_corroborated(self) -> bool:
        """Tell whether another source bears out the estimate's horizontal motion."""
        return any(not each.provided <= {"height", "heading"} for each in self.agreeing())

    @property
    def other_sees_map(self) -> bool:
        """Tell whether another source is on the map, and has been fused since this one was."""
        assert self.snapshot is not None
        mapped_ns = self.snapshot.epochs.mapped_ns
        return mapped_ns > self.status.last_fused_ns and self.is_recent(mapped_ns)

    def other_provides(self, *quantities: str) -> bool:
        """Tell whether another source has given any of these lately, for its own rate."""
        providing = (each for each in self._others() if not each.provided.isdisjoint(quantities))
        return any(map(self.is_current, providing))

    def _others(self) -> Iterator[ModelStatus]:
        """Yield the other witnesses. An assumption is none."""
        assert self.snapshot is not None
        for status, _ in self.snapshot.sources.values():
            if status is not self.status and not status.is_assumption:
                yield status
