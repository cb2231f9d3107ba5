"""Tag maps: each tag's id, size and pose, in our YAML or as other projects keep them."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose, checked_pose
from ..core.parameters import nearest, to_number, to_numbers
from ..maps.tags import TAPE_POSITION_STDDEV, TAPE_ROTATION_STDDEV, Tag
from .foreign_tag_maps import as_own
from .maps import to_id
from .text import decode, read_bytes
from .yaml_files import Entries, load_yaml

_POSE_KEYS = ("position", "orientation_xyzw", "rpy_degrees")
_STDDEV_KEYS = ("position_stddev", "rotation_stddev_degrees")
_KEYS = ("id", "name", "size", *_POSE_KEYS, *_STDDEV_KEYS)
LARGEST_ID = 2**30 - 1
"""A cloud numbers the corners in 32 bits."""

SURVEY_NOTE = "# Made by se23 survey.\n"


def load_tag_map(path: Path, size: float = 0.0) -> dict[int, Tag]:
    """Return a map's tags by id. `size` is that of the tags for which it gives none."""
    return _load(path, size, needs_poses=True)[0]


def load_known_tags(path: Path, size: float = 0.0) -> tuple[dict[int, Tag], dict[int, float]]:
    """Return the tags that have a pose, and the sizes of all. An entry may give its size alone."""
    return _load(path, size, needs_poses=False)


def is_surveyed(path: Path) -> bool:
    """Tell whether `se23 survey` wrote this map, whose frame is then its own."""
    return SURVEY_NOTE in decode(read_bytes(path.expanduser()), str(path))


def checked_size(value: Any, where: str) -> float:
    size = to_number(value, where)
    if not 0.001 <= size <= 10.0:
        raise InputError(f"{where} is the black square's side in metres, not {size:g}")
    return size


def tag_map_as_yaml(tags: Mapping[int, Tag]) -> str:
    lines = ["tags:"]
    for key, tag in sorted(tags.items()):
        position = ", ".join(f"{value:.6f}" for value in tag.map_T_tag.position)
        q_xyzw = ", ".join(f"{value:.9f}" for value in tag.map_T_tag.q_xyzw)
        lines += [
            f"  - id: {key}",
            f"    size: {round(tag.size, 7)}",
            f"    position: [{position}]",
            f"    orientation_xyzw: [{q_xyzw}]",
            f"    position_stddev: {tag.position_stddev:.6f}",
            f"    rotation_stddev_degrees: {math.degrees(tag.rotation_stddev):.4f}",
        ]
    return "\n".join(lines) + "\n"


def _load(path: Path, size: float, needs_poses: bool) -> tuple[dict[int, Tag], dict[int, float]]:
    document = as_own(load_yaml(path.expanduser()), str(path))
    entries = document.get("tags") if isinstance(document, dict) else None
    if not isinstance(entries, list) or not entries:
        raise InputError(
            f"{path} must hold `tags:`, a list with id, size, position and orientation"
        )
    _refuse_others(document, ("tags", "size", "tag_axes_xyzw", *_STDDEV_KEYS), str(path))
    axes = to_numbers(document.get("tag_axes_xyzw", rot.NO_ROTATION), 4, f"{path}: tag_axes_xyzw")
    theirs_T_ours = checked_pose(axes, rot.ZERO, f"{path}: tag_axes_xyzw")
    shared = _stddevs(document, (TAPE_POSITION_STDDEV, TAPE_ROTATION_STDDEV), str(path))
    tags: dict[int, Tag] = {}
    sizes: dict[int, float] = {}
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, Entries):
            raise InputError(
                f"{path}, entry {number}: expected id, size, position and orientation_xyzw"
            )
        where = f"{path}:{entry.line}"
        if "id" not in entry:
            _refuse_others(entry, _KEYS, where)
        key = to_id(entry.get("id"), where)
        if key in sizes or not 0 <= key <= LARGEST_ID:
            raise InputError(f"{where}: id {key} is negative, too large or given twice")
        where = f"{where}: tag {key}"
        _refuse_others(entry, _KEYS, where)
        if (given := entry.get("size", document.get("size", size or None))) is None:
            raise InputError(
                f"{where} has no size; give the black square's side in metres as --tag-size, as"
                " the parameter tag_size, or as `size:` in the map"
            )
        sizes[key] = checked_size(given, f"{where}: size")
        if needs_poses or entry.keys() & _POSE_KEYS:
            tags[key] = Tag(
                sizes[key], _pose(entry, where) @ theirs_T_ours, *_stddevs(entry, shared, where)
            )
    return tags, sizes


def _refuse_others(entries: Mapping[str, Any], keys: tuple[str, ...], where: str) -> None:
    for key in sorted(entries.keys() - keys):
        raise InputError(f"{where}: unknown key {key!r}; did you mean {nearest(key, keys)}?")


def _stddevs(
    entries: Mapping[str, Any], defaults: tuple[float, float], where: str
) -> tuple[float, float]:
    found = list(defaults)
    for index, (key, most, unit) in enumerate(
        zip(_STDDEV_KEYS, (10.0, 90.0), (1.0, math.radians(1.0)), strict=True)
    ):
        if key in entries:
            value = to_number(entries[key], f"{where}: {key}")
            if not 0.0 <= value <= most:
                raise InputError(f"{where}: {key} must be from 0 to {most:g}, not {value:g}")
            found[index] = value * unit
    return found[0], found[1]


def _pose(entry: Entries, where: str) -> Pose:
    if ("orientation_xyzw" in entry) == ("rpy_degrees" in entry):
        raise InputError(f"{where}: give either orientation_xyzw or rpy_degrees")
    if "rpy_degrees" in entry:
        angles = np.radians(to_numbers(entry["rpy_degrees"], 3, f"{where}: rpy_degrees"))
        roll, pitch, yaw = (rot.exp(row) for row in np.diag(angles))
        q_xyzw: rot.Floats = rot.multiply(yaw, rot.multiply(pitch, roll))
    else:
        q_xyzw = to_numbers(entry["orientation_xyzw"], 4, f"{where}: orientation_xyzw")
    return checked_pose(q_xyzw, to_numbers(entry.get("position"), 3, f"{where}: position"), where)
