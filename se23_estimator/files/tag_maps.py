"""Tag maps: each tag's id, size and pose, in YAML."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose, checked_pose
from ..core.geometry.rotation import Array
from ..core.parameters import nearest, to_number, to_numbers
from .maps import to_id
from .yaml_files import load_yaml

UNIT_CORNERS = np.array([[-0.5, 0.5, 0.0], [0.5, 0.5, 0.0], [0.5, -0.5, 0.0], [-0.5, -0.5, 0.0]])
"""Clockwise from the top left. Seen upright, a tag has x to the right, y up and z toward you."""

_KEYS = ("id", "size", "position", "orientation_xyzw", "rpy_degrees")


@dataclass(frozen=True)
class Tag:
    size: float
    map_T_tag: Pose

    @property
    def corners(self) -> Array:
        return self.map_T_tag.apply(self.size * UNIT_CORNERS)


def load_tag_map(path: Path) -> dict[int, Tag]:
    document = load_yaml(path.expanduser())
    entries = document.get("tags") if isinstance(document, dict) else None
    if not isinstance(entries, list) or not entries:
        raise InputError(
            f"{path} must hold `tags:`, a list with id, size, position and orientation"
        )
    if others := sorted(document.keys() - {"tags"}):
        raise InputError(f"{path}: unknown key {others[0]!r}; only `tags:` belongs here")
    tags: dict[int, Tag] = {}
    for number, entry in enumerate(entries, 1):
        where = f"{path}, tag {number}"
        tag = _tag(entry, where)
        key = to_id(entry.get("id"), where)
        if key in tags or key < 0:
            raise InputError(f"{where}: id {key} is negative or given twice")
        tags[key] = tag
    return tags


def _tag(entry: Any, where: str) -> Tag:
    if not isinstance(entry, dict):
        raise InputError(f"{where}: expected id, size, position and orientation_xyzw")
    for key in entry.keys() - _KEYS:
        raise InputError(f"{where}: unknown key {key!r}; did you mean {nearest(key, _KEYS)}?")
    size = to_number(entry.get("size"), f"{where}: size")
    if not 0.001 <= size <= 10.0:
        raise InputError(f"{where}: size is the black square's side in metres, not {size:g}")
    if ("orientation_xyzw" in entry) == ("rpy_degrees" in entry):
        raise InputError(f"{where}: give either orientation_xyzw or rpy_degrees")
    if "rpy_degrees" in entry:
        angles = np.radians(to_numbers(entry["rpy_degrees"], 3, f"{where}: rpy_degrees"))
        roll, pitch, yaw = (rot.exp(row) for row in np.diag(angles))
        q_xyzw: rot.Floats = rot.multiply(yaw, rot.multiply(pitch, roll))
    else:
        q_xyzw = to_numbers(entry["orientation_xyzw"], 4, f"{where}: orientation_xyzw")
    position = to_numbers(entry.get("position"), 3, f"{where}: position")
    return Tag(size, checked_pose(q_xyzw, position, where))
