"""The observer: an estimate of its own, which follows each frame's pose fit inside the funnel.

It has no covariance, and predicts with the Kalman filter's biases. Where the law would do badly
or has no fit to follow, it takes the filter's estimate.
"""

import math
from typing import NamedTuple

from ..config import Config
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose, force_increment
from ..geometry.pose_fit import PoseFit
from ..geometry.rotation import ZERO, Floats, Vec3
from ..types import NEVER
from .funnel import Errors, Funnel, bounds_for, fit_error, open_funnel, share_used
from .law import confine, law

_BARRIER_SHARE_AFTER_LAW, _BARRIER_SHARE_AFTER_FILTER = 0.8, 0.5
"""The shares of a bound beyond which `confine` acts. With honest noise figures it never does."""

_DEPARTURE_RATIO = 1.15
"""Fixed gains suit some fits badly. Where they lead the observer further from the filter than this
many times the filter's own error, it takes the filter's estimate.
"""

_MISSED_FRAMES = 2.5
"""After this many frame intervals without a fit, the observer takes the filter's estimate."""


class Observer(NamedTuple):
    navigation: ExtendedPose | None = None
    """The IMU's. None while it is the filter's."""
    funnel: Funnel | None = None
    errors: Errors = (0.0, 0.0, 0.0, 0.0)
    """Those that the last fit left."""
    sigma: Vec3 = ZERO
    fitted_ns: int = NEVER
    interval: float = 0.05
    """Seconds between the last two fits."""
    expires_ns: int = NEVER
    stddev: float = math.inf
    """The filter's RMS error of position, given the sensor's calibration."""

    def is_converging(self, stamp_ns: int, config: Config) -> bool:
        """Tell whether it has an estimate of its own, in a funnel that is still closing."""
        funnel = self.navigation and self.funnel
        return funnel is not None and not funnel.is_closed(stamp_ns, config.ppf)


class Fix(NamedTuple):
    """A pose fit of the IMU, and what the Kalman filter made of the same frame."""

    stamp_ns: int
    fit: PoseFit
    """Made with the calibration and the map as that frame has left them."""
    recalibration: Floats
    """The δθ and δp by which that frame's update of the calibration has moved the fit."""
    prior: ExtendedPose
    posterior: ExtendedPose
    fused: bool
    filter_leads: bool
    """Whether the observer is to take the posterior, as while the velocity is unknown."""
    period_s: float


class Followed(NamedTuple):
    observer: Observer
    by_law: bool
    bounds: Errors
    bound_widened: bool


def opened(observer: Observer, start: ExtendedPose, fix: Fix, config: Config) -> Observer:
    """Open the funnel around the error of `start`, from which `ppf` then converges."""
    errors = fit_error(start, fix.fit).errors
    own = None if start is fix.posterior else start
    funnel = open_funnel(fix.stamp_ns, errors, config.ppf)
    return observer._replace(navigation=own, funnel=funnel, errors=errors, expires_ns=fix.stamp_ns)


def follow(observer: Observer, fix: Fix, config: Config) -> Followed | None:
    """Follow a fit. Return None if the filter gated it and it is far outside the funnel too."""
    own, funnel, last, sigma, fitted_ns, dt, expires_ns, stddev = observer
    assert funnel is not None
    stamp_ns, fit, gains = fix.stamp_ns, fix.fit, config.gains
    asked = funnel.bounds(stamp_ns, config.ppf)
    bounds = bounds_for(fit, asked)
    if fitted_ns != NEVER and stamp_ns > fitted_ns:
        dt = (stamp_ns - fitted_ns) * 1e-9

    by_law = (
        config.estimator == "ppf"
        and not fix.filter_leads
        and stamp_ns <= expires_ns
        and bounds is asked
    )
    if by_law or not fix.fused:
        estimate = _recalibrated(own or fix.prior, fix.recalibration)
        error = fit_error(estimate, fit)
        if _is_far(error.errors, last, bounds):
            if not fix.fused:
                return None
            by_law = False
    if by_law:
        estimate, sigma = law(estimate, error, bounds, sigma, dt, gains)
        by_law = math.dist(
            estimate.position, fix.posterior.position
        ) < _DEPARTURE_RATIO * stddev or (not fix.fused or observer.is_converging(stamp_ns, config))
    if by_law:
        estimate, errors = confine(estimate, fit, bounds, dt, gains, _BARRIER_SHARE_AFTER_LAW)
    else:
        estimate, errors = confine(
            fix.posterior, fit, bounds, dt, gains, _BARRIER_SHARE_AFTER_FILTER
        )
    own = None if estimate is fix.posterior else estimate
    expires_ns = stamp_ns + round(_MISSED_FRAMES * 1e9 * fix.period_s)
    after = Observer(own, funnel, errors, sigma, stamp_ns, dt, expires_ns, stddev)
    return Followed(after, by_law, bounds, bounds != asked)


def noted(observer: Observer, fix: Fix, config: Config) -> Followed | None:
    """Take the filter's estimate, and its errors against a fit to SLAM landmarks.

    Such a fit shares the estimate's drift, so there is nothing to follow. One outside the funnel
    is a poor fit, and gives None.
    """
    assert observer.funnel is not None
    asked = observer.funnel.bounds(fix.stamp_ns, config.ppf)
    bounds, errors = bounds_for(fix.fit, asked), fit_error(fix.posterior, fix.fit).errors
    if not share_used(errors, bounds) < 1.0:
        return None
    after = observer._replace(navigation=None, errors=errors, fitted_ns=fix.stamp_ns)
    return Followed(after, False, bounds, bounds != asked)


def carried(
    own: ExtendedPose, start: ExtendedPose, end: ExtendedPose, dt: float, gravity: Floats
) -> ExtendedPose:
    """Apply to `own` the IMU's increment that took the filter from `start` to `end` in dt.

    It takes an array for each number too.
    """
    (q, p, v), q_0, q_1 = own, start[0], end[0]
    apart = rot.multiply(q, (-q_0[0], -q_0[1], -q_0[2], q_0[3]))
    (x, y, z), h = gravity, 0.5 * dt * dt
    dp, dv = force_increment(start, end, dt, gravity)
    (a, b, c), (d, e, f) = rot.rotate(apart, dp), rot.rotate(apart, dv)
    return ExtendedPose(
        rot.multiply(apart, q_1),
        (p[0] + v[0] * dt + x * h + a, p[1] + v[1] * dt + y * h + b, p[2] + v[2] * dt + z * h + c),
        (v[0] + x * dt + d, v[1] + y * dt + e, v[2] + z * dt + f),
    )


def _recalibrated(estimate: ExtendedPose, step: Floats) -> ExtendedPose:
    """Move along with the fit. A fixed gain would trail each correction of the calibration."""
    q_xyzw, position, velocity = estimate.boxplus(step[:3], step[3:], ZERO)
    return ExtendedPose(rot.normalised(q_xyzw), position, velocity)


def _is_far(errors: Errors, last: Errors, bounds: Errors) -> bool:
    """Tell whether an error has grown by more than a whole bound since the last fit."""
    return (
        errors[0] > bounds[0] + last[0]
        or abs(errors[1]) > bounds[1] + abs(last[1])
        or abs(errors[2]) > bounds[2] + abs(last[2])
        or abs(errors[3]) > bounds[3] + abs(last[3])
    )
