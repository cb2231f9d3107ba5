"""When the wheels say that the vehicle rests, and when the floor moves under it even so."""

import math

import numpy as np

from ..geometry import rotation as rot
from ..measurements.wheel_speed import WheelReading
from ..state.state import State
from .context import Context
from .records import NEVER, WheelWatch

_EXACTLY_ZERO, _NEARLY_ZERO, _NEARLY_NO_TURN = 1e-4, 0.003, 0.006

_LEAST_CLIMB, _LONGEST_LIFT_NS = 0.2, 90_000_000_000
_STEADY_LIFT = 0.08
"""A lift that speeds up or slows down does so by more m/s^2 than this."""


def is_at_rest(watch: WheelWatch) -> bool:
    return watch.stamp_ns >= watch.resting_ns > NEVER and not watch.lift


def watching_rest(watch: WheelWatch, reading: WheelReading, dt: float) -> WheelWatch:
    """Wheels that read exactly zero rest soon, and noisy ones once their mean has long been."""
    (x, y, _), rate, share = reading.velocity, reading.turn_rate, min(dt, 1.0)
    mean = rot.add(watch.mean, rot.subtract((x, y, rate), watch.mean), share)
    resting_ns = watch.resting_ns
    if max(abs(x), abs(y), abs(rate)) < _EXACTLY_ZERO:
        due_ns = reading.stamp_ns + 200_000_000
        mean, resting_ns = rot.ZERO, due_ns if resting_ns == NEVER else min(resting_ns, due_ns)
    elif math.hypot(*mean[:2]) > _NEARLY_ZERO or abs(mean[2]) > _NEARLY_NO_TURN or watch.is_exact:
        resting_ns = NEVER
    elif resting_ns == NEVER:
        resting_ns = reading.stamp_ns + 1_500_000_000
    is_exact = mean is rot.ZERO or (watch.is_exact and math.hypot(*mean) < _NEARLY_NO_TURN)
    return watch._replace(
        stamp_ns=reading.stamp_ns, mean=mean, resting_ns=resting_ns, is_exact=is_exact
    )


def watching_lift(watch: WheelWatch, climb: float, state: State, context: Context) -> WheelWatch:
    """While the wheels rest and the IMU climbs or sinks, the floor moves: follow it to its stop."""
    force = rot.rotate(
        state.navigation.q_xyzw, rot.subtract(context.recent()[3:], state.accel_bias)
    )
    steady = abs(np.dot(rot.add(force, state.gravity), context.config.up)) < _STEADY_LIFT
    stopped = steady and watch.lift > _LEAST_CLIMB and climb < 0.5 * watch.lift
    waited_ns = watch.stamp_ns - watch.lifted_ns
    never_left = watch.lift <= _LEAST_CLIMB and waited_ns > 2_000_000_000
    if stopped or never_left or watch.resting_ns == NEVER or waited_ns > _LONGEST_LIFT_NS:
        state.widen(0.0, 0.0, climb)
        return watch._replace(lift=0.0)
    return watch._replace(lift=max(watch.lift, climb))
