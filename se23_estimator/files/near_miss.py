"""Telling a misspelling of one of our names from a name that is someone else's."""

from collections.abc import Collection, Sequence
from difflib import SequenceMatcher

from ..core.errors import InputError

_ALIKE, _ALIKE_IN_A_GROUP = 0.85, 0.6
_EVERYDAY = ("time_offset", "save_path")
"""Ours within a group, but on their own the names of many a driver's parameters."""


def is_near_miss(name: str, ours: Sequence[str]) -> bool:
    """Tell whether an unknown name was probably meant to be one of `ours`."""
    group, _, leaf = name.rpartition(".")
    for known in ours:
        known_group, _, known_leaf = known.rpartition(".")
        if name == f"{known}_id":  # Nav2 has base_frame_id and odom_frame_id.
            return False
        if name == known_group or _likeness(name, known) >= _ALIKE:
            return True
        if leaf == known_leaf and "_" in leaf and leaf not in _EVERYDAY and not group:
            return True
        if group and group == known_group and _likeness(leaf, known_leaf) >= _ALIKE_IN_A_GROUP:
            return True
    return False


def refuse_misspelt(given: Collection[str], optional: Sequence[str]) -> None:
    """Raise `InputError` for a key that is nearly an optional one.

    In a file that may hold any other key, it would otherwise be ignored.
    """
    for key in optional:
        for name in () if key in given else given:
            if name not in optional and _likeness(name, key) >= _ALIKE:
                raise InputError(f"unknown key {name!r}; did you mean {key}?")


def _likeness(first: str, second: str) -> float:
    a, b = ("".join(filter(str.isalnum, text[:200])) for text in (first, second))
    swapped = sorted(a) == sorted(b) and sum(x != y for x, y in zip(a, b, strict=True)) == 2
    return 1.0 if swapped else SequenceMatcher(None, a, b).ratio()
