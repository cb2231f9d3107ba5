"""Matrices that are linear in a few numbers, such as those made of 3x3 blocks."""

import struct
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from .rotation import Array, skew

Block = tuple[slice, slice, Array]
"""Rows, columns, and what one unit of each coefficient puts there: shape (k, 3, 3)."""

SCALAR = np.eye(3)[None]
"""One coefficient c gives c I."""

CROSS = skew(np.eye(3))
"""Three coefficients v give [v]x."""

MATRIX = np.eye(9).reshape(9, 3, 3)
"""Nine coefficients give the block row by row."""

ROTATION = np.array([
    *(np.diag(2.0 * unit - 1.0) for unit in np.eye(3)), np.eye(3),
    *(2.0 * np.abs(CROSS[::-1])), *(2.0 * CROSS),
])  # fmt: skip
"""The products xx, yy, zz, ww, xy, xz, yz, wx, wy, wz of a quaternion give its matrix."""


def rows_of(rows: Iterable[Iterable[float]], width: int) -> Array:
    """Return a matrix of tuples of floats, in half the time that `np.array` takes."""
    return np.fromiter(chain.from_iterable(rows), float).reshape(-1, width)


class LinearMatrix:
    """A constant plus coefficients times units: one dot product, where assigning would take many.

    Given arrays for coefficients, it returns a stack.
    """

    def __init__(self, constant: Array, units: Array) -> None:
        self._shape = constant.shape
        self._basis = np.vstack([constant.reshape(1, -1), units.reshape(len(units), -1)])
        self._pack = struct.Struct(f"{len(self._basis)}d").pack

    def __call__(self, coefficients: Sequence[Any]) -> Array:
        if type(coefficients[-1]) is np.ndarray:
            stack = np.array([np.ones(len(coefficients[-1])), *coefficients]).T.dot(self._basis)
            return stack.reshape(-1, *self._shape)
        return np.frombuffer(self._pack(1.0, *coefficients)).dot(self._basis).reshape(self._shape)


class BlockMatrix(LinearMatrix):
    """Each group of blocks shares its coefficients."""

    def __init__(self, constant: Array, *groups: Sequence[Block]) -> None:
        parts = [np.zeros((len(group[0][2]), *constant.shape)) for group in groups]
        for part, group in zip(parts, groups, strict=True):
            for rows, columns, units in group:
                part[:, rows, columns] = units
        super().__init__(constant, np.concatenate(parts))
