"""What became of a frame, and the bounds that it is judged by."""

import math
from dataclasses import dataclass

from .funnel import Errors, attitude_error
from .pose_fit import PoseFit

_GIVE_WAY = 4.0
"""A bound is never tighter than this many standard deviations of the frame's own fit."""


@dataclass(slots=True)
class Verdict:
    """`errors` are those left after the correction, and like `bounds` need a pose fit."""

    gain: str = "none"
    """ppf, kalman or paper; none if the frame corrected nothing."""
    errors: Errors | None = None
    bounds: Errors | None = None
    inliers: int = 0
    gave_way: bool = False
    held: bool = False
    surprised: bool = False
    relocalised: bool = False
    diverged: bool = False
    unplaced: int = 0
    """Points of unknown position that were dropped."""

    @property
    def margin(self) -> float | None:
        """Return the share of the bound that is left for the error nearest to it."""
        if self.errors is None or self.bounds is None:
            return None
        return 1.0 - max(abs(e) / bound for e, bound in zip(self.errors, self.bounds, strict=True))


def bounds_for(fit: PoseFit, funnel: Errors) -> Errors:
    """Return the funnel's bounds, widened where the frame is less certain than they are."""
    a, b, c, x, y, z = fit.variances
    return (
        max(funnel[0], attitude_error(min(_GIVE_WAY * math.sqrt(a + b + c), math.pi))),
        max(funnel[1], _GIVE_WAY * math.sqrt(x)),
        max(funnel[2], _GIVE_WAY * math.sqrt(y)),
        max(funnel[3], _GIVE_WAY * math.sqrt(z)),
    )


def is_weak(fit: PoseFit, position_bound: float) -> bool:
    """Tell whether the fit places the IMU itself too loosely for a fixed gain to do well."""
    a, b, c, x, y, z = fit.variances
    variance = (x + y + z + (a + b + c) * math.hypot(*fit.pivot_body) ** 2 * 2.0 / 3.0) / 3.0
    return _GIVE_WAY**2 * variance > position_bound**2


def is_far(errors: Errors, last: Errors, bounds: Errors) -> bool:
    """Tell whether an error has grown by more than a whole bound since the last frame."""
    return (
        errors[0] > bounds[0] + last[0]
        or abs(errors[1]) > bounds[1] + abs(last[1])
        or abs(errors[2]) > bounds[2] + abs(last[2])
        or abs(errors[3]) > bounds[3] + abs(last[3])
    )
