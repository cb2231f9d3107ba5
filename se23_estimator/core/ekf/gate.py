"""The one test for outliers: a chi-square quantile, by the degrees of freedom."""

import math
from functools import cache

import numpy as np

from ..geometry.rotation import Array
from .innovation import Innovation

FALSE_ALARM = 2e-5
"""The share of sound measurements that are gated: a frame in 40 minutes, at 20 Hz."""


@cache
def chi2(dof: int, false_alarm: float = FALSE_ALARM) -> float:
    """Return the value that a chi-square variable exceeds with this probability.

    SciPy has it too, but importing that would add a tenth to the time of a run.
    """
    low, high = 0.0, 200.0 + 4.0 * dof
    for _ in range(40):
        half = 0.25 * (low + high)
        powers = (0.5 * dof - step for step in range(1, dof // 2 + 1))
        tail = sum(math.exp(k * math.log(half) - half - math.lgamma(k + 1.0)) for k in powers)
        if tail + (dof % 2) * math.erfc(math.sqrt(half)) > false_alarm:
            low = 2.0 * half
        else:
            high = 2.0 * half
    return high


def inliers_of(innovation: Innovation, size: int, false_alarm: float) -> Array:
    """Tell which groups of `size` rows, such as a landmark's, pass.

    Each is first tested against the prediction alone, so that a majority of outliers cannot
    outvote the others. Then the group that the rest predict worst is left out, until all pass.
    That second test keeps its power when the prediction is vague.
    """
    limit, residual, inverse = chi2(size, false_alarm), innovation.residual, innovation.inverse
    if innovation.nis < limit:
        return np.ones(len(residual) // size, dtype=bool)
    passed = _squares(innovation.cov, residual, size) < limit
    left = passed.nonzero()[0]
    if len(left) < len(passed):
        rows = passed.repeat(size)
        residual, inverse = residual[rows], np.linalg.inv(innovation.cov[rows][:, rows])
    while len(left) > 1:
        squares = _squares(inverse, inverse.dot(residual), size)
        worst = int(squares.argmax())
        if squares[worst] < limit:
            break
        passed[left[worst]] = False
        rest = (left != left[worst]).repeat(size)
        off_diagonal, own = inverse[rest][:, ~rest], inverse[~rest][:, ~rest]
        inverse = inverse[rest][:, rest] - off_diagonal.dot(np.linalg.solve(own, off_diagonal.T))
        residual, left = residual[rest], np.delete(left, worst)
    return passed


def pose_nis(innovation: Innovation) -> float:
    """Return the part of the NIS that a change of pose explains. Many rows would hide it."""
    information, gradient = innovation.information(6), innovation.gradient[:6]
    information.flat[::7] *= 1.0 + 1e-9
    information.flat[::7] += 1e-12
    return float(np.linalg.solve(information, gradient).dot(gradient))


def _squares(matrix: Array, vector: Array, size: int) -> Array:
    """Return v' M^-1 v for each diagonal block of a matrix, and its part of a vector."""
    if size == 1:
        return vector * vector / matrix.diagonal()
    parts = vector.reshape(-1, size, 1)
    index = np.arange(len(parts))
    blocks = matrix.reshape(len(parts), size, -1, size)[index, :, index]
    return (parts * np.linalg.solve(blocks, parts)).sum(axis=(1, 2))
