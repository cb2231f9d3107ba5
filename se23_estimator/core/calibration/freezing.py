"""Which directions of the calibration are consider states, that no update moves."""

from functools import cache

import numpy as np

from ..ekf.blocks import GRAVITY, Block
from ..ekf.state import State
from ..geometry.rotation import Array
from .extrinsics import sensor_blocks, sensors_of
from .observability import Excitation

_all_of = cache(np.eye)


def with_unobservable_frozen(state: State, excitation: Excitation, settled: bool) -> State:
    """Freeze what the recent motion cannot show, and all until a source has settled the pose."""
    hides_tilt = any(block.hides_map_tilt(state) for block in state.covariance.layout.nonlinear)
    if settled and excitation.shows_all and not (state.frozen or hides_tilt):
        return state
    hidden: dict[Block, Array | None] = {GRAVITY: _all_of(2) if hides_tilt else None}
    for block in state.priors:
        if block.needs_motion:
            hidden[block] = None if excitation.shows_time_offset else _all_of(block.width)
    for nominal in sensors_of(state):
        extrinsics = sensor_blocks(nominal.sensor)[0]
        hidden[extrinsics] = excitation.hidden_of(nominal.imu_T_sensor) if settled else None
    for block, directions in hidden.items():
        if block in state.priors:
            state = state.with_frozen(block, directions if settled else _all_of(block.width))
    return state


def with_position_measured(state: State) -> State:
    """Free the blocks that dead reckoning has frozen."""
    for block in state.frozen:
        if block.needs_position:
            state = state.with_frozen(block, None)
    return state
