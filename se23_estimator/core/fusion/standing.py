"""A source's last residual, and its current run of rejected samples."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..types import NEVER


class Dissent(NamedTuple):
    """A rejected sample."""

    stamp_ns: int
    residual: Array
    """Whitened by the declared noise."""
    step: Array
    """The least δθ, δp and δv of the estimate that would explain it."""
    transform: Pose
    """That step's pose as a rigid motion of the map."""

    @property
    def turn(self) -> float:
        return math.hypot(*self.step[:3].tolist())

    @property
    def move(self) -> float:
        return math.hypot(*self.step[3:6].tolist())


class Contradiction(NamedTuple):
    """A run of rejected samples."""

    first: Dissent
    last: Dissent
    samples: int = 1
    is_sudden: bool = False
    """Whether the residual left the gate in one interval, from a sample that was fused."""
    is_white: bool = False
    """Whether the last two residuals are uncorrelated, as those of noise are."""
    is_jump: bool = False
    """Whether the step was there from the start, and did not grow from nothing as drift does."""
    gravity_vote: float = 0.0
    """Positive where the accelerometer fits the estimate's tilt better than the samples'."""
    is_denied: bool = False
    """Whether a second source of the disputed quantity has sided with the estimate."""
    is_refuted: bool = False
    """Whether independent evidence has ruled the source's side out."""


class Standing(NamedTuple):
    agreeing_ns: int = NEVER
    """When it was first fused."""
    residual: Array = np.empty(0)
    """What the last update left of it, whitened by the declared noise."""
    contradiction: Contradiction | None = None
    mean: Array = np.empty(0)
    """The running mean of its residuals, beside another source of the position."""
    separation: tuple[float, float] = (0.0, 0.0)
    """The metres and radians that would explain that mean, where it is significant."""

    @property
    def open_contradiction(self) -> Contradiction | None:
        """Return the contradiction, if either side may yet be right."""
        found = self.contradiction
        return None if found is None or found.is_refuted else found


class Overruled(NamedTuple):
    """The side that lost a contradiction, and that nothing has ruled out."""

    source: str
    """The model that won."""
    old_T_new: Pose
    """Takes the estimate to where that side has the vehicle."""
    until_ns: int

    def separation(self, position: rot.Vec3) -> tuple[float, float]:
        """Return the metres and radians between the two sides."""
        moved = self.old_T_new @ Pose(position=position)
        return math.dist(moved.position, position), math.hypot(*rot.log(moved.q_xyzw))
