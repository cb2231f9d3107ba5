"""The shape of every source of measurements, and the records that pass between it and `fuse`."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from ..calibration.sensor_view import SensorView
from ..ekf.gate import FALSE_ALARM
from ..ekf.measurement import Measurement
from ..ekf.state import State
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Vec3
from ..landmarks.pose_fit import PoseFit
from .context import Context
from .snapshot import Doubt

Sample = TypeVar("Sample")
Matched = TypeVar("Matched")
Memory = TypeVar("Memory")


class Policy(NamedTuple):
    sees_landmarks: bool = False
    """Landmarks or poses: its rows are whitened, and have a column for their time."""
    on_map: bool = False
    """They tie the pose to the map frame."""
    least_noise: float = 1.0
    """The smallest share of its declared variance that may be learnt."""
    most_correlation: float = 0.8
    """The largest correlation of its errors from frame to frame that is allowed for."""
    shows_heading: bool = True
    mismatches: bool = False
    """Whether a landmark may be taken for its neighbour, as a point may and a decoded tag not."""


class Sight(NamedTuple):
    """What a frame's observation knows of the landmarks as a whole."""

    centroid: Vec3
    """In the IMU's frame."""
    reach: float
    """The distance on whose scale the rows are nonlinear. Infinity means not to iterate."""
    view: SensorView
    ids: Array | None
    """Of the landmarks, where each has its own rows."""
    fit: PoseFit | None = None
    """The IMU's pose, where that fit is the measurement."""
    shown: tuple[float, float] = (0.0, 0.0)
    """That fit's residual variance over the declared one, and its degrees of freedom."""
    held: Array | None = None
    """The information that completes the fit, for the axes of a pose that are not measured."""


class Observation(NamedTuple):
    measurement: Measurement
    group: int
    """So many rows pass the gate, or fail it, together."""
    quorum: float = 1.0
    """The share of the groups that must pass for any to be used."""
    abstaining: Array | None = None
    """Groups that have contradicted the estimate before, whose passing is no vote for it."""
    false_alarm: float = FALSE_ALARM
    sight: Sight | None = None
    passive: bool = False
    """Whether it is only to be gated, group by group, and to correct nothing."""


class Verdict(NamedTuple):
    """What the gate made of an observation."""

    accepted: bool
    inliers: Array
    """Which groups passed."""
    blames_pose: bool = False
    """If rejected: whether the landmarks agree with each other better than with the pose."""


class Location(NamedTuple):
    """The IMU's pose by one sample alone."""

    pose: Pose
    on_map: bool = True
    rival: Array | None = None


class Inflate(NamedTuple):
    """Let the pose and the velocity take the blame for a contradiction."""

    speed: float | None = None
    """How fast the position's error grows, where that is known."""
    is_jump: bool = False
    """Whether the pose is then to be reported as relocalised."""


Remedy = Location | Inflate | None


class Source(ABC, Generic[Sample, Matched, Memory]):
    """A source holds no estimate. Its `Memory` is immutable, and part of what a rewind restores."""

    name: str
    sensor = ""
    policy = Policy()
    blank: Any = None
    """Its memory before the first sample."""

    def delay(self, state: State) -> float:
        """Return the seconds by which to move its samples' stamps, to fuse them when they hold."""
        return 0.0

    def locate(self, sample: Sample, memory: Memory, context: Context) -> Location | None:
        """Return a pose to start from, if the sample gives one."""
        return None

    @abstractmethod
    def augment(
        self, state: State, sample: Sample, memory: Memory, context: Context
    ) -> tuple[State, Matched]:
        """Add and remove blocks. Return the sample as matched to those."""

    @abstractmethod
    def observe(self, state: State, matched: Matched, context: Context) -> Observation | None:
        """Linearise about this state. An iterated update asks again."""

    def dispute(
        self, state: State, matched: Matched, memory: Memory, verdict: Verdict, context: Context
    ) -> tuple[State, Memory, Remedy]:
        """After a rejection, decide whether it is the filter that is wrong."""
        return state, memory, None

    def conclude(
        self,
        state: State,
        matched: Matched,
        memory: Memory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, Memory]:
        """Keep the books after the update. The verdict is None if nothing was observed."""
        return state, memory

    def doubt(self, memory: Memory, context: Context) -> Doubt | None:
        """Return what the bound on the true error must allow for, beyond the covariance."""
        return None
