"""The covariance of the state's error. No other module knows where a block is in it."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..geometry.rotation import Array
from .blocks import IMU_STATE, Block, Members, Part, Shear

Index = slice | Array

Jacobian = Mapping[Part, Array]
"""For each part of the state that something depends on, the derivative by that part's error."""

_HALF = np.array(0.5)


class Layout:
    """Where each block's rows are. `layout[part]` is a slice if they are adjacent."""

    def __init__(self, sizes: Iterable[tuple[Block, int]]) -> None:
        self.sizes = dict(sizes)
        self.size = 0
        self._known: dict[Any, Index] = {}
        for block, size in self.sizes.items():
            self._known[block] = slice(self.size, self.size + size)
            self.size += size

    @cached_property
    def moving(self) -> slice:
        return self[IMU_STATE]

    @cached_property
    def nonlinear(self) -> list[Block]:
        """Return the blocks that are more than plain vectors."""
        return [block for block in self.sizes if type(block) is not Block]

    @cached_property
    def ambiguous(self) -> list[Block]:
        return [block for block in self.sizes if block.is_ambiguous]

    def __getitem__(self, part: Part) -> Any:
        index = self._known.get(part)
        if index is not None:
            return index
        if isinstance(part, Members):
            start, width = self[part.block].start, part.block.width
            return (width * part.indices[:, None] + np.arange(start, start + width)).ravel()
        if isinstance(part, Block):
            raise KeyError(part)
        rows = np.concatenate([self.rows(block) for block in part])
        adjacent = (np.diff(rows) == 1).all()
        index = self._known[part] = slice(int(rows[0]), int(rows[-1]) + 1) if adjacent else rows
        return index

    def rows(self, part: Part) -> Array:
        index = self[part]
        return np.arange(index.start, index.stop) if type(index) is slice else index

    def joined(self, jacobian: Jacobian) -> tuple[Index, Array]:
        """Return the columns that a Jacobian spans, and its matrix over those."""
        if len(jacobian) == 1:
            ((part, matrix),) = jacobian.items()
            return self[part], matrix
        matrix = np.concatenate(list(jacobian.values()), axis=1)
        if any(isinstance(part, Members) for part in jacobian):
            return np.concatenate([self.rows(part) for part in jacobian]), matrix
        parts: Any = tuple(jacobian)
        return self[parts], matrix

    def before(self, shears: Iterable[Shear], columns: Index, jacobian: Array) -> Array:
        """Turn a Jacobian by sheared errors into one by the errors before, over the same columns.

        No part in `by` may itself be sheared, and each must be among the columns.
        """
        whole = np.zeros((len(jacobian), self.size))
        whole[:, columns] = jacobian
        for part, by, matrix in shears:
            whole[:, self[by]] += whole[:, self[part]].dot(matrix)
        return whole[:, columns]


@lru_cache(maxsize=64)
def _layout(*sizes: tuple[Block, int]) -> Layout:
    return Layout(sizes)


def layout_of(blocks: Iterable[Block]) -> Layout:
    """Return the layout of these blocks alone, for a matrix over them in this order."""
    return _layout(*((block, block.width) for block in blocks))


