"""The rigid transform between a rejected source's map and the estimate's."""

import cmath
import math
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..geometry import rotation as rot
from ..geometry.pose import Pose
from .paths import Path, track_of

_FEWEST, _LEAST_NS = 4, 2_000_000_000
_HEADING_ARM = 1.0
"""A measured heading weighs as much as a position so many metres from the others."""

_UNEXPLAINED = 0.25


class MapOffset(NamedTuple):
    map_T_own: Pose
    metres: float
    """How far apart the two put the vehicle, at the median."""
    degrees: float


def map_offset(path: Path) -> MapOffset | None:
    """Fit a turn about the vertical and a shift to the latest run of rejected waypoints.

    Return None unless that explains them. A turn is given only if it is significant.
    """
    run = list(takewhile(lambda each: not each.is_fused, reversed(path.kept)))
    if len(run) < _FEWEST or run[0].stamp_ns - run[-1].stamp_ns < _LEAST_NS:
        return None
    own, ours = (track_of(run, 0, path.mount, is_own) for is_own in (True, False))
    a, b = own.places - own.places.mean(), ours.places - ours.places.mean()
    arm = _HEADING_ARM * path.witness.shows_heading
    a, b = np.append(a, arm * own.headings), np.append(b, arm * ours.headings)
    yaw = cmath.phase(np.vdot(a, b))
    left, unturned = (np.abs(b - cmath.rect(1.0, each) * a) ** 2 for each in (yaw, 0.0))
    if unturned.sum() - left.sum() < 16.0 * left.mean() + 0.2 * left.sum():
        yaw, left = 0.0, unturned
    shift = complex(np.mean(ours.places - cmath.rect(1.0, yaw) * own.places))
    climbs = ours.heights - own.heights
    apart = np.abs(ours.places - own.places) ** 2 + climbs**2
    size = np.median(apart + np.abs(arm * (ours.headings - own.headings)) ** 2)
    if np.median(left.reshape(2, -1).sum(axis=0)) + climbs.var() > _UNEXPLAINED**2 * size:
        return None
    pose = Pose(rot.exp((0.0, 0.0, yaw)), (shift.real, shift.imag, float(np.median(climbs))))
    return MapOffset(pose, math.sqrt(np.median(apart)), abs(math.degrees(yaw)))
