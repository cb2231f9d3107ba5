"""Tracks that outlive the window and stay in the state. They hold a camera that hardly moves."""

from typing import NamedTuple

import numpy as np

from ....core.ekf.blocks import Block, Members, Part
from ....core.ekf.state import State
from ....core.geometry.rotation import Array
from ..sightings import block_diagonal
from .triangulation import Triangulated

_MOST_POINTS, _VAGUEST_DEPTH = 24, 0.1
"""A point joins once its depth is known to this share, so that its rows are linear."""


class Placed(NamedTuple):
    ids: Array = np.empty(0, dtype=np.int64)
    positions: Array = np.empty((0, 3))


def placed_in(state: State, block: Block) -> Placed:
    """Return them as they are estimated."""
    if not state.has(block):
        return Placed()
    ids, positions = state.nominal[block]
    return Placed(ids, positions + state.value(block).reshape(-1, 3))


def without_points(state: State, block: Block, gone: Array) -> State:
    if not gone.any():
        return state
    ids, positions = state.nominal[block]
    state = state.with_nominal(block, Placed(ids[~gone], positions[~gone]))
    return state.removed(Members(block, np.flatnonzero(gone)))


def with_best_points(
    state: State, block: Block, ids: Array, fits: Triangulated, may_join: Array, columns: Part
) -> State:
    """Fill the free places with the tracks whose depth is known best."""
    old: Placed = state.nominal.get(block, Placed())
    if (room := _MOST_POINTS - len(old.ids)) <= 0 or not may_join.any():
        return state
    by_state = fits.fit_by_state[:, 2]
    variances = (by_state.dot(state.covariance.of(columns)) * by_state).sum(axis=1)
    shares = np.sqrt(np.abs(variances + fits.fit_covariances[:, 2, 2])) / fits.inverse_depths
    new = np.flatnonzero(may_join & (shares < _VAGUEST_DEPTH))
    if not len(new := new[shares[new].argsort()[:room]]):
        return state
    by_fit = fits.point_by_fit[new]
    noise = block_diagonal(by_fit @ fits.fit_covariances[new] @ by_fit.swapaxes(1, 2))
    jacobian = (by_fit @ fits.fit_by_state[new]).reshape(len(noise), -1)
    placed = Placed(np.append(old.ids, ids[new]), np.vstack([old.positions, fits.points[new]]))
    return state.added(block, noise, {columns: jacobian}).with_nominal(block, placed)
