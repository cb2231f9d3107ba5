"""Which directions of the calibration are consider states, that no update moves."""

from functools import cache

import numpy as np

from ..ekf.blocks import GRAVITY, TAGS, Block
from ..ekf.state import State
from ..geometry.rotation import Array
from .extrinsics import sensor_blocks, sensors_of
from .imu_scale import IMU_SCALES
from .observability import Excitation
from .optics import optics_blocks

_all_of = cache(np.eye)


def with_unobservable_frozen(state: State, excitation: Excitation, settled: bool) -> State:
    """Freeze what the recent motion cannot show, and all until landmarks have settled the pose."""
    is_one_tag = _rests_on_one_tag(state)
    if settled and excitation.shows_all and not (state.frozen or is_one_tag):
        return state
    hidden: dict[Block, Array | None] = {GRAVITY: _all_of(2) if is_one_tag else None}
    hidden.update(dict.fromkeys(IMU_SCALES, None if excitation.shows_time_offset else _all_of(9)))
    for nominal in sensors_of(state):
        extrinsics, offset = sensor_blocks(nominal.sensor)
        readout = optics_blocks(nominal.sensor)[1]
        timing = None if excitation.shows_time_offset else _all_of(1)
        hidden[extrinsics] = excitation.hidden_of(nominal.imu_T_sensor) if settled else None
        hidden.update({offset: timing, readout: timing})
    for block, directions in hidden.items():
        if block in state.priors:
            state = state.with_frozen(block, directions if settled else _all_of(block.width))
    return state


def _rests_on_one_tag(state: State) -> bool:
    """Its own tilt cannot be told from the map's, and the two would wander off together."""
    tags = state.nominal.get(TAGS)
    if tags is None or len(tags.ids) > 1:
        return False
    return bool(tags.stddevs[0, 3:].any()) and len(sensors_of(state)) == 1
