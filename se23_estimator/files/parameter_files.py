"""ROS 2 parameter files and `name:=value` arguments, read alike by the nodes and by `run`.

They are read here and not by rcl, because `run` has no rcl, and because rcl refuses files as people
save them: `[0, 0.5]`, a byte-order mark, an emptied group. The tests hold this reader against rcl.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..core.config import Config, SourceSettings
from ..core.errors import InputError
from ..core.parameters import Settings, open_groups, updated, values_of
from .near_miss import is_near_miss
from .text import log
from .yaml_files import Repeated, load_yaml, parse_value

FILTER_NODE = "se23_estimator"

Sources = Sequence[Path | str]
"""Parameter files and `name:=value` assignments, in the order given."""

_SECTION = "ros__parameters"
_INPUT_PATHS = ("map_file", "tag_map", "camera_file", "right_camera_file")
_PATHS = (*_INPUT_PATHS, "save_path", "state_file")
_MOST_NAMED = 8

_WIDELY_USED = ("publish_odom_tf", "state_file")
"""Other nodes have names much like these, such as publish_odom, which are no misspellings."""


class Given(NamedTuple):
    name: str
    value: Any
    shared: bool
    """Whether other nodes are given it too, so that the name may be theirs."""


def is_ros_own(name: str) -> bool:
    """Tell whether rclpy defines this parameter for every node."""
    return name in ("use_sim_time", "start_type_description_service") or name.startswith("qos_over")


def load_config(path: str | Path) -> Config:
    """Read a ROS 2 parameter file, or a plain mapping of the same names."""
    return config_from([Path(path)], [])


def config_from(paths: Sequence[Path], assignments: Sequence[str]) -> Config:
    """Apply `name:=value` assignments over files, in order, and check the result as a whole."""
    given = [entry for path in paths for entry in _read_file(or_shipped(path), None)]
    given += [Given(*parse_assignment(text), shared=False) for text in assignments]
    config, note = settings_from(Config(), given)
    if note:
        log.warning("%s", note)
    return config


def read_sources(sources: Sources, node: str) -> list[Given]:
    """Return what a node, named in full, is given. Later entries go over earlier ones."""
    given, node = [], node.lower()
    for source in sources:
        if isinstance(source, Path):
            given += _read_file(source, node)
            continue
        target, value = parse_assignment(source)
        addressee, _, name = target.rpartition(":")
        if addressee in ("", node.rpartition("/")[2]) or _matches(addressee, node):
            given.append(Given(name, value, shared=not addressee or _is_wildcard(addressee)))
    return given


def settings_from(defaults: Settings, given: Sequence[Given]) -> tuple[Settings, str]:
    """Return the checked settings, and a line on the names that were left to other nodes."""
    ours = list(values_of(defaults))
    named = open_groups(defaults)
    groups = {*named, *(name.rpartition(".")[0] for name in ours)}
    values: dict[str, Any] = {}
    foreign: dict[str, None] = {}
    distinct = [name for name in ours if name not in _WIDELY_USED]
    is_asked = any(e.name == "publish_odom_tf" and str(e.value).lower() != "false" for e in given)
    if is_asked and not any(each.name == "odom_frame" and each.value for each in given):
        ours = [name for name in ours if name != "publish_odom_tf"]  # Then it is a driver's.
    for name, value, shared in given:
        if is_ros_own(name) or (name in groups and value is None):
            continue
        is_ours = name in ours or (name.partition(".")[0] in named and "." in name)
        if (
            shared
            and not is_ours
            and not is_near_miss(name, distinct)
            and not _misses_group(name, named)
        ):
            foreign[name] = None
        elif isinstance(value, Repeated):
            raise InputError(value.message)
        else:
            values[name] = value
    names = ", ".join(repr(name[:60]) for name in list(foreign)[:_MOST_NAMED])
    more = f" and {len(foreign) - _MOST_NAMED} more" if len(foreign) > _MOST_NAMED else ""
    note = f"ignored parameters that seem meant for other nodes: {names}{more}" if foreign else ""
    note += "; ours needs odom_frame" * ("publish_odom_tf" in foreign)
    return updated(defaults, values), note


def _misses_group(name: str, groups: Sequence[str]) -> bool:
    """Tell whether a name such as source.gps.type was meant for a group of named entries."""
    group, _, rest = name.partition(".")
    return rest.endswith(".type") and is_near_miss(group, groups)


def parse_assignment(text: str) -> tuple[str, Any]:
    """Return the name and the value of `name:=value`.

    The value is YAML, as in ROS. One bare line that YAML would mangle is taken as typed.
    """
    name, separator, value = text.partition(":=")
    name, line = name.strip().lower(), value.strip()
    if not separator or not name:
        raise InputError(f"a parameter is set as name:=value, not {text!r}")
    if line.startswith("(") and line.endswith(")") and not name.endswith(_PATHS):
        line = f"[{line[1:-1]}]"  # Launch's SetParameter writes a list as Python prints a tuple.
    with suppress(InputError):
        if value.endswith("\n") or "\n" in line or line.startswith(("[", "'", '"', "!!")):
            return name, parse_value(value if "\n" in value else line, f"parameter {name}")
    return name, line if name.endswith(_PATHS) else re.sub(r"\s+#.*", "", line)


def listed_files(text: str) -> list[Path]:
    """Return the files of a list with commas, unless the whole text names one."""
    is_one = os.path.isfile(os.path.expanduser(text))
    names = (
        [text] if is_one else (each.strip(" '\"") for each in text.strip().strip("[]").split(","))
    )
    return [or_shipped(Path(each).expanduser()) for each in names if each]


def or_shipped(path: Path) -> Path:
    """Let a word such as `paper` name a file that comes with the package, however installed."""
    if path.is_file() or not str(path).isalpha():
        return path
    for root in Path(__file__).resolve().parents[2:]:
        for folder in (root / "config", root / "share" / FILTER_NODE / "config"):
            if (folder / f"{path}.yaml").is_file():
                return folder / f"{path}.yaml"
    return path


def _read_file(path: Path, node: str | None) -> list[Given]:
    document = load_yaml(path, merging=True) or {}
    if not document:
        log.warning("%s holds no parameters, so the defaults apply", path)
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold parameters as `name: value`")
    if not _has_section(document):
        return [Given(*entry, shared=False) for entry in _entries(document, path).items()]
    sections = list(_sections(document, "", path))
    chosen = _addressees(list(dict(sections)), node, path)
    return [
        Given(name, value, _is_wildcard(key))
        for key, section in sorted(sections, key=lambda each: "*" not in each[0])
        if key in chosen
        for name, value in _entries(section, path).items()
    ]


def sections_of(path: Path) -> list[dict[str, Any]]:
    """Return each node's parameters. A file with no sections, as of ROS 1, is one node's."""
    if not isinstance(document := load_yaml(path, merging=True), dict):
        raise InputError(f"{path} must hold parameters as `name: value`")
    found = [each for _, each in _sections(document, "", path)] if _has_section(document) else []
    nested = [each for each in document.values() if isinstance(each, dict)]
    sections = [dict(leaves(each, "")) for each in found or nested or [document]]
    for value in (value for each in sections for value in each.values()):
        if isinstance(value, Repeated):
            raise InputError(value.message)
    return sections


def _addressees(keys: list[str], node: str | None, path: Path) -> list[str]:
    """Return the sections of a parameter file that apply to a node.

    With no node, as offline, a section counts if it is a wildcard, the filter's, or alone.
    """
    if node is not None:
        chosen = [key for key in keys if _matches(key, node)]
    else:
        chosen = [key for key in keys if _is_wildcard(key) or key.endswith(f"/{FILTER_NODE}")]
        chosen = keys if len(keys) == 1 else chosen
        if sum(not _is_wildcard(key) for key in chosen) > 1:
            raise InputError(f"{path} has parameters for several nodes: {', '.join(chosen)}")
    if not chosen:
        problem = f"{path} has parameters for {', '.join(keys)}, but none for {node or FILTER_NODE}"
        if node is None:
            raise InputError(problem)
        # A file that a parent launch file hands to every node is often for others alone.
        if any(key.endswith(f"/{node.rpartition('/')[2]}") for key in keys) or len(keys) == 1:
            log.warning("%s; name the node there, or use /**", problem)
    return chosen


def _entries(section: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Return the dotted names and values. A file named in it is looked for beside it first."""
    entries: dict[str, Any] = {}
    for name, value in leaves(section, ""):
        is_path = name in _INPUT_PATHS or _may_be_a_sources_file(name)
        if is_path and isinstance(value, str) and os.path.isfile(path.parent / value):
            value = str(path.parent / value)
        entries[name] = Repeated(f"parameter {name} is given twice") if name in entries else value
    return entries


def _may_be_a_sources_file(name: str) -> bool:
    """Tell whether a parameter belongs to a source's type, and so may name a file."""
    return name.startswith("sources.") and name.rpartition(".")[2] not in values_of(
        SourceSettings()
    )


def leaves(tree: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _has_section(tree: Any) -> bool:
    return isinstance(tree, dict) and (_SECTION in tree or any(map(_has_section, tree.values())))


def _sections(tree: Mapping[str, Any], node: str, path: Path) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if key == _SECTION and isinstance(value, dict | None):
            yield node or "/**", value or {}
        elif _has_section(value):
            yield from _sections(value, f"{node}/{key.strip('/')}".rstrip("/"), path)
        else:
            raise InputError(f"{path}: {key!r} stands outside {_SECTION}; check its indentation")


def _is_wildcard(pattern: str) -> bool:
    return pattern.endswith("*")


def _matches(pattern: str, node: str) -> bool:
    wildcards = {"**": "(/[^/]+)*", "*": "/[^/]+"}
    parts = [wildcards.get(part, "/" + re.escape(part)) for part in pattern.strip("/").split("/")]
    return re.fullmatch("".join(parts), node) is not None
