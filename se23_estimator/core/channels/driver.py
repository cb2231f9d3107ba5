"""The full form of a sensor, which has a measurement model of its own."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from ..config import Config
from ..fusion.history import Event, Outcome
from ..fusion.snapshot import Snapshot
from ..geometry.rotation import Array, Quat, Vec3
from ..integrity.finding import Finding
from ..types import Calibration, Status
from .calibration import Learnt
from .proposal import Proposal, Recorded, RecordedRig
from .sensor import Sensor

if TYPE_CHECKING:
    from .channel import Channel

_MISSED_FIXES = 2.5


class Causes(NamedTuple):
    """The keys of a source's warnings."""

    invalid: str = "invalid_sample"
    no_transform: str = "no_source_transform"
    too_late: str = "source_untimely"
    too_early: str = "source_untimely"
    silent: str = "source_silent"
    lost: str = "source_lost"
    unused: str = "source_unused"


class Driver(Sensor):
    """Turns a channel's messages into events, and says what it has learnt.

    The channel runs a plain `Sensor` through a driver too. This form is internal.
    """

    samples = "samples"
    """What a warning calls them."""
    causes = Causes()
    consequences: ClassVar[Collection[str]] = ()
    """Its warnings that a diagnosis silences, as a gross mistake would bring them about."""
    is_quiet_at_rest = False
    """Whether its publisher may speak only as the robot moves, and latch its last message."""
    rolls = False
    """Whether it moves along a floor, and so can stand for the base in a bag with no TF."""
    defines_map = False
    """Whether its map is the map frame by definition, so that no transform can move it."""
    serves_paper = False
    latency_s = 0.0
    """By how much its samples trail the IMU's, where that is not to count as silence."""
    usual_delay_s = 0.0
    """By how much its stamps are often late, where that is beyond `calibration`'s prior."""
    reads_subtopics = False
    """Whether it takes every topic under its own."""
    is_geodetic = False
    """Whether it measures in the datum's frame."""

    def __init__(self, channel: "Channel") -> None:
        self.channel, self.host = channel, channel.host

    def default_settings(self, config: Config) -> Any:
        """Return a dataclass of its own parameters, which the source's entry then changes."""
        return None

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal | None:
        """Propose a source entry for a recorded topic, if its data fit this type of sensor."""
        return None

    def take(self, message: Any) -> Sequence[Event]:
        """Check a message, and return what is to be fused for it. It may raise `Dropped`."""
        return ()

    def take_early(self, first_ns: int) -> Sequence[Any]:
        """Return the messages that it has kept from before the IMU's first sample."""
        return ()

    def digest(self, outcome: Outcome) -> None:
        """Note what became of one of its events."""

    def keep_house(self) -> Sequence[Event]:
        """Return the events that fall due without a message. It is called ten times a second."""
        return ()

    def take_stock(self) -> None:
        """Update slow statistics. It is called once a second, before the checks of the set-up."""

    def longest_wait_s(self, now: Snapshot) -> float:
        """Return how long the wait for its next fix may be, beyond the usual timeout."""
        record = now.sources.get(self.channel.name)
        is_fix = record is not None and "position" in record.status.provided
        return _MISSED_FIXES * record.status.period_s if record and is_fix else 0.0

    def clear(self) -> None:
        """Forget the samples so far, as the filter starts anew."""

    def will_place(self) -> bool:
        """Tell whether it is expected to give the position on the map."""
        return self.channel.is_present and "position" in (self.provides or ())

    def is_awaited(self) -> bool:
        """Tell whether dead reckoning is to wait for it, rather than start at the origin."""
        return False

    def rolling_frame(self, message: Any) -> str:
        """Return the frame of a message, for a sensor that `rolls`."""
        raise NotImplementedError

    def imu_attitude(self, forces: Array, messages: Iterable[Any]) -> Quat | None:
        """Return the IMU's attitude in that frame, from rows of a time and the specific force."""
        return None

    def beacons(self) -> Mapping[int, Vec3]:
        """Return the fixed points that it measures to, by id, for the report and for RViz."""
        return {}

    def status(self, status: Status) -> Status:
        """Return the status with its own fields filled in."""
        return status

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        """Return the calibration with its own part added."""
        return found

    def findings(self, found: Calibration) -> Mapping[str, tuple[str, str]]:
        """Return, by cause, what of its own differs from the declared, and what to do."""
        return {}

    def sensor_checks(self, config: Config) -> Iterator[Finding]:
        """Yield its checks of the set-up that need no IMU."""
        return iter(())

    def estimate_checks(self, gravity_is_wrong: bool) -> Iterator[Finding]:
        """Yield those that rest on the estimate, and so come last."""
        return iter(())

    def forget_diagnosis(self) -> None:
        """Drop the evidence of those checks."""
