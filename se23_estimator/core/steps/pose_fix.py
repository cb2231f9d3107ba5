"""A frame's fit set against the estimate: which fit to follow, how far off it is, its bounds."""

from dataclasses import dataclass

from ..correction.funnel import Errors
from ..correction.guard import bounds_for
from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Vec3
from ..measurements.fitted_pose import FitError, at_pivot, fit_error, fitted_pose
from ..measurements.measurement import Measurement
from ..measurements.sensor_view import SensorView
from ..state.blocks import POSITION
from . import mirror_test
from .context import Context
from .filter_state import FilterState
from .frame_view import FrameView
from .start import inherited_errors, meet_first_fit

_LOST_VARIANCE = 1e6
"""Beyond this position variance, what the estimate knew is worth less than rounding costs."""


@dataclass(slots=True, eq=False)
class PoseFix:
    """`fit` is the IMU's pose, by the calibration and the map as they are estimated."""

    fit: PoseFit
    view: FrameView
    error: FitError
    bounds: Errors
    bound_widened: bool
    taken: bool
    """Whether the estimate had to take this pose at once."""

    def at_pivot(self) -> Measurement:
        return self.view.sensor.of(at_pivot(self.fit, self.error))

    def fitted_pose(self, estimate: ExtendedPose) -> Measurement:
        return self.view.sensor.of(fitted_pose(estimate, self.fit, self.error))


def pose_fix(now: FilterState, view: FrameView, context: Context) -> PoseFix:
    assert view.fit is not None
    config, state, sensor = context.config, now.state, view.sensor
    fit = view.fit.carried(sensor.mount)
    taken = not now.fixes.on_map or state.covariance.variances(POSITION).item(0) > _LOST_VARIANCE
    if view.mirror is not None or now.mirror is not None:
        fit, switched = _choose(
            now, fit, view.mirror and view.mirror.carried(sensor.mount), context
        )
        taken |= switched
    if taken:
        take_pose(now, fit, sensor, rot.ZERO, config.initial.velocity_stddev)
    if not now.fixes.saw_map:
        meet_first_fit(now, fit, sensor, config)
    assert now.funnel is not None
    funnel = now.funnel.funnel.bounds(state.stamp_ns, config.ppf)
    bounds, error = bounds_for(fit, funnel), fit_error(state.navigation, fit)
    return PoseFix(fit, view, error, bounds, bounds != funnel, taken)


def take_pose(
    now: FilterState, fit: PoseFit, sensor: SensorView, velocity: Vec3, velocity_stddev: float
) -> None:
    navigation = ExtendedPose(rot.canonical(fit.q_xyzw), fit.pose.position, velocity)
    now.reset_pose(
        navigation, fit.pose_covariance(), velocity_stddev, inherited_errors(fit, sensor)
    )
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
    now.mirror, won = mirror_test.weigh(hypothesis, fit, mirror, context.vertical())
    return mirror if won else fit, won
