"""A camera whose tracks show no parallax has not moved, though it may have turned.

No track has a depth then, so none would show that the IMU's velocity drifts.
"""

import numpy as np

from ....core.ekf.blocks import Block, Members
from ....core.ekf.gate import chi2
from ....core.ekf.state import State
from ....core.geometry.rotation import Array
from .bearings import DIRECTION, across_of, is_seen
from .window import Cameras

_BASELINE_CLONES, _FEWEST_TRACKS = 5, 10
"""Clones between the two that are compared. So many successive comparisons share their error."""

_STATIC_SHARE, _STATIC_VARIANCE_RATIO = 0.3, 3.0
"""This share of the tracks must stay within so many times the variance of their noise."""

_UNSEEN_SIGMAS, _GATE = 3.0, 0.01


def rows_without_parallax(
    state: State, block: Block, cameras: Cameras, noise: float, scene_range: float
) -> tuple[Array, Array] | None:
    """Measure no move between two clones, to what a scene at this range would hide.

    Return whitened residuals and their Jacobian by all clones, unless the state denies them.
    """
    sightings, count = state.nominal[block].sightings, len(cameras.positions)
    if (old := max(count - 1 - _BASELINE_CLONES, 0)) > count - 3:
        return None
    before, after = sightings[is_seen(sightings[:, [old, -1]]).all(axis=1)][:, [old, -1]].swapaxes(
        0, 1
    )
    if len(before) < _FEWEST_TRACKS:
        return None
    old_R_new = cameras.map_R_camera[old].T.dot(cameras.map_R_camera[-1])
    moves = np.einsum("nij,nj->ni", across_of(before), after[:, DIRECTION].dot(old_R_new.T))
    squares = np.sort(np.einsum("ni,ni->n", moves, moves)) / (2.0 * noise)
    if squares[int(_STATIC_SHARE * len(squares))] > _STATIC_VARIANCE_RATIO * chi2(
        2, 1.0 - _STATIC_SHARE
    ):
        return None
    radians = np.sqrt(noise) / np.median(np.linalg.norm(across_of(before)[:, 0], axis=1))
    stddev = _UNSEEN_SIGMAS * radians * scene_range * np.sqrt(_BASELINE_CLONES)
    residual = (cameras.positions[old] - cameras.positions[-1]) / stddev
    jacobian = np.zeros((3, count, 6))
    jacobian[:, old, 3:], jacobian[:, -1, 3:] = -np.eye(3) / stddev, np.eye(3) / stddev
    pair = np.array([old, count - 1])
    innovation_cov = state.covariance.through(
        {Members(block, pair): jacobian[:, pair].reshape(3, 12)}
    )
    if residual.dot(
        np.linalg.solve(innovation_cov + np.eye(3) / _BASELINE_CLONES, residual)
    ) > chi2(3, _GATE):
        return None
    return residual, jacobian.reshape(3, -1)