class Covariance:
    """Once made it never changes, so that past states can share one."""

    __slots__ = ("_matrix", "layout")

    def __init__(self, layout: Layout, matrix: Array) -> None:
        self.layout, self._matrix = layout, matrix

    @classmethod
    def independent(cls, stddevs: Mapping[Block, float]) -> "Covariance":
        variances = np.repeat(list(stddevs.values()), [block.width for block in stddevs]) ** 2
        return cls(layout_of(stddevs), np.diag(variances))

    def of(self, part: Part, other: Part | None = None) -> Array:
        """Return a part's covariance, or its cross-covariance with another."""
        rows = self.layout[part]
        columns = rows if other is None else self.layout[other]
        if type(rows) is slice or type(columns) is slice:
            return self._matrix[rows, columns]
        return self._matrix[rows[:, None], columns]

    def variances(self, part: Part) -> Array:
        return self._matrix.diagonal()[self.layout[part]]

    def is_finite(self) -> bool:
        """Tell whether it is finite. One entry is tested, since an update spreads NaN over all."""
        return math.isfinite(self._matrix.item(0))

    def of_each(self, members: Members) -> Array:
        """Return the members' own covariances, as a stack."""
        rows = self.layout[members].reshape(-1, members.block.width)
        return self._matrix[rows[:, :, None], rows[:, None]]

    def premultiplied(self, columns: Index, jacobian: Array) -> Array:
        """Return H P, for H as `Layout.joined` gives it."""
        return jacobian.dot(self._matrix[columns])

    def through(self, jacobian: Jacobian) -> Array:
        """Return J P J'."""
        columns, joined = self.layout.joined(jacobian)
        return self.premultiplied(columns, joined)[:, columns].dot(joined.T)

    def propagated(
        self, transition: Array, noise: Array, others: tuple[Part, Array] | None = None
    ) -> "Covariance":
        """Move the blocks of `IMU_STATE`, also by a Jacobian times `others`. The rest stay."""
        matrix, moving = self._matrix.copy(), self.layout.moving
        rows = transition.dot(matrix[moving])
        if others is not None:
            columns, jacobian = self.layout[others[0]], others[1]
            rows += jacobian.dot(matrix[columns])
            noise = noise + rows[:, columns].dot(jacobian.T)
        rows[:, moving] = rows[:, moving].dot(transition.T) + noise
        matrix[moving], matrix[:, moving] = rows, rows.T
        return Covariance(self.layout, matrix)

    def updated(
        self, gain: Array, HP: Array, innovation_cov: Array, shears: Iterable[Shear] = ()
    ) -> "Covariance":
        """Return Joseph's (I - K H) P (I - K H)' + K R K', which holds for any gain K.

        With `innovation_cov` S = H P H' + R, that is P - K HP - HP' K' + K S K'.
        The `shears` then re-express it about the corrected estimate.
        """
        wide = innovation_cov.dot(gain.T)
        wide -= HP
        wide -= HP
        half = gain.dot(wide)
        half += self._matrix
        half *= _HALF
        matrix, layout = half + half.T, self.layout
        for part, by, jacobian in shears:
            rows, columns = layout[part], layout[by]
            matrix[rows] += jacobian.dot(matrix[columns])
            matrix[:, rows] += matrix[:, columns].dot(jacobian.T)
        return Covariance(layout, matrix)

    def inflated(self, part: Part, noise: Array) -> "Covariance":
        """Add an independent error of this covariance."""
        rows, larger = self.layout.rows(part), self._matrix.copy()
        larger[rows[:, None], rows] += noise
        return Covariance(self.layout, larger)

    def replaced(self, part: Part, jacobian: Jacobian, noise: Array) -> "Covariance":
        """Give a part a new error: J times the state's, plus independent noise."""
        rows, matrix = self.layout.rows(part), self._matrix.copy()
        HP, own = np.zeros((len(rows), len(matrix))), noise
        if jacobian:
            columns, joined = self.layout.joined(jacobian)
            HP = self.premultiplied(columns, joined)
            own = noise + HP[:, columns].dot(joined.T)
        HP[:, rows] = own
        matrix[rows], matrix[:, rows] = HP, HP.T
        return Covariance(self.layout, matrix)

    def added(self, block: Block, jacobian: Jacobian, noise: Array) -> "Covariance":
        """Add a block, or members at the end of one, with an error as in `replaced`."""
        old, count = self.layout.sizes.get(block, 0), len(noise)
        layout = _layout(*{**self.layout.sizes, block: old + count}.items())
        end = layout[block].stop
        before, after, matrix = end - count, end, np.zeros((layout.size, layout.size))
        matrix[:before, :before] = self._matrix[:before, :before]
        matrix[:before, after:] = self._matrix[:before, before:]
        matrix[after:, :before] = self._matrix[before:, :before]
        matrix[after:, after:] = self._matrix[before:, before:]
        new = Members(block, np.arange(old // block.width, (old + count) // block.width))
        return Covariance(layout, matrix).replaced(new, jacobian, noise)

    def removed(self, part: Block | Members) -> "Covariance":
        """Marginalise a block, or some of its members."""
        gone = self.layout.rows(part)
        block = part if isinstance(part, Block) else part.block
        sizes = {**self.layout.sizes, block: self.layout.sizes[block] - len(gone)}
        kept = np.delete(np.arange(self.layout.size), gone)
        layout = _layout(*(item for item in sizes.items() if item[1]))
        return Covariance(layout, self._matrix.take(kept, axis=0).take(kept, axis=1))
