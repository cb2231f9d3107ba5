"""The calibration's part in a correction: when it learns, its gain, and the review after it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..calibration.gain import learning_gain
from ..calibration.jitter import FLOOR_WINDOW_S, Drag, jitter_pull
from ..calibration.learning import error_if_declared, gates_for
from ..config import Config
from ..correction.update import Gain, Innovation, kalman_gain
from ..fitting.frame import Frame
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array, Floats, Vec3
from ..measurements.sensor_view import SensorView, by_calibration_at, shear_of_correction
from ..state.blocks import (
    ACCEL_BIAS,
    GRAVITY,
    POSE,
    Block,
    sensor_blocks,
)
from ..state.state import ImuNoiseScale, State
from .context import Context
from .filter_state import FilterState

SETTLING_NS = 500_000_000
"""After a pose was taken from a frame, the velocity is unknown for this long."""

_REVIEW_NS = 240_000_000
_LONGEST_CONVERGENCE_NS = 10_000_000_000
_LONGEST_WALK_NS = 1_000_000_000
_CLOCK_WALK = 1.5e-4
"""s/sqrt(s). Clocks that disagree may drift too."""

_RELINEARISED = 0.2
"""A step of the time offset leaves about this share of itself in doubt, as it was only linear."""


Before = tuple[ExtendedPose, Vec3, Mapping[Block, Any], ImuNoiseScale]
"""The navigation, the gyro's bias, the values and the IMU's noise, as a frame found them."""


def as_found(state: State) -> Before:
    return state.navigation, state.gyro_bias, state.values, state.imu_noise


def is_calibrating(now: FilterState) -> bool:
    return bool(now.state.sets or now.learning.beliefs)


def is_settled(now: FilterState, config: Config) -> bool:
    """Tell whether errors are small and explained, so that a frame may teach more than the pose."""
    stamp_ns = now.state.stamp_ns
    if now.funnel is None or stamp_ns - now.fixes.reset_ns <= SETTLING_NS or now.mirror:
        return False
    funnel = now.funnel.funnel
    long_ago = stamp_ns - funnel.opened_ns > _LONGEST_CONVERGENCE_NS
    return long_ago or funnel.is_closed(stamp_ns, config.ppf)


def gain_of_frame(
    now: FilterState, sensor: SensorView, innovation: Innovation, learns: bool, config: Config
) -> Gain:
    """Return the Kalman gain, with the calibration's rows as far as the frame may teach them."""
    kalman = kalman_gain(innovation)
    if learns and sensor.equivalent is not None and now.still is None:
        _take_out_jitter(now, sensor, innovation, kalman, config)
    return learning_gain(now.state, now.learning, innovation, learns, sensor, kalman)


def _take_out_jitter(
    now: FilterState, sensor: SensorView, innovation: Innovation, kalman: Gain, config: Config
) -> None:
    state, learning, blocks, dt = now.state, now.learning, sensor.parts[-2:], now.fixes.interval
    covariance, own = state.covariance, state.covariance.layout[blocks]
    white = learning.gyro_floor.borne_out(config.imu, state.imu_noise, sensor.turn_rate)
    pull = white * jitter_pull(state, innovation, sensor, dt)
    kalman.correction[:] -= covariance.cross(own, pull)
    pull[-1] *= learning.gyro_floor.caution(white)
    drops = (kalman.matrix[own] * innovation.cross.T[own]).sum(axis=1)
    drag = learning.drags.get(blocks, Drag()).after(pull, covariance.variances(blocks), drops, dt)
    now.learning = learning._replace(drags={**learning.drags, blocks: drag})


def teaches(now: FilterState, config: Config) -> bool:
    return not now.nis_failures and is_calibrating(now) and is_settled(now, config)


