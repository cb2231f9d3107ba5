"""YAML, loaded safely and forgivingly.

Only the document's structure is taken from the parser. Every scalar stays text, and becomes a
number where one is expected, so `1e-9`, `010` and `no` mean what their writer meant, and no tag
ever builds an object. Keys are folded to lower case.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import InputError
from ..core.parameters import AmbiguousNumbers
from .text import decode, read_bytes

MAX_YAML_BYTES = 16 * 2**20

_PLAIN_TAGS = {"map", "seq", "str", "int", "float", "bool", "null", "timestamp", "merge", "value"}
_HARMLESS_TAGS = {"opencv-matrix", "python/tuple", "binary"}
"""OpenCV and launch write these. They are read as the mapping, list or text that they mark."""

_MAX_DEPTH = 32
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NUMERIC = re.compile(r"[-+\d\s.;eE]+")


@dataclass(frozen=True)
class Repeated:
    """Stands for a value that was given twice, which is an error only to whoever needs it."""

    message: str


class Entries(dict[str, Any]):
    """A mapping that knows the line where it begins."""

    line = 0


def load_yaml(path: Path, merging: bool = False) -> Any:
    """Return a file's content as dicts, lists, strings and None.

    `merging` joins repeated mappings and documents, as ROS does in a parameter file.
    """
    return parse_yaml(decode(read_bytes(path, MAX_YAML_BYTES), str(path)), str(path), merging)


def parse_yaml(text: str, name: str, merging: bool = False) -> Any:
    # YAML forbids tabs as indentation, and only the structure can tell how wide they were meant.
    for width in (2, 4) if "\t" in text else ():
        with suppress(InputError):
            return parse_value(_without_preamble(text.expandtabs(width)), name, merging)
    return parse_value(_without_preamble(text.expandtabs(8)), name, merging)


def parse_value(text: str, name: str, merging: bool = False) -> Any:
    """Return dicts, lists, strings and None."""
    try:
        _check_depth(text, name)
        nodes = list(yaml.compose_all(text, Loader=_LOADER))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "unreadable")
        line = f":{mark.line + 1}" if mark else ""
        raise InputError(f"{name}{line}: not valid YAML: {problem}") from error
    converter = _Converter(name, 10_000 + 2 * len(text), merging)
    documents = [each for node in nodes if (each := converter.convert(node, 0)) is not None]
    if len(documents) > 1 and not (merging and all(isinstance(d, dict) for d in documents)):
        raise InputError(f"{name} holds several YAML documents; keep one")
    return reduce(lambda a, b: _joined(a, b, name, ""), documents) if documents else None


def _joined(first: Any, second: Any, where: str, key: str) -> Any:
    if not (isinstance(first, dict) and isinstance(second, dict)):
        return Repeated(f"{where}: {key!r} is given twice")
    both = {k: _joined(first[k], second[k], where, k) for k in first.keys() & second.keys()}
    return {**first, **second, **both}


def _without_preamble(text: str) -> str:
    """Blank OpenCV's `%YAML:1.0` and a title, keeping the line numbers."""
    lines = text.split("\n")
    is_content = re.compile(r"\s*([^#\s%][^#]*:(\s|$)|-\s|[\[{])").match
    first = next((index for index, line in enumerate(lines) if is_content(line)), 0)
    # A line such as `rate=100` is a mistake to report, not a title.
    titles = [line for line in lines[:first] if re.match(r"\s*[\w.]+\s*[:=]", line)]
    return text if titles else "\n" * first + "\n".join(lines[first:])


def _as_numbers(node: yaml.SequenceNode) -> list[str] | None:
    """Return the items of a list whose commas may be decimal marks, and None for any other.

    `[0,5; 1,5]` can only be two numbers. `[0,5, 1,5]` is four, unless its reader needs two.
    """
    items = node.value
    is_plain = (isinstance(each, yaml.ScalarNode) and not each.style for each in items)
    if not (node.flow_style and items and all(is_plain)):
        return None
    if not all(_NUMERIC.fullmatch(each.value) for each in items):
        return None
    text = items[0].value + "".join(
        ("," if after.start_mark.index == before.end_mark.index + 1 else ", ") + after.value
        for before, after in pairwise(items)
    )
    if ";" in text:
        return [each.strip() for each in text.replace(",", ".").rstrip("; ").split(";")]
    groups = text.split(", ")
    if "." in text or not 1 < len(groups) < len(items) or any(g.count(",") > 1 for g in groups):
        return None
    return AmbiguousNumbers([each.value for each in items], [g.replace(",", ".") for g in groups])


def _check_depth(text: str, name: str) -> None:
    depth = 0
    for event in yaml.parse(text, Loader=_LOADER):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _MAX_DEPTH:
            raise InputError(f"{name} is nested more than {_MAX_DEPTH} levels deep")


class _Converter:
    def __init__(self, name: str, budget: int, merging: bool) -> None:
        self._name, self._budget, self._merging = name, budget, merging

    def convert(self, node: yaml.Node, depth: int) -> Any:
        self._budget -= 1
        if self._budget < 0 or depth > _MAX_DEPTH:
            raise InputError(f"{self._name}: its aliases expand without reasonable limit")
        tag = node.tag.removeprefix("tag:yaml.org,2002:")
        if tag not in _PLAIN_TAGS and tag not in _HARMLESS_TAGS:
            raise InputError(f"{self._where(node)}: the YAML tag {tag!r} is not allowed")
        if isinstance(node, yaml.SequenceNode):
            return _as_numbers(node) or [self.convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth + 1)
        return None if tag == "null" else node.value

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"{self._where(key_node)}: a key must be a plain name")
            key, value = key_node.value.strip().lower(), self.convert(value_node, depth)
            if key in own and self._merging:
                value = _joined(own[key], value, self._where(key_node), key)
            elif key in own:
                raise InputError(f"{self._where(key_node)}: {key!r} is given twice")
            if key == "<<" and isinstance(value, dict):
                merged.update(value)
            else:
                own[key] = value
        entries = Entries({**merged, **own})
        entries.line = node.start_mark.line + 1
        return entries

    def _where(self, node: yaml.Node) -> str:
        return f"{self._name}:{node.start_mark.line + 1}"
