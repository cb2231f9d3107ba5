"""The blocks of the state that hold landmarks."""

import numpy as np

from ...core.calibration.extrinsics import sensors_of
from ...core.ekf.blocks import Block, Columns
from ...core.ekf.state import State
from ...core.geometry import rotation as rot
from ...core.geometry.rotation import Array

_SECOND_ORDER = np.array([[1.0], [0.5]])
"""A further δθ turns a tag's displacement so far, and composes with its rotation vector."""


class _TagPoses(Block):
    """Each has a twist (δp, δθ) of its own, in map axes about a fixed origin near it."""

    def retracted(self, value: Array, error: Array, along_arc: Array | None) -> Array:
        so_far = value.reshape(-1, 2, 3) * _SECOND_ORDER
        return value + error - (so_far @ rot.skew(error.reshape(-1, 6)[:, 3:])).ravel()

    def hides_map_tilt(self, state: State) -> bool:
        """Tell whether one camera sees one tag, whose tilt cannot be told from the map's."""
        tags = state.nominal[self]
        if len(tags.ids) > 1 or not tags.stddevs[0, 3:].any():
            return False
        return sum(not each.source for each in sensors_of(state)) == 1


MAPPED_POINTS = Block("mapped points", 3)
SLAM_POINTS = Columns("SLAM points", 3, is_local=True, is_anchored=True)
TAGS = _TagPoses("tags", 6)
