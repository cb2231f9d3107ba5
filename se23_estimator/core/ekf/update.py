"""The Kalman gain, with the directions that must not move projected out of it."""

import numpy as np

from ..geometry.rotation import Array
from .innovation import Innovation
from .state import State


def gain_of(state: State, innovation: Innovation, bias: Array | None = None) -> tuple[Array, Array]:
    """Return the gain K = P H' S^-1 and the correction, less their parts along frozen directions D.

    Those are consider (Schmidt) states: the covariance still allows for their error. The other
    rows become the gain of a filter that takes them for exact, which is K projected along P⁺ D.
    Merely zeroing their rows would move the pose by an estimate of them that is never made.

    `bias` is the mean of H' S^-1 r over the first columns, where noise in H makes that not zero.
    """
    gain = innovation.HP.T.dot(innovation.inverse)
    correction = gain.dot(innovation.residual)
    if bias is not None:
        columns = innovation.columns
        pulled = state.covariance.premultiplied(
            slice(len(bias)) if type(columns) is slice else columns[: len(bias)], bias
        )
        correction -= pulled - gain.dot(innovation.jacobian.dot(pulled[columns]))
    if not state.frozen:
        return gain, correction
    both = np.concatenate([gain, correction[:, None]], axis=1)
    both = without_frozen(state, both, innovation.HP)
    return both[:, :-1], both[:, -1]


def without_frozen(state: State, gain: Array, HP: Array) -> Array:
    """Project a Kalman gain, and any further columns, along P⁺ D."""
    if not state.frozen:
        return gain
    directions = _frozen_directions(state)
    along = state.covariance.premultiplied(slice(None), directions.T).T
    along -= gain[:, : len(HP)].dot(HP.dot(directions))
    own = directions.T.dot(along)
    own.flat[:: len(own) + 1] += 1e-20
    gain = gain - along.dot(np.linalg.solve(own, directions.T.dot(gain)))
    gain -= directions.dot(directions.T.dot(gain))  # What rounding has left.
    return gain


def _frozen_directions(state: State) -> Array:
    layout, first = state.covariance.layout, 0
    directions = np.zeros((layout.size, sum([each.shape[1] for each in state.frozen.values()])))
    for block, own in state.frozen.items():
        directions[layout[block], first : (first := first + own.shape[1])] = own
    return directions
