"""The lasting bias of one of a sensor's redundant numbers, as of one anchor among several.

It is found in parity space, as in RAIM: from the part of the mean residuals that no state of the
sensor explains. So an error of the filter is never taken for it.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..geometry.rotation import Array

_AVERAGED_SAMPLES, _MOST_ROWS = 8, 200
_OUTLIER_RATIO = 12.0
"""A row's squared test statistic must be this many times the others' median, and its own noise."""

_LEAST_REDUNDANCY = 0.1


class _Row(NamedTuple):
    mean: float
    samples: int
    slope: Array


class RowBiases(NamedTuple):
    """Residuals, slopes and biases are in declared standard deviations. Rows go by their keys."""

    rows: Mapping[int, _Row] = MappingProxyType({})
    biases: Mapping[int, float] = MappingProxyType({})

    def after(self, keys: Sequence[int], residuals: Array, slopes: Array) -> "RowBiases":
        rows = dict(self.rows)
        for key, residual, slope in zip(keys, residuals.tolist(), slopes, strict=True):
            mean, samples, _ = rows.pop(key, (0.0, 0, slope))
            samples = min(samples + 1, _AVERAGED_SAMPLES)
            rows[key] = _Row(mean + (residual - mean) / samples, samples, slope)
        rows = dict(list(rows.items())[-_MOST_ROWS:])
        return RowBiases(rows, _biases({key: row for key, row in rows.items() if row.samples > 1}))


def redundancy(slopes: Array) -> int:
    """Return how many rows there are beyond the directions that they measure."""
    return len(slopes) - int(np.linalg.matrix_rank(slopes, 1e-3 * np.abs(slopes).max() + 1e-30))


def _biases(rows: dict[int, _Row]) -> dict[int, float]:
    """Take out the worst row for as long as it stands out, and the rest can still be checked."""
    found: dict[int, float] = {}
    if len(rows) < 3:
        return found
    squares, biases, spare = _parity(rows)
    while spare > 1 and len(found) < len(rows):
        worst = int(squares.argmax())
        key = list(rows)[worst]
        square, bias, noise = squares[worst], float(biases[worst]), 2.0 / rows.pop(key).samples
        if square < _OUTLIER_RATIO * noise:
            break
        squares, biases, spare = _parity(rows)
        if square < _OUTLIER_RATIO * np.median(squares):
            break
        found[key] = bias
    return found


def _parity(rows: Mapping[int, _Row]) -> tuple[Array, Array, float]:
    """Return each row's squared test statistic, its bias if it alone is off, and the redundancy."""
    slopes = np.array([row.slope for row in rows.values()])
    projector = np.eye(len(rows)) - slopes.dot(np.linalg.pinv(slopes, 1e-3))
    left, shares = projector.dot([row.mean for row in rows.values()]), projector.diagonal()
    biases = np.where(shares > _LEAST_REDUNDANCY, left / np.maximum(shares, _LEAST_REDUNDANCY), 0.0)
    return biases * left, biases, round(shares.sum())
