"""The gyro's bias, from the stretches in which the wheels drive straight."""

from statistics import median

import numpy as np

from ..calibration.gain import learning_gain
from ..correction.update import Innovation, update
from ..geometry import rotation as rot
from ..measurements.measurement import Measurement
from ..measurements.wheel_speed import WheelReading
from ..state.blocks import GYRO_BIAS
from .context import Context
from .filter_state import FilterState
from .records import NEVER

_STRAIGHT, _STRAIGHT_S, _WHEELS_DRIFT = 0.02, 5, 0.003
"""Radians a second, seconds, and the rad/s that unequal wheels turn by on a straight."""


def bound_gyro_bias(now: FilterState, reading: WheelReading, dt: float, context: Context) -> None:
    """A vehicle that neither stops nor sees a landmark still knows when it drives straight.

    Wheels steer by a poorer measure than most gyros, so only a gross bias is taken from them.
    """
    state, watch = now.state, now.wheels
    assert watch is not None
    axis = reading.floor_normal
    unknown = axis.dot(state.covariance.of(GYRO_BIAS)).dot(axis) > (2.0 * _WHEELS_DRIFT) ** 2
    if not unknown:
        return
    turning = abs(watch.mean[2]) > _STRAIGHT or abs(reading.turn_rate) > 4.0 * _STRAIGHT
    if turning or watch.slipping_ns != NEVER:
        now.wheels = watch._replace(straight_s=0.0, straight_turn=0.0)
        return
    excess = float(axis.dot(rot.subtract(context.recent(), state.gyro_bias))) - reading.turn_rate
    seconds, turned, rates = watch.straight_s + dt, watch.straight_turn + excess * dt, watch.excess
    if seconds >= 1.0:
        seconds, turned, rates = 0.0, 0.0, (*rates, turned / seconds)
    if len(rates) >= _STRAIGHT_S:
        bias, rates = median(rates), ()
        residual = np.array([bias if abs(bias) > 1.5 * _WHEELS_DRIFT else 0.0])
        noise = np.array([[_WHEELS_DRIFT**2]])
        innovation = Innovation(state, Measurement(residual, {GYRO_BIAS: axis[None]}, noise))
        update(state, innovation, learning_gain(state, now.learning, innovation, False))
    now.wheels = watch._replace(straight_s=seconds, straight_turn=turned, excess=rates)
