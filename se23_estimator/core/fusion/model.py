"""The shape of every measurement model, and the records that pass between it and `fuse`."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from ..calibration.extrinsics import time_offset_of
from ..calibration.sensor_view import SensorView
from ..ekf.gate import FALSE_ALARM
from ..ekf.measurement import Measurement
from ..ekf.state import State
from ..geometry.pose import Pose
from ..geometry.pose_fit import PoseFit
from ..geometry.rotation import Array, Vec3
from .context import Context
from .snapshot import NOTHING, ProtectionLevelTerms, Quantities, Turning

Sample = TypeVar("Sample")
Matched = TypeVar("Matched")
Memory = TypeVar("Memory")


PATIENCE_S = 1.0
"""A source that has contradicted the estimate for this long wins: the IMU may be at fault."""

LINEAR = 0.15
"""An error of so many radians, or this share of the distance, needs no new start."""

JUMP_SIGMAS = 30.0
"""An error of so many standard deviations is a jump, and says nothing of the noise."""

COMMON_MODE_SIGMAS = 3.3
"""Successive samples may share their whole error, which averaging does not remove. So the bound
allows for this many of its declared standard deviations.
"""


class Policy(NamedTuple):
    provides: Quantities = NOTHING
    calibrates: bool = False
    """Whether its rows are whitened and have a `SensorView`'s columns, to calibrate the rig by."""
    fits_pose: bool = False
    """Whether its observations have a `Sight`, from which the observer gets a pose fit."""
    sees_scene: bool = False
    """Whether its samples count as frames, though they give no pose fit."""
    on_map: bool = False
    """Whether it ties the position to the map frame."""
    least_noise: float = 1.0
    """The smallest share of its declared variance that may be learnt."""
    most_correlation: float = 0.8
    """The largest correlation of its errors from sample to sample that is allowed for."""
    shows_heading: bool = True
    """If not, its likelihood weighs the hypotheses of a Gaussian sum."""
    mismatches: bool = False
    """Whether one group of rows may be grossly wrong, as a point taken for its neighbour is."""
    is_assumption: bool = False
    """Whether it measures nothing, and so is no witness in a dispute."""
    is_arbitrated: bool = False
    """Whether `arbitration` settles its disputes. Its rows are then whitened."""
    patience_s: float = PATIENCE_S
    """For a source of rates: how long the IMU alone holds out against it."""
    is_geodetic: bool = False
    """Whether it measures in the datum's frame, and not in a map of its own."""


class Sight(NamedTuple):
    """What is needed to fit a pose to one observation alone."""

    centroid: Vec3
    """Of the landmarks, in the IMU's frame."""
    reach: float
    """The distance on whose scale the rows are nonlinear. Infinity means not to iterate."""
    fit: PoseFit | None = None
    """The IMU's pose, where that fit is the measurement."""
    shown: tuple[float, float] | None = None
    """The residual variance of its own fit over the declared one, and its degrees of freedom."""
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
    view: SensorView | None = None
    ids: Array | None = None
    """Of the groups, by which their residuals are followed from one sample to the next."""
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
    open_about: Vec3 | None = None
    """Where the sample gives no heading: the point about whose vertical the pose may be turned."""
    is_resumed: bool = False
    stddev: float = 0.0
    """The horizontal error of a position that gives no heading, in metres."""
    speed: float = 0.0
    """How much faster than `initial.velocity_stddev` the vehicle may be, in m/s."""


class Inflate(NamedTuple):
    """Resolve a contradiction by inflating the covariance of the pose and the velocity."""

    speed: float | None = None
    """How fast the position's error grows, where that is known."""
    is_jump: bool = False
    """Whether the pose is then to be reported as relocalised."""


class Jump(NamedTuple):
    """Move the estimate to where the sample puts it, as by a new offset and not by motion."""


class Knocked(NamedTuple):
    """Resolve a contradiction by reopening the sensor's extrinsic rotation, if that explains it."""


Remedy = Location | Inflate | Jump | Knocked | None


class Model(ABC, Generic[Sample, Matched, Memory]):
    """A model holds no estimate. Its `Memory` is immutable, and part of what a rewind restores."""

    name: str
    sensor = ""
    """Names the blocks of its extrinsics and time offset, if it has any."""
    policy = Policy()
    relocalises = False
    """Whether it is a localiser, which may rightly jump."""
    blank: Any = None
    """Its memory before the first sample."""

    def delay(self, state: State) -> float:
        """Return the seconds by which to move its samples' stamps, to fuse them when they hold."""
        return time_offset_of(state, self.sensor) if self.policy.calibrates else 0.0

    def provides(self, sample: Sample) -> Quantities:
        return self.policy.provides

    def locate(self, sample: Sample, memory: Memory, context: Context) -> Location | None:
        """Return a pose to start from, if the sample gives one."""
        return None

    @abstractmethod
    def augment(
        self, state: State, sample: Sample, memory: Memory, context: Context
    ) -> tuple[State, Matched]:
        """Add and remove blocks. Return the sample as matched to those."""

    def considered(self, state: State, context: Context) -> State:
        """Freeze what its update must not move, beyond what the motion leaves unobservable."""
        return state

    @abstractmethod
    def observe(self, state: State, matched: Matched, context: Context) -> Observation | None:
        """Linearise about this state. An iterated update asks again."""

    def dispute(
        self, state: State, matched: Matched, memory: Memory, verdict: Verdict, context: Context
    ) -> tuple[State, Memory, Remedy]:
        """Return the remedy, if any, for a rejected sample that is not arbitrated."""
        return state, memory, None

    def conclude(
        self,
        state: State,
        matched: Matched,
        memory: Memory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, Memory]:
        """Return the model's new memory. The verdict is None if nothing was observed."""
        return state, memory

    def protection_terms(self, memory: Memory, context: Context) -> ProtectionLevelTerms | None:
        """Return what the bound on the true error must allow for, beyond the covariance."""
        return None

    def turning(self, memory: Memory) -> Turning | None:
        """Return the angular velocity by this sensor, to go on with if the IMU fails."""
        return None


AnyModel = Model[Any, Any, Any]
"""A model of any sample and memory, as the core handles it."""

Part = tuple[AnyModel, Any]
"""A model, and its sample."""
