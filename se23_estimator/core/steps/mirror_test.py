"""Choosing between the two poses of a flat target, by a sequential test.

A filter that knows its attitude takes the nearer. One that has just started weighs them over
several frames, and meanwhile reports a covariance that covers both.
"""

import math
from typing import NamedTuple

import numpy as np

from ..fitting.mirror import DECISIVE
from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..geometry.rotation import Array, Floats

_GRAVITY_STDDEV = 0.3
"""How far, in radians, a moving accelerometer points away from the vertical."""


class MirrorHypothesis(NamedTuple):
    """A second pose that fits as well: its offset (attitude, position), and the odds against it."""

    offset: Array
    evidence: float


class Vertical(NamedTuple):
    """Roughly one direction: the recent specific force on the IMU, and up in the map."""

    force: Floats
    up: Floats


def likelier(fit: PoseFit, mirror: PoseFit, vertical: Vertical) -> PoseFit:
    return fit if _cost(fit, vertical) <= _cost(mirror, vertical) else mirror


def nearer_first(fit: PoseFit, mirror: PoseFit, q_xyzw: Floats) -> tuple[PoseFit, PoseFit]:
    if rot.angle_between(q_xyzw, fit.q_xyzw) <= rot.angle_between(q_xyzw, mirror.q_xyzw):
        return fit, mirror
    return mirror, fit


def weigh(
    so_far: MirrorHypothesis | None, held: PoseFit, other: PoseFit, vertical: Vertical
) -> tuple[MirrorHypothesis | None, bool]:
    """Add a frame's evidence. Return the hypothesis while it is open, and whether it has won."""
    evidence = _cost(other, vertical) - _cost(held, vertical) + (so_far.evidence if so_far else 0.0)
    if abs(evidence) >= DECISIVE:
        return None, evidence < 0.0
    turn = rot.turn_between(held.q_xyzw, other.q_xyzw)
    offset = np.array([*turn, *rot.subtract(other.pose.position, held.pose.position)])
    return MirrorHypothesis(offset, evidence), False


def confirms(hypothesis: MirrorHypothesis, fit: PoseFit, q_xyzw: Floats) -> bool:
    """Tell whether a frame that has only one fit sides with the other pose."""
    turn = rot.turn_between(q_xyzw, fit.q_xyzw)
    return math.dist(turn, hypothesis.offset[:3]) < math.hypot(*turn)


def _cost(fit: PoseFit, vertical: Vertical) -> float:
    lean = rot.angle_of(rot.rotate(fit.q_xyzw, vertical.force), vertical.up)
    return fit.cost + (lean / _GRAVITY_STDDEV) ** 2
