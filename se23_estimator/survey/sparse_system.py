"""Linear least squares in blocks, with draws of the solution's errors."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..core.geometry.rotation import Array
from .cholesky import Cholesky

Rows = tuple[Array, Array, Array]
"""For n measurements of m rows that depend on k unknowns: (n, m), (n, m, k), and columns (n, k)."""

_SAMPLES_AT_ONCE, _PROBES, _PRIOR_DOF = 32, 8, 5.0


class SparseSystem:
    """Minimises |residual - J x|. The unknowns are eliminated in the order of their columns."""

    def __init__(self, groups: Sequence[Rows], cuts: Array) -> None:
        """Stack the rows, and factor their normal equations.

        `cuts` bound the ranges of columns that are eliminated together.
        """
        parts, size = [], int(cuts[-1])
        for _, jacobians, columns in groups:
            count, height, width = jacobians.shape
            indices = np.repeat(columns.astype(np.int32), height, axis=0).ravel()
            starts = np.arange(0, count * height * width + 1, width)
            parts.append(
                sparse.csr_matrix((jacobians.ravel(), indices, starts), (count * height, size))
            )
        self._jacobian = sparse.vstack(parts, format="csr")
        self._residual = np.concatenate([residuals.ravel() for residuals, _, _ in groups])
        self._solve = Cholesky([(each, columns) for _, each, columns in groups], cuts).solve

    def step(self) -> tuple[Array, float]:
        """Return the solution, and by how much it lowers the sum of squares."""
        gradient = self._jacobian.T @ self._residual
        step = self._solve(gradient[:, None])[:, 0]
        return step, float(step @ gradient)

    def variance_ratio(self, rows: Array, step: Array) -> float:
        """Return Helmert's estimate for some rows: their squares left, over their redundancy."""
        jacobian = self._jacobian[rows]
        left = self._residual[rows] - jacobian @ step
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(rows), _PROBES))
        explained = jacobian.T @ probes
        redundancy = len(rows) - float((explained * self._solve(explained)).sum()) / _PROBES
        return (float(left @ left) + _PRIOR_DOF) / (max(redundancy, 0.0) + _PRIOR_DOF)

    def errors(self, columns: Array, count: int) -> Array:
        """Return draws of some unknowns' errors, a row each.

        That costs the same however many are asked for, where an inverse would not.
        """
        random, rows = np.random.default_rng(0), len(self._residual)
        draws = [
            self._solve(
                self._jacobian.T @ random.standard_normal((rows, _SAMPLES_AT_ONCE), np.float32)
            )[columns]
            for _ in range(0, count, _SAMPLES_AT_ONCE)
        ]
        return np.hstack(draws).T
