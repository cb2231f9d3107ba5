"""Points in the map frame that are estimated together with the pose."""

from typing import NamedTuple

import numpy as np

from ..geometry import rotation as rot
from ..geometry.rotation import Array
from .state import RigidTurn


class PointSet(NamedTuple):
    """`misses` counts the frames since each was last of use.

    `probation` counts those in which it must yet stay put before it may correct the pose.
    """

    ids: Array
    positions: Array
    misses: Array
    probation: Array

    def corrected(self, error: Array, turn: RigidTurn) -> tuple["PointSet", Array]:
        moves = error + (self.positions - turn.centre) @ turn.remainder.T
        return self._replace(positions=self.positions + moves), -rot.skew(moves).reshape(-1, 3)

    def select(self, which: Array) -> "PointSet":
        return PointSet(*(column[which] for column in self))

    def joined(self, others: "PointSet") -> "PointSet":
        return PointSet(*map(np.concatenate, zip(self, others, strict=True)))
