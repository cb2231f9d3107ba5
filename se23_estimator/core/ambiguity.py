"""The two poses of a flat target.

A small flat target looks nearly the same tilted either way about the line of sight. When depth is
poorly measured, as with a tag, a frame then has two fits. A filter that knows its attitude takes
the nearer. One that has just started weighs them over several frames, and meanwhile reports a
covariance that covers both.
"""

import math

import numpy as np

from . import rotation as rot
from .belief import Belief, Doubt
from .pose_fit import Matches, PoseFit, refine
from .rotation import Floats

_DECISIVE = 25.0
"""A difference in cost beyond which the worse fit is ruled out."""

_GRAVITY_STDDEV = 0.3
"""How far, in radians, a moving accelerometer points away from the vertical."""


def mirror_fit(matches: Matches, fit: PoseFit) -> PoseFit | None:
    """Return the other fit, if the landmarks are flat and it is distinct and nearly as good."""
    if sum(fit.variances[:3]) < 1e-4:
        return None
    spokes = matches.landmarks - fit.pivot_map
    extents, axes = np.linalg.eigh(spokes.T @ spokes)
    if extents[0] > 1e-2 * extents[1]:
        return None
    rows = matches.all_whiteners().reshape(-1, 3)
    sight = rot.to_matrix(fit.q_xyzw) @ np.linalg.eigh(rows.T @ rows)[1][:, 0]
    normal = axes[:, 0]
    flip = rot.aligning((2.0 * (normal @ sight) * sight - normal).tolist(), normal.tolist())
    start = rot.multiply(flip, fit.q_xyzw)
    found = refine(matches, start, np.array(fit.pivot_map), np.array(fit.pivot_body))
    if found is None or found[0].cost > fit.cost + _DECISIVE:
        return None
    return found[0] if _angle(fit.q_xyzw, found[0].q_xyzw) > 0.1 else None


def likelier_first(fit: PoseFit, mirror: PoseFit, force: Floats) -> tuple[PoseFit, PoseFit]:
    return (fit, mirror) if _cost(fit, force) <= _cost(mirror, force) else (mirror, fit)


def nearer_first(fit: PoseFit, mirror: PoseFit, q_xyzw: Floats) -> tuple[PoseFit, PoseFit]:
    if _angle(q_xyzw, fit.q_xyzw) <= _angle(q_xyzw, mirror.q_xyzw):
        return fit, mirror
    return mirror, fit


def weigh(belief: Belief, held: PoseFit, other: PoseFit, force: Floats) -> bool:
    """Add this frame's evidence to the belief's doubt. Return whether the other pose has won."""
    evidence = _cost(other, force) - _cost(held, force)
    if belief.doubt is not None:
        evidence += belief.doubt.evidence
    turn = rot.turn_between(held.q_xyzw, other.q_xyzw)
    offset = np.array([*turn, *rot.subtract(other.pose.position, held.pose.position)])
    belief.doubt = Doubt(offset, evidence) if abs(evidence) < _DECISIVE else None
    return evidence <= -_DECISIVE


def settle(belief: Belief, fit: PoseFit) -> bool:
    """End any doubt by a frame that has only one fit. Return whether the other pose has won."""
    doubt, belief.doubt = belief.doubt, None
    if doubt is None:
        return False
    turn = rot.turn_between(belief.nav[:4], fit.q_xyzw)
    return math.dist(turn, doubt.offset[:3]) < math.hypot(*turn)


def _cost(fit: PoseFit, force: Floats) -> float:
    x, y, z = rot.rotate(fit.q_xyzw, force)
    return fit.cost + (math.atan2(math.hypot(x, y), z) / _GRAVITY_STDDEV) ** 2


def _angle(a: Floats, b: Floats) -> float:
    return math.hypot(*rot.turn_between(a, b))
