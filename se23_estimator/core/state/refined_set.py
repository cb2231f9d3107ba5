"""Mapped landmarks whose places are refined together with the pose: points, or tags."""

from typing import Any, NamedTuple

import numpy as np

from ..geometry import rotation as rot
from ..geometry.rotation import Array
from .state import RigidTurn


class RefinedSet(NamedTuple):
    """A row of `values` is a position, and for a tag its quaternion too.

    A point's error is its position's. A tag's is its position's, then a turn in map axes.
    """

    ids: Array
    values: Array
    declared: Array
    stddevs: Array
    """Of the declared values, for each number of the error."""
    sizes: Array
    used_ns: Array
    uses: Array
    strikes: Array
    """How many frames running it has disagreed with the others."""
    loose: Array
    """Whether its declared value is no longer believed."""

    def corrected(self, error: Array, _: RigidTurn | None = None) -> tuple["RefinedSet", Array]:
        values, shear = self.values.copy(), np.zeros((*error.shape, 3))
        values[:, :3] += error[:, :3]
        shear[:, :3] = -rot.skew(error[:, :3])
        if error.shape[1] > 3:
            values[:, 3:] = rot.turned_each(error[:, 3:], values[:, 3:])
        return self._replace(values=values), shear.reshape(-1, 3)

    def error_if_declared(self) -> Array:
        moves = self.declared[:, :3] - self.values[:, :3]
        if self.values.shape[1] == 3:
            return moves
        return np.hstack([moves, rot.turns_between(self.values[:, 3:], self.declared[:, 3:])])

    def changed(self, which: Any, **columns: Any) -> "RefinedSet":
        """Return a copy in which some members have new entries."""
        copies = {name: getattr(self, name).copy() for name in columns}
        for name, entries in columns.items():
            copies[name][which] = entries
        return self._replace(**copies)

    def select(self, which: Array) -> "RefinedSet":
        return RefinedSet(*(column[which] for column in self))

    def joined(self, others: "RefinedSet") -> "RefinedSet":
        return RefinedSet(*map(np.concatenate, zip(self, others, strict=True)))
