"""What the filter remembers of its wheels, of standing still, and of things that move."""

from typing import NamedTuple

from ..geometry.rotation import ZERO, Array, Vec3
from ..motion.prediction import Reading

NEVER = -(2**62)


class WheelWatch(NamedTuple):
    stamp_ns: int
    mean: Vec3 = ZERO
    """Forward, sideways and turning, over about a second."""
    is_exact: bool = False
    """Whether they lately read exactly zero, so that any other reading is motion."""
    resting_ns: int = NEVER
    """From when on they count as at rest, if they stay as they are."""
    miss: Vec3 = ZERO
    slipping_ns: int = NEVER
    slips: int = 0
    """How many readings were set aside as slip."""
    lift: float = 0.0
    """The highest vertical speed since the floor began to move, at `lifted_ns`; else 0."""
    lifted_ns: int = NEVER
    straight_s: float = 0.0
    straight_turn: float = 0.0
    """How much more than the wheels the gyro has turned, in so long a time of driving straight."""
    excess: tuple[float, ...] = ()
    """That as a rate, for each earlier straight second."""


class Standstill(NamedTuple):
    """What the IMU has lately added up while the pose was held."""

    turn: Vec3 = ZERO
    kick: Vec3 = ZERO


class Scene(NamedTuple):
    """One sensor's points as they were when the IMU fell quiet, by sorted id."""

    sensor: str
    stamp_ns: int
    ids: Array
    points: Array
    covariances: Array


class Quiet(NamedTuple):
    """The IMU's mean reading when it was last looked at, and the scene if it has stayed so."""

    stamp_ns: int = NEVER
    reading: Reading | None = None
    scene: Scene | None = None
    barred_ns: int = NEVER
    """No standstill begins before this."""


class Movers(NamedTuple):
    """When placed landmarks last moved, and a leaky count of frames that contradict the IMU."""

    stamp_ns: int = NEVER
    contradictions: int = 0
