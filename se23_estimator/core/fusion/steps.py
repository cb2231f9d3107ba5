"""The least step of the estimate that would explain a residual, and taking that step."""

import math
from collections.abc import Callable

import numpy as np

from ..ekf.blocks import NAVIGATION
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.rotation import Array
from .model import Observation

_STEP_VARIANCES = np.repeat([1.0, 300.0, 1.0], 3) ** 2
"""Shares a step out among attitude, position and velocity, where the rows leave that open.

The position takes all that it can explain, so that a jump does not turn a sensor's lever.
"""

_MOST_ITERATIONS, _WIDEST_JUMP_M = 5, 10.0
"""A jump is opened by at most so many metres, which keeps the covariance well conditioned."""


def size_of(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def explaining_step(observation: Observation) -> Array:
    """Return the least change of attitude, position and velocity that explains the residual."""
    return _gain(observation)[1].dot(observation.measurement.residual)


def jumped(state: State, observe: Callable[[State], Observation | None]) -> State:
    """Move the estimate to where the sample puts it, by Gauss-Newton, and leave that step open.

    A jump is no motion. So the velocity turns with the attitude, and is otherwise left as it is.
    """
    state, whole = state.unanchored(), np.zeros(9)
    measured = np.zeros((9, 9))
    for _ in range(_MOST_ITERATIONS):
        if (observation := observe(state)) is None:
            break
        (rows, gain), (q_xyzw, position, velocity) = _gain(observation), state.navigation
        step, measured = gain.dot(observation.measurement.residual), gain.dot(rows)
        turn = rot.exp(step[:3].tolist())
        navigation = state.navigation._replace(
            q_xyzw=rot.normalised(rot.multiply(turn, q_xyzw)),
            position=rot.add(position, step[3:6].tolist()),
            velocity=rot.add(rot.rotate(turn, velocity), step[6:].tolist()),
        )
        by_old = np.kron(np.eye(3), rot.to_matrix(turn))
        covariance = state.covariance.replaced(NAVIGATION, {NAVIGATION: by_old}, np.zeros((9, 9)))
        state, whole = state._replace(navigation=navigation, covariance=covariance), whole + step
    # Only what the sample measures is opened. A planar pose would never close the height again.
    variances = (
        np.minimum(np.linalg.norm(whole.reshape(3, 3), axis=1), _WIDEST_JUMP_M).repeat(3) ** 2
    )
    return state.inflated(NAVIGATION, (measured * variances).dot(measured.T))


def _gain(observation: Observation) -> tuple[Array, Array]:
    """Return the Jacobian by attitude, position and velocity, and its regularised inverse."""
    rows = next(iter(observation.measurement.jacobian.values()))[:, :9]
    return rows, np.linalg.solve(rows.T.dot(rows) + np.diag(1.0 / _STEP_VARIANCES), rows.T)
