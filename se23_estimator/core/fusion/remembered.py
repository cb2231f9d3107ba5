"""What was learnt before a restart, and how it enters a new state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..calibration.imu_scale import biases_of
from ..config import Config
from ..ekf.blocks import ACCEL_BIAS, GYRO_BIAS, Block
from ..ekf.state import State
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Vec3

_AGEING_SHARE = 0.05
"""The share of its prior's standard deviation by which calibration may change over a restart."""

_TURN_ON_GYRO_STDDEV = 0.01
"""rad/s by which a MEMS gyro's bias differs from one start to the next."""

_SAME_DECLARATION = 1e-4


class RememberedBlock(NamedTuple):
    declared: Array
    """The values from which `mean` is a deviation."""
    mean: Array
    covariance: Array


class Remembered(NamedTuple):
    gyro_bias: Vec3
    gyro_bias_stddev: Vec3
    accel_bias: Vec3
    blocks: Mapping[str, RememberedBlock]
    """By name."""
    map_T_base: Pose | None = None
    georeference: Mapping[str, Any] | None = None
    """The values of the parameters that put that pose's map on the Earth."""


def remembered_of(state: State, config: Config, before: Remembered | None) -> Remembered:
    """Return the biases and the calibration. That of a sensor not heard since `before` stays."""
    blocks = dict(before.blocks) if before else {}
    for block in state.covariance.layout.sizes:
        if block.declared is not None:
            declared = np.array(block.declared(state, config), float)
            mean, covariance = state.value(block), state.covariance.of(block)
            blocks[block.name] = RememberedBlock(declared, mean, covariance)
    x, y, z = np.sqrt(np.abs(state.covariance.variances(GYRO_BIAS))).tolist()
    gyro_bias, accel_bias = biases_of(state)
    return Remembered(gyro_bias, (x, y, z), accel_bias, blocks)


def with_biases(state: State, remembered: Remembered | None) -> State:
    """Start a new state from the remembered biases."""
    if remembered is None:
        return state
    variances = np.square(remembered.gyro_bias_stddev) + _TURN_ON_GYRO_STDDEV**2
    variances = np.minimum(variances, state.covariance.variances(GYRO_BIAS))
    state = state.with_value(GYRO_BIAS, np.array(remembered.gyro_bias))
    state = state.with_value(ACCEL_BIAS, np.array(remembered.accel_bias))
    return state.forgotten(GYRO_BIAS, np.diag(variances))


def with_calibration(state: State, before: State, remembered: Remembered, config: Config) -> State:
    """Start each block that `before` lacks from what was learnt, if it is declared as it was."""
    for block in state.covariance.layout.sizes:
        saved = None if before.has(block) else remembered.blocks.get(block.name)
        if saved is not None and _fits(saved, block, state, config):
            prior = state.covariance.variances(block)
            free = prior > 0.0
            covariance = saved.covariance + np.diag(_AGEING_SHARE**2 * prior)
            # No deviation grows beyond the prior's, however often the robot restarts.
            shares = np.sqrt(np.minimum(prior / (covariance.diagonal() + 1e-300), 1.0))
            state = state.with_value(block, saved.mean * free)
            state = state.forgotten(block, covariance * np.outer(shares, shares))
    return state


def _fits(saved: RememberedBlock, block: Block, state: State, config: Config) -> bool:
    if block.declared is None or len(saved.mean) != len(state.value(block)):
        return False
    declared = block.declared(state, config)
    return len(declared) == len(saved.declared) and np.allclose(
        declared, saved.declared, rtol=0.0, atol=_SAME_DECLARATION
    )
