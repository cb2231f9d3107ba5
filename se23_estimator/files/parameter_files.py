"""ROS 2 parameter files and `name:=value` arguments, read alike by the nodes and by `run`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..core.config import Config
from ..core.errors import InputError
from .text import log
from .yaml_files import load_yaml, parse_value

FILTER_NODE = "se23_estimator"

_SECTION = "ros__parameters"
_PATHS = ("map_file", "tag_map")


def is_ros_own(name: str) -> bool:
    """Tell whether rclpy defines this parameter for every node."""
    return name in ("use_sim_time", "start_type_description_service") or name.startswith("qos_over")


def load_config(path: str | Path) -> Config:
    """Read a ROS 2 parameter file, or a plain mapping of the same names."""
    return config_from(Path(path), [])


def config_from(path: Path | None, assignments: Sequence[str]) -> Config:
    """Apply `name:=value` assignments over a file, and check the result as a whole."""
    values = {} if path is None else read_parameters(_or_shipped(path))
    values.update(map(parse_assignment, assignments))
    return Config().updated({key: value for key, value in values.items() if not is_ros_own(key)})


def _or_shipped(path: Path) -> Path:
    """Let `paper` and `default` name the files that come with the package, however installed."""
    if path.is_file() or str(path) not in ("paper", "default"):
        return path
    for root in Path(__file__).resolve().parents[2:]:
        for folder in (root / "config", root / "share" / FILTER_NODE / "config"):
            if (folder / f"{path}.yaml").is_file():
                return folder / f"{path}.yaml"
    return path


def read_parameters(path: Path, node: str | None = None, name: str = FILTER_NODE) -> dict[str, Any]:
    """Return the dotted names and values that a file holds for a node, given by its full name.

    With no node, as offline, a section counts if it is a wildcard, ends in `name`, or is alone.
    """
    document = load_yaml(path) or {}
    if not document:
        log.warning("%s holds no parameters, so the defaults apply", path)
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold parameters as `name: value`")
    sections = _sections(document, "", path) if _has_section(document) else {"/**": document}
    if node is not None:
        chosen = [key for key in sections if _matches(key, node.lower())]
    else:
        chosen = [key for key in sections if key.rpartition("/")[2] in ("*", "**", name)]
        chosen = list(sections) if len(sections) == 1 else chosen
        if sum(not key.endswith("*") for key in chosen) > 1:
            raise InputError(f"{path} has parameters for several nodes: {', '.join(chosen)}")
    if not chosen:
        problem = f"{path} has parameters for {', '.join(sections)}, but none for {node or name}"
        if node is None:
            raise InputError(problem)
        log.warning("%s; name the node there, or use /**", problem)
    values: dict[str, Any] = {}
    for key in sorted(chosen, key=lambda key: "*" not in key):
        values.update(flattened(sections[key]))
    for key in _PATHS:
        if (
            isinstance(values.get(key), str)
            and values[key]
            and (path.parent / values[key]).is_file()
        ):
            values[key] = str(path.parent / values[key])
    return values


def parse_assignment(text: str) -> tuple[str, Any]:
    name, separator, value = text.partition(":=")
    if not separator or not name.strip():
        raise InputError(f"a parameter is set as name:=value, not {text!r}")
    structured = value.strip().startswith(("[", "'", '"'))
    return name.strip().lower(), parse_value(value, f"parameter {name}") if structured else value


def flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = prefix + key
        branch = flattened(value, f"{name}.") if isinstance(value, dict) else {name: value}
        if twice := flat.keys() & branch.keys():
            raise InputError(f"parameter {min(twice)} is given twice")
        flat.update(branch)
    return flat


def _has_section(tree: Any) -> bool:
    return isinstance(tree, dict) and (_SECTION in tree or any(map(_has_section, tree.values())))


def _sections(tree: Mapping[str, Any], node: str, path: Path) -> dict[str, Any]:
    sections = {}
    for key, value in tree.items():
        if key == _SECTION and isinstance(value, dict | None):
            sections[node or "/**"] = value or {}
        elif _has_section(value):
            sections.update(_sections(value, f"{node}/{key.strip('/')}", path))
        else:
            raise InputError(f"{path}: {key!r} stands outside {_SECTION}; check its indentation")
    return sections


def _matches(pattern: str, node: str) -> bool:
    wildcards = {"**": "(/[^/]+)*", "*": "/[^/]+"}
    parts = [wildcards.get(part, "/" + re.escape(part)) for part in pattern.strip("/").split("/")]
    return re.fullmatch("".join(parts), node) is not None
