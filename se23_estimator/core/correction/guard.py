"""The bounds that a frame is judged by, and the barrier that keeps its errors inside them."""

import math

from ..config import Gains
from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..measurements.fitted_pose import FitError, fit_error
from ..state.state import State
from .funnel import Errors, attitude_angle, attitude_error, attitude_step, position_step
from .funnel_gain import turned_about_pivot

GIVE_WAY = 4.0
"""A bound is never tighter than this many standard deviations of the frame's own fit."""

_VARIANCES = GIVE_WAY**2


def errors_of(error: FitError) -> Errors:
    x, y, z = error.shift
    return attitude_error(error.angle), x, y, z


def bounds_for(fit: PoseFit, funnel: Errors) -> Errors:
    """Return the funnel's bounds, widened where the frame is less certain than they are."""
    a, b, c, x, y, z = fit.variances
    attitude, *position = funnel
    if _VARIANCES * (a + b + c) < 4.0 * attitude and _VARIANCES * (x + y + z) < min(position) ** 2:
        return funnel
    return (
        max(funnel[0], attitude_error(min(GIVE_WAY * math.sqrt(a + b + c), math.pi))),
        max(funnel[1], GIVE_WAY * math.sqrt(x)),
        max(funnel[2], GIVE_WAY * math.sqrt(y)),
        max(funnel[3], GIVE_WAY * math.sqrt(z)),
    )


def guard_funnel(
    state: State, fit: PoseFit, bounds: Errors, dt: float, gains: Gains, knee: float = 0.5
) -> Errors:
    """Apply the barrier to any error beyond the share `knee` of its bound; return the errors.

    With honest noise figures this never acts. When it does, the covariance was too small, and
    grows by the correction.
    """
    error = fit_error(state.navigation, fit)
    attitude, x, y, z = errors = errors_of(error)
    if (
        max(attitude / bounds[0], abs(x) / bounds[1], abs(y) / bounds[2], abs(z) / bounds[3])
        <= knee
    ):
        return errors
    state.absorb_lag()
    k_turn = 0.0
    if attitude > knee * bounds[0]:
        free = attitude_angle(knee * bounds[0])
        room = attitude_error(attitude_angle(bounds[0]) - free)
        excess = error.angle - free
        k_turn = attitude_step(excess, room, dt, gains.k_w, 0.0) * excess / error.angle
    turn = rot.scaled(error.turn, k_turn)
    move, kick, shift = turned_about_pivot(turn, error.arm, error.shift, state.navigation.velocity)
    moves, kicks = [], []
    for left, bound in zip(shift, bounds[1:], strict=True):
        excess = math.copysign(max(abs(left) - knee * bound, 0.0), left)
        k_position, k_velocity = position_step(excess, (1.0 - knee) * bound, dt, gains)
        moves.append(k_position * excess)
        kicks.append(k_velocity * excess)
    move, kick = rot.add(move, moves), rot.add(kick, kicks)
    state.navigation = state.navigation.plus(turn, move, kick)
    state.widen(k_turn * error.angle, math.hypot(*move), math.hypot(*kick))
    return errors_of(fit_error(state.navigation, fit))
