"""Matrices made of 3x3 blocks that are linear in a few numbers."""

from collections.abc import Sequence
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


class BlockMatrix:
    """Fills all blocks with one dot product, many times faster than assigning them one by one.

    Each group of blocks shares its coefficients. Given arrays for coefficients, it returns a stack.
    """

    def __init__(self, constant: Array, *groups: Sequence[Block]) -> None:
        self._shape = constant.shape
        parts = [constant.reshape(1, -1)]
        for group in groups:
            part = np.zeros((len(group[0][2]), *constant.shape))
            for rows, columns, units in group:
                part[:, rows, columns] = units
            parts.append(part.reshape(len(part), -1))
        self._basis = np.vstack(parts)

    def __call__(self, coefficients: Sequence[Any]) -> Array:
        if isinstance(coefficients[-1], np.ndarray):
            stack = np.array([np.ones(len(coefficients[-1])), *coefficients]).T.dot(self._basis)
            return stack.reshape(-1, *self._shape)
        return np.array([1.0, *coefficients]).dot(self._basis).reshape(self._shape)
