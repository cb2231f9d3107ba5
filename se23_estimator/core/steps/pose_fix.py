"""A frame's fit set against the estimate: which fit to follow, how far off it is, its bounds."""

from dataclasses import dataclass

from ..correction.funnel import Errors
from ..correction.guard import bounds_for
from ..fitting.frame import FrameFit
from ..fitting.pose_fit import Matches, PoseFit
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose import Pose
from ..geometry.rotation import Vec3
from ..measurements.fitted_pose import FitError, fit_error
from ..state.blocks import POSITION
from . import mirror_test
from .context import Context
from .filter_state import FilterState
from .start import meet_first_fit

_LOST_VARIANCE = 1e6
"""Beyond this position variance, what the estimate knew is worth less than rounding costs."""


@dataclass(slots=True, eq=False)
class PoseFix:
    """`fit` is the IMU's pose. `matches` are in the frame of the sensor, which sits at `mount`."""

    fit: PoseFit
    matches: Matches
    mount: Pose
    error: FitError
    bounds: Errors
    bound_widened: bool
    ambiguous: bool
    taken: bool
    """Whether the estimate had to take this pose at once."""


def pose_fix(now: FilterState, fitted: FrameFit, mount: Pose, context: Context) -> PoseFix:
    assert fitted.fit is not None
    config, state, fit = context.config, now.state, fitted.fit.carried(mount)
    taken = not now.fixes.on_map or state.covariance.variances(POSITION).item(0) > _LOST_VARIANCE
    if fitted.mirror is not None or now.mirror is not None:
        mirror = None if fitted.mirror is None else fitted.mirror.carried(mount)
        fit, switched = _choose(now, fit, mirror, context)
        taken |= switched
    if taken:
        take_pose(now, fit, rot.ZERO, config.initial.velocity_stddev)
    if not now.fixes.saw_map:
        meet_first_fit(now, fit, config)
    assert now.funnel is not None
    funnel = now.funnel.funnel.bounds(state.stamp_ns, config.ppf)
    bounds, error = bounds_for(fit, funnel), fit_error(state.navigation, fit)
    ambiguous = fitted.mirror is not None
    return PoseFix(fit, fitted.matches, mount, error, bounds, bounds != funnel, ambiguous, taken)


def take_pose(now: FilterState, fit: PoseFit, velocity: Vec3, velocity_stddev: float) -> None:
    navigation = ExtendedPose(rot.canonical(fit.q_xyzw), fit.pose.position, velocity)
    now.reset_pose(navigation, fit.pose_covariance(), velocity_stddev)
    now.fixes = now.fixes._replace(on_map=True)


def _choose(
    now: FilterState, fit: PoseFit, mirror: PoseFit | None, context: Context
) -> tuple[PoseFit, bool]:
    """Return the fit to follow, and whether the estimate has followed the wrong one so far."""
    q_xyzw, hypothesis = now.state.navigation.q_xyzw, now.mirror
    if mirror is None:
        now.mirror = None
        return fit, hypothesis is not None and mirror_test.confirms(hypothesis, fit, q_xyzw)
    fit, mirror = mirror_test.nearer_first(fit, mirror, q_xyzw)
    if now.fixes.saw_map and hypothesis is None:
        return fit, False
    now.mirror, won = mirror_test.weigh(hypothesis, fit, mirror, context.force())
    return mirror if won else fit, won
