"""What a source may know besides the state, its sample and its memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..calibration.observability import AVERAGING_S, Excitation
from ..config import Config
from ..ekf.prediction import Reading
from ..geometry.pose import Pose
from .snapshot import Snapshot, SourceStatus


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

    def mean(self, seconds: float = AVERAGING_S) -> Reading:
        recent = self.readings(seconds)
        return tuple([sum(column) / len(recent) for column in zip(*recent, strict=True)])


FLOOR_SOURCE = "floor"
"""It is an assumption, and so no witness in a dispute."""

_UNKNOWN, _FAR = SourceStatus(), 0.3


@dataclass(slots=True, eq=False)
class Context:
    config: Config
    imu: Moment
    snapshot: Snapshot | None = None
    """As the sample found it."""
    status: SourceStatus = _UNKNOWN
    noise: float = 1.0
    """What the source's declared variances are to be multiplied by."""
    notes: dict[str, int] = field(default_factory=dict)
    """Counts of what the source wants reported, by cause."""

    def note(self, cause: str, count: int = 1) -> None:
        if count:
            self.notes[cause] = self.notes.get(cause, 0) + count

    def is_recent(self, stamp_ns: int) -> bool:
        return self.imu.stamp_ns - stamp_ns < self.config.features.timeout * 1e9

    @property
    def sees_landmarks(self) -> bool:
        """Poses do not count. With vague ones, the wheels would bend the calibration."""
        return self.snapshot is not None and self.is_recent(self.snapshot.epochs.sighted_ns)

    @property
    def was_carried(self) -> bool:
        """Tell whether wheels and IMU have contradicted each other since the map was last seen."""
        assert self.snapshot is not None
        since_ns, doubts = self.snapshot.epochs.mapped_ns, (each.doubt for each in self._others())
        return any(each.stamp_ns > since_ns and each.position_apart > _FAR for each in doubts)

    @property
    def is_corroborated(self) -> bool:
        """Tell whether another source bears the estimate out."""
        return any(
            each.last_fused_ns == each.last_ns and self.is_recent(each.last_ns)
            for each in self._others()
        )

    @property
    def other_sees_map(self) -> bool:
        """Tell whether that source is on the map, and has been fused since this one was."""
        assert self.snapshot is not None
        mapped_ns = self.snapshot.epochs.mapped_ns
        return mapped_ns > self.status.last_fused_ns and self.is_recent(mapped_ns)

    def _others(self) -> Iterator[SourceStatus]:
        assert self.snapshot is not None
        for name, (status, _) in self.snapshot.sources.items():
            if status is not self.status and name != FLOOR_SOURCE:
                yield status
