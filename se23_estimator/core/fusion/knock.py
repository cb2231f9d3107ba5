"""A sensor that turns on the spot, while the gyro shows no turn: either of them may be at fault.

The sensor may have been knocked, or the gyro clipped. So its extrinsics are opened by that turn, as
the attitude is, and the motion that follows tells which it was.
"""

import math
from typing import Any

import numpy as np

from ..calibration.extrinsics import sensor_blocks
from ..ekf.state import State
from ..geometry import rotation as rot
from ..types import NEVER
from .arbitration import explaining_step
from .context import Context
from .model import Model, Observation
from .snapshot import ModelStatus

_LEAST, _MOST = math.radians(0.7), math.radians(30.0)
"""A larger turn is beyond what the calibration can follow."""

_ARM = 1.0
"""m. A sensor that has moved further than its turn at this arm was not merely turned."""


def may_be_knocked(
    state: State, model: Model[Any, Any, Any], observation: Observation, context: Context
) -> bool:
    """Tell whether the dispute began with a turn about the sensor, from one sample to the next."""
    status, prior = context.status, state.priors.get(sensor_blocks(model.sensor)[0])
    if prior is None or not prior.if_wrong[0] or not model.policy.on_map or state.is_ambiguous:
        return False
    onset_ns = state.stamp_ns if status.disputing_ns == NEVER else status.disputing_ns
    if (onset_ns - status.last_fused_ns) * 1e-9 > 2.5 * status.period_s:
        return False
    turn, move, _ = np.linalg.norm(explaining_step(observation).reshape(3, 3), axis=1).tolist()
    return _LEAST < turn < _MOST and move < _ARM * turn


def with_knock(
    state: State, sensor: str, observation: Observation, status: ModelStatus
) -> tuple[State, ModelStatus]:
    """Open the sensor's rotation about the turn's axis, and note what it was before."""
    block = sensor_blocks(sensor)[0]
    q_xyzw = rot.multiply(state.navigation.q_xyzw, state.nominal[block].imu_T_sensor.q_xyzw)
    turn = np.array(rot.rotate(rot.conjugate(q_xyzw), explaining_step(observation)[:3].tolist()))
    noise = np.pad(np.outer(turn, turn) + 0.1 * turn.dot(turn) * np.eye(3), (0, 3))
    if status.before_knock is None:
        x, y, z = state.value(block)[:3].tolist()
        status = status._replace(before_knock=(x, y, z))
    return state.inflated(block, noise), status
