"""A linear regression of motion on an IMU's readings, for any matrix that may correct those."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.rotation import Array

_INLIER_SHARE, _UNEXPLAINED_SHARE = 0.9, 0.35
"""The share of the samples that counts, and the most of their motion that a fit may leave."""


class Regression(NamedTuple):
    """seen = by_matrix @ N.ravel() + noise, where N takes a reading to the true value.

    The first rows are the `samples`. Any more hold the prior of what was projected out.
    """

    seen: Array
    by_matrix: Array
    samples: int
    dof: float
    """How many independent numbers that is, and no more than the model's errors allow."""
    noise: float
    """A floor under the RMS misfit."""

    def misfits(self, matrices: Array) -> Array:
        """Return the mean square for each of a stack of N, without the worst samples."""
        squares = ((self.seen - np.inner(matrices.reshape(-1, 9), self.by_matrix)) ** 2).sum(axis=2)
        kept = np.sort(squares[:, : self.samples])[:, : round(_INLIER_SHARE * self.samples)]
        total = kept.sum(axis=1) + squares[:, self.samples :].sum(axis=1)
        return total / max(3 * kept.shape[1], 1) + self.noise**2

    def explains(self, misfit: float) -> bool:
        motion = float((self.seen[: self.samples] ** 2).sum()) / max(3 * self.samples, 1)
        return misfit - self.noise**2 < _UNEXPLAINED_SHARE * motion


def regression_of(rows: Array, ridge: Array, dof: float, noise: float) -> Regression:
    """Take rows (n, 3, 10 + k) of what is seen, its nine columns by N, and k of nuisance.

    The nuisance is fitted to each of the ten and taken out, with `ridge` as the root of its prior.
    """
    prior = np.eye(3 * math.ceil(len(ridge) / 3), len(ridge)) * ridge
    columns = np.vstack([rows[..., 10:].reshape(-1, len(ridge)), prior])
    left = np.vstack([rows[..., :10].reshape(-1, 10), np.zeros((len(prior), 10))])
    left -= columns @ np.linalg.solve(columns.T @ columns, columns.T @ left)
    left = left.reshape(-1, 3, 10)
    return Regression(left[..., 0], left[..., 1:], len(rows), dof, noise)
