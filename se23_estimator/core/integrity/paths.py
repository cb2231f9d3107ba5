"""Each source's path by its own samples alone, for checking the sources against each other."""

import math
from collections import deque
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..calibration.extrinsics import Nominal
from ..ekf.prediction import Reading
from ..fusion.history import History, Outcome
from ..geometry import rotation as rot
from ..geometry.pose import IDENTITY, Pose
from ..geometry.rotation import Array
from ..types import NEVER
from .keyframes import SPACING_NS, Fit, Keyframe, mean_reading

_MOST, _LONGEST_NS = 160, 3_000_000_000
_LONGEST_READ_NS, _RECENT_NS = 700_000_000, 2_000_000_000

_LEAST_JUMP, _JUMP_FACTOR = 0.12, 4.0
"""A jump exceeds so many metres plus radians, and so many times the path's mean departure."""


class Kind(Enum):
    ON_MAP = auto()
    ODOMETRY = auto()
    """Poses in a frame of their own."""
    TWIST = auto()
    """Velocities, added up along the gyro's heading on a level floor."""


class Witness(NamedTuple):
    """Whose path it is, and how a diagnosis speaks of that."""

    source: str
    """The channel's name."""
    model: str
    called: str
    kind: Kind = Kind.ON_MAP
    shows_heading: bool = True
    """If not, the path's attitudes are the estimate's."""
    is_camera: bool = False
    scale_parameter: str = ""
    scale: float = 1.0
    """That parameter's value. A twist's is its reading over the truth, and any other's inverse."""
    nominal: Nominal | None = None
    """Of a sensor whose extrinsics are calibrated."""
    is_geodetic: bool = False


class Waypoint(NamedTuple):
    stamp_ns: int
    pose: Pose
    """The IMU's, by the declared extrinsics."""
    estimate: Pose
    reading: Reading | None
    """The IMU's mean since the waypoint before, if that is known."""
    chain: int
    is_fused: bool


class Track(NamedTuple):
    """Waypoints as arrays. Positions and headings are those of one frame on the vehicle."""

    seconds: Array
    chains: Array
    places: Array
    """x + iy."""
    heights: Array
    headings: Array
    """Complex numbers of size 1."""
    is_upright: bool
    """Whether the frame's z axis is near the path's."""


class Path:
    def __init__(self, witness: Witness) -> None:
        self.witness, self.mount = witness, IDENTITY
        """The second is the sensor's pose on the IMU."""
        self.kept: deque[Waypoint] = deque(maxlen=_MOST)
        self.stddev = 0.0
        """The declared error of its positions, in metres, by which they may wander."""
        self._level = IDENTITY
        self.has_moved = self.has_reversed = False
        """For a twist: whether it ever was other than zero, and ever backward."""
        self._chain, self._last_ns, self._departure = 0, NEVER, _LEAST_JUMP

    @property
    def gives_fixes(self) -> bool:
        """Tell whether its waypoints are positions that its source has measured on a map."""
        return self.witness.kind is Kind.ON_MAP and not self.witness.is_camera

    def is_due(self, stamp_ns: int) -> bool:
        return abs(stamp_ns - self._last_ns) >= SPACING_NS

    def add(self, pose: Pose, mount: Pose, outcome: Outcome, history: History) -> None:
        """Note the sensor's pose, by the sample of this outcome."""
        if outcome.after is None:
            return
        stamp_ns, verdict, reading = outcome.event.stamp_ns, outcome.result.verdict, None
        if not 0 < (gap_ns := stamp_ns - self._last_ns) < _LONGEST_NS:
            self.restart()
        elif gap_ns < _LONGEST_READ_NS and not self.witness.is_camera:
            reading = mean_reading(history, self._last_ns, stamp_ns)
        estimate, is_fused = outcome.after.state.navigation.pose, bool(verdict and verdict.accepted)
        own = pose @ mount.inverse()
        pose = self._levelled(own, estimate)
        if self.witness.kind is not Kind.TWIST and self._has_jumped(stamp_ns, pose):
            self.restart()
            pose = self._levelled(own, estimate)
        self.kept.append(Waypoint(stamp_ns, pose, estimate, reading, self._chain, is_fused))
        self._last_ns, self.mount = stamp_ns, mount

    def was_fused_lately(self) -> bool:
        """Tell whether any of the last two seconds' waypoints was."""
        return any(each.is_fused for each in self.since(self._last_ns - _RECENT_NS))

    def misfit(self) -> float:
        """Return how far the last two seconds' waypoints are from the estimate, on average."""
        recent = self.since(self._last_ns - _RECENT_NS)
        apart = [rot.subtract(each.pose.position, each.estimate.position) for each in recent]
        return float(np.linalg.norm(np.mean(apart, axis=0)))

    def restart(self) -> None:
        """Begin a new chain: no motion leads from the last waypoint to the next."""
        self._chain += 1

    def since(self, stamp_ns: int) -> list[Waypoint]:
        return [each for each in self.kept if each.stamp_ns >= stamp_ns]

    def _levelled(self, pose: Pose, estimate: Pose) -> Pose:
        """Return an odometry's pose, turned so that each chain begins as the estimate does."""
        if self.witness.kind is not Kind.ODOMETRY:
            return pose
        if not self.kept or self.kept[-1].chain != self._chain:
            self._level = Pose(rot.multiply(estimate.q_xyzw, rot.conjugate(pose.q_xyzw)))
        return self._level @ pose

    def _has_jumped(self, stamp_ns: int, pose: Pose) -> bool:
        """Tell whether a pose departs from steady motion by far more than the path usually does."""
        if len(self.kept) < 2 or self.kept[-2].chain != self._chain:
            return False
        a, b = self.kept[-2], self.kept[-1]
        share = (stamp_ns - b.stamp_ns) / (b.stamp_ns - a.stamp_ns)
        move = rot.subtract(b.pose.position, a.pose.position)
        turn = rot.scaled(rot.turn_between(a.pose.q_xyzw, b.pose.q_xyzw), -share)
        departure = math.dist(pose.position, rot.add(b.pose.position, move, share))
        departure += math.hypot(*rot.add(rot.turn_between(b.pose.q_xyzw, pose.q_xyzw), turn))
        limit = _LEAST_JUMP + _JUMP_FACTOR * self._departure
        self._departure += 0.15 * (min(departure, limit) - self._departure)
        return departure > limit


def track_of(waypoints: list[Waypoint], origin_ns: int, mount: Pose, own: bool = True) -> Track:
    """Return the path of the frame at `mount`, by the source itself or by the estimate."""
    poses = [each.pose if own else each.estimate for each in waypoints]
    rows = np.array([(*each.q_xyzw, *each.position) for each in poses])
    x, y, z = rot.add(rows[:, 4:].T, rot.rotate(rows[:, :4].T, mount.position))
    i, j, k, w = rot.multiply(rows[:, :4].T, mount.q_xyzw)
    seconds, chains = np.array([((e.stamp_ns - origin_ns) * 1e-9, e.chain) for e in waypoints]).T
    return Track(
        seconds,
        chains,
        np.asarray(x + 1j * y),
        np.asarray(z),
        np.exp(2j * np.arctan2(k, w)),
        bool(np.median(i * i + j * j) < 0.1),
    )


def keyframes_of(waypoints: list[Waypoint]) -> list[Keyframe]:
    """Return them for a regression on the IMU's readings."""
    found, chain, last = [], 0, None
    for each in waypoints:
        chain += each.reading is None or each.chain != last
        found.append(
            Keyframe(each.stamp_ns, Fit(each.pose), each.reading or (0.0,) * 6, chain, True)
        )
        last = each.chain
    return found
