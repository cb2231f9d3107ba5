"""A tag on a map."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.geometry.square import UNIT_CORNERS

TAPE_POSITION_STDDEV, TAPE_ROTATION_STDDEV = 0.02, math.radians(1.5)
"""How well a tape measure places a tag, on each axis."""

_MOST_NAMED = 100


@dataclass(frozen=True)
class Tag:
    """`size` is the black square's side. The deviations are in metres and radians, on each axis."""

    size: float
    map_T_tag: Pose
    position_stddev: float = TAPE_POSITION_STDDEV
    rotation_stddev: float = TAPE_ROTATION_STDDEV

    @property
    def corners(self) -> Array:
        return self.map_T_tag.apply(self.size * UNIT_CORNERS)


def named(ids: Iterable[int]) -> str:
    """Return ids as people write them: 3, 5-9, 12."""
    runs: list[list[int]] = []
    for key in sorted(ids):
        if runs and key == runs[-1][1] + 1:
            runs[-1][1] = key
        else:
            runs.append([key, key])
    words = [str(a) if a == b else f"{a}{', ' if b == a + 1 else '-'}{b}" for a, b in runs]
    return ", ".join(words[:_MOST_NAMED] + ["..."] * (len(words) > _MOST_NAMED))
