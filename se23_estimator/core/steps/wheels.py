"""Correcting the estimate by the wheels, unless they slip."""

import math

import numpy as np

from ..calibration.gain import carried, learning_gain
from ..config import Config
from ..correction.update import Gain, Innovation, update
from ..geometry import rotation as rot
from ..geometry.rotation import Array
from ..measurements.measurement import Measurement
from ..measurements.wheel_speed import WheelReading, wheel_speed
from ..state.blocks import ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, WHEELS
from ..state.rig import WheelModel
from .calibrating import as_found, discount_correction, is_settled
from .context import Context
from .filter_state import FilterState
from .records import NEVER, WheelWatch
from .standstill import begin_standstill, end_standstill
from .straight_driving import bound_gyro_bias
from .wheel_rest import is_at_rest, watching_lift, watching_rest

_GATE, _LEAST_SLIP, _SMOOTHING_S = 4.0, 0.1, 0.25
"""Slip is beyond so many deviations and so many m/s, at once or on average over so long."""

_LONGEST_SLIP_NS = 3_000_000_000

_SIDEWAYS_IN_TURNS = 0.05
"""Metres a second of sliding, for each rad/s."""


def correct_by_wheels(now: FilterState, reading: WheelReading, context: Context) -> None:
    state, config = now.state, context.config
    if WHEELS not in state.values:
        settings = config.wheels
        stddevs = [settings.scale_stddev, *[settings.alignment_stddev] * 2, settings.lever_stddev]
        state.add(WHEELS, WheelModel(), np.diag(stddevs) ** 2)
    watch = now.wheels or WheelWatch(reading.stamp_ns)
    dt = min((reading.stamp_ns - watch.stamp_ns) * 1e-9, 0.2)
    now.wheels = watch = watching_rest(watch, reading, dt)
    if now.still is not None and watch.resting_ns == NEVER:
        end_standstill(now)
    elif now.still is None and config.hold_still and is_at_rest(watch):
        begin_standstill(now)
    if now.still is None:
        now.catch_up()
        before = as_found(state)
        _correct(now, reading, dt, context)
        discount_correction(now, before, context.gyro)
        bound_gyro_bias(now, reading, dt, context)


def _correct(now: FilterState, reading: WheelReading, dt: float, context: Context) -> None:
    state, config, watch = now.state, context.config, now.wheels
    assert watch is not None
    whole = wheel_speed(state, reading, context.gyro)
    whole.noise[1, 1] += (_SIDEWAYS_IN_TURNS * reading.turn_rate) ** 2
    measured = np.isfinite(reading.variances)
    if watch.lift:
        watch = watching_lift(watch, abs(whole.residual[2]), state, context)
    measured[2] &= not watch.lift
    if not measured.any():
        now.wheels = watch
        return
    innovation = Innovation(state, _rows(whole, measured))
    misses = np.zeros(3)
    misses[measured] = innovation.residual
    smoothed = rot.add(
        watch.miss, rot.subtract(misses.tolist(), watch.miss), min(dt / _SMOOTHING_S, 1.0)
    )
    slips = innovation.nis() > _GATE**2 and math.hypot(*misses) > _LEAST_SLIP
    if watch.slipping_ns != NEVER:
        # The doubt in the velocity grows while they slip, and must not let the slip back in.
        slips = math.hypot(*misses) > max(_LEAST_SLIP, 0.5 * math.hypot(*watch.miss))
    elif math.hypot(*smoothed) > _LEAST_SLIP:
        slips = slips or innovation.nis() > 0.25 * _GATE**2
    if (
        watch.slipping_ns == NEVER
        and config.calibration.learn_noise
        and not _has_frames(now, config)
    ):
        _learn_roughness(now, innovation, config)
    if slips:
        began_ns = reading.stamp_ns if watch.slipping_ns == NEVER else watch.slipping_ns
        miss = smoothed if watch.slipping_ns != NEVER else (misses[0], misses[1], misses[2])
        now.wheels = watch._replace(miss=miss, slipping_ns=began_ns, slips=watch.slips + 1)
        if _has_frames(now, config) or reading.stamp_ns - began_ns < _LONGEST_SLIP_NS:
            return
        state.widen(0.01, 0.0, math.hypot(*misses))  # By now the IMU is the likelier to be wrong.
        innovation = Innovation(state, _rows(whole, measured))
    was_slipping = slips or watch.slipping_ns != NEVER
    now.wheels = watch._replace(miss=rot.ZERO if was_slipping else smoothed, slipping_ns=NEVER)
    gain = _gain(now, innovation, reading, config)
    update(state, innovation, gain if state.lag is None else _deferred(now, gain))


def _learn_roughness(now: FilterState, innovation: Innovation, config: Config) -> None:
    ratio = innovation.nis() / len(innovation.residual)
    noise = now.learning.imu_noise.after_speeds(ratio, config.imu)
    now.learning = now.learning._replace(imu_noise=noise)
    if not noise.frames:
        now.state.imu_noise = noise.scale(config.imu)


def _deferred(now: FilterState, gain: Gain) -> Gain:
    """While the paper's law leads, what the wheels add waits in the lag until the frames end."""
    state, moving = now.state, now.state.covariance.layout.moving
    assert state.lag is not None
    applied = carried(state, now.learning, gain.correction)
    state.lag = state.lag + (gain.correction - applied)[moving]
    return Gain(applied, gain.matrix)


def _rows(measurement: Measurement, which: Array) -> Measurement:
    if which.all():
        return measurement
    jacobian = {part: matrix[which] for part, matrix in measurement.jacobian.items()}
    return Measurement(measurement.residual[which], jacobian, measurement.noise[which][:, which])


def _has_frames(now: FilterState, config: Config) -> bool:
    return now.state.stamp_ns - now.fixes.fitted_ns < config.features.timeout * 1e9


def _gain(now: FilterState, innovation: Innovation, reading: WheelReading, config: Config) -> Gain:
    """Wheels alone show neither their own scale nor the heading, whatever the Jacobians suggest."""
    state, layout = now.state, now.state.covariance.layout
    if _has_frames(now, config):
        return learning_gain(state, now.learning, innovation, is_settled(now, config))
    matrix = learning_gain(state, now.learning, innovation, False).matrix
    if not state.sets:
        up = np.array(config.up)
        heading, own_up = up.dot(matrix[layout[ATTITUDE]]), reading.floor_normal
        matrix[layout[ATTITUDE]] -= np.outer(up, heading)
        matrix[layout[VELOCITY]] -= np.outer(rot.cross(up, state.navigation.velocity), heading)
        matrix[layout[GYRO_BIAS]] -= np.outer(own_up, own_up.dot(matrix[layout[GYRO_BIAS]]))
        # The position gains only what the velocity's error has lately added to it.
        matrix[layout[POSITION]] = _SMOOTHING_S * matrix[layout[VELOCITY]]
    return Gain(matrix.dot(innovation.residual), matrix)
