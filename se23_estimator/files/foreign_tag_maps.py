"""Other projects' tag maps, as documents of our own format."""

import math
from typing import Any

from ..core.errors import InputError
from ..core.parameters import nearest, to_number
from .yaml_files import Entries

_WPILIB_AXES = (0.5, 0.5, 0.5, 0.5)
"""A WPILib tag has x out of its face and z up."""

_OF_THE_FIELD = (
    *("field", "field-tags", "field-dimensions", "field-image"),
    *("name", "season", "game", "program"),
)
"""The keys of a WPILib layout. Those for the 2027 season have all but the first."""

_MEMBER = {"x": 0.0, "y": 0.0, "z": 0.0, "qx": 0.0, "qy": 0.0, "qz": 0.0, "qw": 1.0}
"""The pose of a bundle's member where it gives none. Its axes are ours."""


def as_own(document: Any, name: str) -> Any:
    """Return a document of another kind as it is."""
    if not isinstance(document, dict):
        return document
    if "tag_bundles" in document or "standalone_tags" in document:
        return _from_bundle(document, name)
    entries = document.get("tags", document.get("field-tags"))
    if isinstance(entries, list) and any(isinstance(e, dict) and "pose" in e for e in entries):
        own = {key: value for key, value in document.items() if key not in _OF_THE_FIELD}
        tags = [_from_wpilib(each, name) for each in entries]
        return {"tag_axes_xyzw": _WPILIB_AXES, **own, "tags": tags}
    return document


def _from_wpilib(entry: Any, name: str) -> Any:
    if not isinstance(entry, Entries):
        return entry
    try:
        place, turn = entry["pose"]["translation"], entry["pose"]["rotation"]["quaternion"]
        position, q_xyzw = [place[axis] for axis in "xyz"], [turn[axis] for axis in "xyzw"]
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{name}:{entry.line}: a WPILib tag needs pose.translation with x, y and z, and"
            " pose.rotation.quaternion with W, X, Y and Z"
        ) from error
    return _entry(entry, position, q_xyzw)


def _from_bundle(document: dict[str, Any], name: str) -> dict[str, Any]:
    bundles = document.get("tag_bundles") or []
    if not isinstance(bundles, list) or len(bundles) != 1:
        raise InputError(
            f"{name} must list one bundle under tag_bundles, whose origin is then the map's:"
            " standalone tags have no pose, and two bundles have no common frame"
        )
    layout = bundles[0].get("layout") if isinstance(bundles[0], dict) else None
    if not isinstance(layout, list) or not layout:
        raise InputError(f"{name}: the bundle needs a layout, which lists its tags")
    ours = [key for key in document if key in ("size", "tag_axes_xyzw") or "stddev" in key]
    own = {key: document[key] for key in ours}
    return {**own, "tags": [_from_member(each, name) for each in layout]}


def _from_member(entry: Any, name: str) -> Any:
    """Return a bundle's member as one of our entries, normalised as apriltag_ros does."""
    if not isinstance(entry, Entries):
        return entry
    where, keys = f"{name}:{entry.line}", ("id", "size", "name", "description", *_MEMBER)
    for key in sorted(entry.keys() - keys):
        raise InputError(f"{where}: unknown key {key!r}; did you mean {nearest(key, keys)}?")
    numbers = [
        to_number(entry.get(key, usual), f"{where}: {key}") for key, usual in _MEMBER.items()
    ]
    length = math.hypot(*numbers[3:]) or 1.0
    return _entry(entry, numbers[:3], [each / length for each in numbers[3:]])


def _entry(theirs: Entries, position: list[Any], q_xyzw: list[Any]) -> Entries:
    ours = Entries({key: theirs[key] for key in ("id", "size") if key in theirs})
    ours.update(position=position, orientation_xyzw=q_xyzw)
    ours.line = theirs.line
    return ours
