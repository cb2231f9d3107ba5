"""The gain of the blocks beyond the inertial ones, and how it joins the paper's law."""

import numpy as np

from ..correction.update import Gain, Innovation, kalman_gain
from ..geometry.rotation import Array
from ..measurements.sensor_view import SensorView
from ..state.blocks import GRAVITY, INERTIAL, POSE, REFINED, TAGS, WHEELS, Block, Part
from ..state.state import State
from .learning import Learning

_ALONG = (*INERTIAL, WHEELS)


def learning_gain(
    state: State,
    learning: Learning,
    innovation: Innovation,
    teaches: bool,
    sensor: SensorView | None = None,
    kalman: Gain | None = None,
) -> Gain:
    """Return the Kalman gain, less its rows for what this frame must leave as it is.

    The covariance still allows for those quantities' errors, as in Schmidt's filter. What the
    sensor's calibration is denied goes to the pose, so that the sensor ends where the frame has it.
    A `kalman` that is given may hold more in its correction, and that is withheld alike.
    """
    kalman = kalman or kalman_gain(innovation)
    if (teaches and not learning.gates) or not (learning.beliefs or state.sets or state.values):
        return kalman
    matrix, layout = np.column_stack(kalman), state.covariance.layout
    own = sensor.by_calibration() if sensor else {}
    wanted = {part: matrix[layout[part]].copy() for part in own}
    if teaches:
        for blocks, gate in learning.gates.items():
            allowed = gate.dot(matrix[layout[blocks]])
            if WHEELS in state.values:
                _deny_along(state, matrix, blocks, allowed, (WHEELS,) if sensor else _ALONG)
            matrix[layout[blocks]] = allowed
    else:
        if sensor is None and WHEELS in state.values and learning.sensors:
            _deny_along(state, matrix, tuple(state.values), 0.0, INERTIAL)
        for block in (GRAVITY, *state.values, *(state.sets.keys() & {TAGS, REFINED})):
            matrix[layout[block]] = 0.0
    for part, equivalent in own.items():
        matrix[layout[POSE]] += equivalent.dot(wanted[part] - matrix[layout[part]])
    return Gain(matrix[:, 0], matrix[:, 1:])


def _deny_along(
    state: State, matrix: Array, blocks: Part, allowed: Array | float, others: tuple[Block, ...]
) -> None:
    """Take from the others' rows what they would only have gained along with these blocks."""
    covariance, layout = state.covariance, state.covariance.layout
    own = covariance.of(blocks)
    denied = np.linalg.solve(own + _RIDGE[: len(own), : len(own)], matrix[layout[blocks]] - allowed)
    matrix[layout.rows(others)] -= covariance.of(others, blocks).dot(denied)


def explained(state: State, correction: Array, columns: Array | slice, jacobian: Array) -> Array:
    """Return how much of a residual the calibration's and the map's corrections account for."""
    rest = correction.copy()
    rest[state.covariance.layout.inertial] = 0.0
    return jacobian.dot(rest[columns])


def carried(state: State, learning: Learning, correction: Array) -> Array:
    """Return the correction, in which the inertial blocks move only along with the calibration.

    They are then where they would be had the calibration been right from the start. Without that,
    a fixed gain would trail each correction of it.
    """
    covariance, parts, moved = state.covariance, tuple(learning.beliefs), correction.copy()
    layout = covariance.layout
    moved[layout.inertial] = 0.0
    if parts:
        rows = covariance.of(parts, (*INERTIAL, *parts))
        own = rows[:, layout.inertial.stop :]
        weights = np.linalg.solve(own + _RIDGE[: len(own), : len(own)], correction[layout[parts]])
        moved[layout.inertial] = weights.dot(rows[:, layout.inertial])
    return moved


_RIDGE = 1e-16 * np.eye(64)
"""Makes room for a quantity that is held fixed."""
