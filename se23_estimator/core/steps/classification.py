"""The classes of a frame that fixes the pose. The class decides how the frame is applied."""

import math
from enum import Enum, auto

from ..config import Config
from ..correction.funnel import Errors
from ..correction.guard import GIVE_WAY, errors_of
from ..correction.update import NIS_LIMIT, Innovation
from ..fitting.pose_fit import PoseFit
from ..state.blocks import PLACED
from .calibrating import SETTLING_NS
from .filter_state import FilterState
from .pose_fix import PoseFix

_LOOSE_ATTITUDE = 0.02
"""Radians. A fixed gain follows a looser fit so far that a map, linearised there, is turned."""


class FrameClass(Enum):
    REGULAR = auto()
    """The estimator's own gain serves."""
    UNSETTLED = auto()
    """The velocity is still unknown after a jump, placed landmarks are tied to the pose, or it
    is held still.
    """
    WEAK = auto()
    """It places the IMU too loosely for a fixed gain to do well, or it has two fits."""
    FAR = auto()
    """Far outside the funnel, as the covariance or a known fault of the IMU led one to expect."""
    OUTLIER = auto()
    """Far outside the funnel, unexpectedly. It is set aside until others confirm it."""
    TAKEN = auto()
    """The estimate has just been set to its pose."""


def classify(now: FilterState, fix: PoseFix, config: Config) -> FrameClass:
    assert now.funnel is not None
    state = now.state
    if fix.taken:
        return FrameClass.TAKEN
    if is_far(errors_of(fix.error), now.funnel.errors, fix.bounds):
        if _continues_imu_fault(now, fix):
            return FrameClass.FAR
        innovation = Innovation(state, fix.fitted_pose(state.navigation))
        return FrameClass.OUTLIER if innovation.nis() > NIS_LIMIT else FrameClass.FAR
    final_bound = config.ppf.position_final * config.ppf.position_delta
    if fix.bound_widened or fix.view.mirror is not None or _is_loose(fix.fit, final_bound):
        return FrameClass.WEAK
    if (
        now.still is not None
        or PLACED in state.sets
        or state.stamp_ns - now.fixes.reset_ns <= SETTLING_NS
    ):
        return FrameClass.UNSETTLED
    return FrameClass.REGULAR


def is_far(errors: Errors, last: Errors, bounds: Errors) -> bool:
    """Tell whether an error has grown by more than a whole bound since the last frame."""
    return (
        errors[0] > bounds[0] + last[0]
        or abs(errors[1]) > bounds[1] + abs(last[1])
        or abs(errors[2]) > bounds[2] + abs(last[2])
        or abs(errors[3]) > bounds[3] + abs(last[3])
    )


def _is_loose(fit: PoseFit, position_bound: float) -> bool:
    a, b, c, x, y, z = fit.variances
    if fit.by_map is not None and a + b + c > _LOOSE_ATTITUDE**2:
        return True
    variance = (x + y + z + (a + b + c) * math.hypot(*fit.pivot_body) ** 2 * 2.0 / 3.0) / 3.0
    return GIVE_WAY**2 * variance > position_bound**2


def _continues_imu_fault(now: FilterState, fix: PoseFix) -> bool:
    error, bounds = fix.error, fix.bounds
    reach = 10.0 * max(bounds[1:]) + error.angle * math.hypot(*error.arm)
    return (
        now.nis_failures >= 2
        and errors_of(error)[0] < 4.0 * bounds[0]
        and math.hypot(*error.shift) < reach
    )