def _doubt_calibration(now: FilterState, frame: Frame, context: Context) -> None:
    """What was lately learnt, while the IMU's noise was taken for too small, is less certain.

    The sensor's own pose is not, and nor is the sum of gravity and the accelerometer's bias. If
    they were, the next contradiction would go straight into the calibration.
    """
    state, learning, config = now.state, now.learning, context.config
    (gyro, accel), covariance = learning.allowed_for, state.covariance
    excess = learning.imu_noise.growth(config.imu)
    ratio = max(excess[0] / gyro, excess[1] / accel)
    if ratio < 2.0:
        return
    partners: dict[Block, tuple[tuple[Block, ...], Array]] = {
        GRAVITY: ((ACCEL_BIAS,), rot.to_matrix(state.navigation.q_xyzw)[:2].T)
    }
    mount, offset = sensor_blocks(frame.sensor)
    for matrix in context.sensor_view(state, frame).by_calibration().values():
        partners.update({mount: (POSE, -matrix[:, :6]), offset: (POSE, -matrix[:, 6:])})
    for block, belief in learning.beliefs.items():
        variances = covariance.variances(block)
        more = np.clip(belief.proven_variances - variances, 0.0, (2.0 * ratio - 1.0) * variances)
        others, along = partners.get(block, ((), np.empty((0, block.width))))
        spread = np.vstack([along, np.eye(block.width)])
        covariance = covariance.widened((*others, block), (spread * more).dot(spread.T))
    state.covariance = covariance
    now.learning = learning._replace(
        beliefs={block: each.reopened(state.stamp_ns) for block, each in learning.beliefs.items()},
        allowed_for=(max(gyro, excess[0]), max(accel, excess[1])),
        reviewed_ns=learning.reviewed_ns - _REVIEW_NS,
    )


def discount_correction(now: FilterState, found: Before, gyro: Floats) -> None:
    """Keep the calibration from taking what a frame did to the estimate for motion."""
    state, (before, bias, values, _) = now.state, found
    if not values or before is state.navigation or now.fixes.reset_ns == state.stamp_ns:
        return
    if rot.angle_between(before.q_xyzw, state.navigation.q_xyzw) > 0.1:
        return
    for name, declared in now.learning.sensors.items():
        blocks = sensor_blocks(name)
        if blocks[0] in values:
            old, new = (
                declared.mount @ each[blocks[0]].correction for each in (values, state.values)
            )
            shear = shear_of_correction(
                by_calibration_at(before, old, rot.subtract(gyro, bias)),
                by_calibration_at(state.navigation, new, rot.subtract(gyro, state.gyro_bias)),
            )
            state.covariance = state.covariance.coupled(POSE, blocks, shear)


def review(now: FilterState, frame: Frame, before: Before, context: Context) -> None:
    """Allow for what the frame has shown up, and take stock a few times a second."""
    state, learning, config = now.state, now.learning, context.config
    _, _, values, noise = before
    if state.imu_noise is not noise:
        _doubt_calibration(now, frame, context)
        learning = now.learning
    block = sensor_blocks(frame.sensor)[1]
    if (
        block in values
        and (step := abs(state.values[block].seconds - values[block].seconds)) > 5e-4
    ):
        doubt = np.array([[(_RELINEARISED * step) ** 2]])
        state.covariance = state.covariance.widened(block, doubt)
    elapsed_ns = state.stamp_ns - learning.reviewed_ns
    if abs(elapsed_ns) < _REVIEW_NS or not (state.values or learning.beliefs):
        return
    if (
        block in learning.beliefs
        and learning.beliefs[block].is_refuted
        and learning.excitation.is_moving
    ):
        wander = np.array([[_CLOCK_WALK**2 * 1e-9 * min(abs(elapsed_ns), _LONGEST_WALK_NS)]])
        state.covariance = state.covariance.widened(block, wander)
    excitation = learning.excitation.after(context.recent(), abs(elapsed_ns) * 1e-9, config.imu)
    beliefs = {
        block: belief.after(
            state.stamp_ns, error_if_declared(state, block, config), state.covariance.of(block)
        )
        if belief.is_due(state.stamp_ns)
        else belief
        for block, belief in learning.beliefs.items()
    }
    now.learning = learning._replace(
        excitation=excitation,
        gates=gates_for(learning, excitation) if config.calibration.estimates_rig else {},
        gyro_floor=learning.gyro_floor.after(context.rates(FLOOR_WINDOW_S)),
        beliefs=beliefs,
        reviewed_ns=state.stamp_ns,
    )
