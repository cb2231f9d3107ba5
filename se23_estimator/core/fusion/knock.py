"""A sensor that turns on the spot, while the gyro shows no turn: either of them may be at fault.

The sensor may have been knocked, or the gyro clipped. So its extrinsics are opened by that turn, as
the attitude is, and the motion that follows tells which it was.
"""

import math

import numpy as np

from ..calibration.extrinsics import sensor_blocks
from ..calibration.sensor_view import TIME_COLUMN
from ..ekf.gate import chi2
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.rotation import Array
from ..types import NEVER
from .context import Context
from .model import AnyModel
from .snapshot import ModelStatus
from .solving import Solution

_LEAST, _MOST = math.radians(0.7), math.radians(30.0)
"""A larger turn is beyond what the calibration can follow."""

_QUIET_NS = 2_000_000_000
"""Turns that follow each other sooner come of a lasting fault."""

_LINEARISATION_NIS_SHARE = 0.02
"""The share of the NIS that a linear turn leaves of a true one."""

_OTHER_AXES_SHARE = 0.01
"""The share of the turn's square that is added about every axis, as the turn is only estimated."""

_ROTATION = slice(TIME_COLUMN - 6, TIME_COLUMN - 3)


def knock_of(state: State, model: AnyModel, solution: Solution, context: Context) -> Array | None:
    """Return the sensor's turn in its own axes, if that alone explains a sudden contradiction.

    This is a generalised likelihood ratio test. One landmark is no witness: it may have moved.
    """
    assert context.snapshot is not None
    status, prior = context.status, state.priors.get(sensor_blocks(model.sensor)[0])
    if prior is None or not prior.slab_variance[0] or not model.policy.on_map or state.is_ambiguous:
        return None
    onset_ns = state.stamp_ns if status.disputing_ns == NEVER else status.disputing_ns
    is_sudden = (onset_ns - status.last_fused_ns) * 1e-9 < 2.5 * status.period_s
    is_quiet = state.stamp_ns - context.snapshot.epochs.upset_ns > _QUIET_NS
    innovation, rows = solution.innovation, len(solution.innovation.residual)
    ids = solution.observation.ids
    is_lone = ids is not None and len(ids) < 2 and not model.policy.is_arbitrated
    if is_lone or rows < 6 or not (is_sudden and is_quiet):
        return None
    gradient = innovation.gradient[_ROTATION]
    information = innovation.information(_ROTATION.stop)[_ROTATION, _ROTATION]
    turn = np.linalg.solve(information + np.eye(3) / _MOST**2, gradient)
    is_explained = (1.0 - _LINEARISATION_NIS_SHARE) * innovation.nis - gradient.dot(turn) < chi2(
        rows - 3
    )
    return turn if is_explained and _LEAST < math.hypot(*turn) < _MOST else None


def with_knock(
    state: State, sensor: str, turn: Array, is_sure: bool, status: ModelStatus
) -> tuple[State, ModelStatus]:
    """Open the sensor's rotation, and note what it was before. If `is_sure`, turn it too."""
    block = sensor_blocks(sensor)[0]
    x, y, z, *lever = state.value(block).tolist()
    noise = _OTHER_AXES_SHARE * turn.dot(turn) * np.eye(3)
    if is_sure:
        turned = rot.log(rot.multiply(rot.exp((x, y, z)), rot.exp(turn.tolist())))
        state = state.with_value(block, np.array([*turned, *lever]))
    else:
        noise += np.outer(turn, turn)
    status = status._replace(before_knock=status.before_knock or (x, y, z))
    return state.inflated(block, np.pad(noise, (0, 3))), status
