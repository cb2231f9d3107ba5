"""A sparse normal matrix's Cholesky factor, by the multifrontal method.

The columns are cut into ranges. Each is eliminated in one dense front, whose Schur complement goes
to the front of its first column. So the work is LAPACK's, where SciPy's sparse LU takes three
times as long.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..core.geometry.rotation import Array

_DAMPING = 1e-14
"""This share is added to the diagonal, which keeps it positive where nothing is measured."""


class _Front(NamedTuple):
    own: slice
    later: Array
    """The other columns that it touches."""
    factor: Array
    coupling: Array


class Cholesky:
    def __init__(self, groups: Iterable[tuple[Array, Array]], cuts: Array) -> None:
        """Factor the sum of J' J, over Jacobians (n, m, k) with their columns (n, k).

        `cuts` are where the ranges begin, and where the last ends.
        """
        rows: list[list[tuple[Array, Array, Array]]] = [[] for _ in cuts[1:]]
        passed: list[list[tuple[Array, Array]]] = [[] for _ in cuts[1:]]
        diagonal = np.zeros(cuts[-1])
        for jacobians, columns in groups:
            squares = np.einsum("nmk,nmk->nk", jacobians, jacobians)
            diagonal += np.bincount(columns.ravel(), squares.ravel(), len(diagonal))
            fronts = cuts.searchsorted(columns.min(axis=1), "right") - 1
            order = fronts.argsort()
            for which in np.split(order, np.flatnonzero(np.diff(fronts[order])) + 1):
                rows[fronts[which[0]]].append((jacobians, columns, which))
        self._fronts: list[_Front] = []
        for index, (start, end) in enumerate(pairwise(cuts.tolist())):
            measured = [(each[which], columns[which]) for each, columns, which in rows[index]]
            touched, normal = _assembled(np.arange(start, end), measured, passed[index])
            size, passed[index] = end - start, []
            own = normal[:size, :size] + np.diag(_DAMPING * diagonal[start:end])
            factor = cholesky(own, lower=True, check_finite=False)
            coupling = solve_triangular(
                factor, normal[:size, size:], lower=True, check_finite=False
            )
            self._fronts.append(
                _Front(slice(start, end), later := touched[size:], factor, coupling)
            )
            if len(later):
                complement = normal[size:, size:] - coupling.T @ coupling
                passed[cuts.searchsorted(later[0], "right") - 1].append((complement, later))

    def solve(self, gradients: Array) -> Array:
        """Return the solution for each column."""
        found = np.array(gradients, dtype=float)
        for own, later, factor, coupling in self._fronts:
            found[own] = solve_triangular(factor, found[own], lower=True, check_finite=False)
            found[later] -= coupling.T @ found[own]
        for own, later, factor, coupling in reversed(self._fronts):
            left = found[own] - coupling @ found[later]
            found[own] = solve_triangular(factor, left, "T", lower=True, check_finite=False)
        return found


def _assembled(
    own: Array, measured: list[tuple[Array, Array]], passed: list[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return the columns of a front, and its dense normal matrix."""
    touched = np.unique(np.concatenate([own, *(each.ravel() for _, each in measured + passed)]))
    size, places, values = len(touched), [np.empty(0, dtype=int)], [np.empty(0)]
    for jacobians, columns in measured:
        local = touched.searchsorted(columns)
        places.append((size * local[:, :, None] + local[:, None, :]).ravel())
        values.append((jacobians.swapaxes(1, 2) @ jacobians).ravel())
    normal = np.bincount(np.concatenate(places), np.concatenate(values), size * size)
    normal = normal.astype(float, copy=False).reshape(size, size)
    for complement, columns in passed:
        local = touched.searchsorted(columns)
        normal[local[:, None], local] += complement
    return touched, normal
