"""Landmark maps: CSV with the columns id,x,y,z, or YAML."""

import re
from collections.abc import Iterable, Iterator, Mapping
from operator import mul
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.geometry.rotation import Vec3
from ..core.parameters import to_number, to_numbers
from ..core.types import MAX_MAP_LANDMARKS
from ..maps.points import PointMap
from .tables import Table, is_note
from .text import decode, log, read_bytes
from .yaml_files import load_yaml

_COLUMNS = ("id", "x", "y", "z")
_LARGEST_STDDEV = 100.0
_LIKE_STDDEV = re.compile(r"std|sigma|deviat|uncert|accura|^sd$", re.IGNORECASE)
_DATA_LINE = re.compile(r"^(?!#)(?=(?:[^\d\n]*\d){4})", re.MULTILINE)
_MAX_MAP_BYTES = 128 * 2**20

_Entry = tuple[str, int, tuple[float, ...], float | None]


def load_map(path: str | Path) -> dict[int, Vec3]:
    """Return landmark positions by id."""
    path = Path(path).expanduser()
    landmarks: dict[int, Vec3] = {}
    stddevs: dict[int, float] = {}
    for where, key, (x, y, z), stddev in (
        _yaml_entries(path) if is_yaml(path) else _csv_entries(path)
    ):
        if landmarks.setdefault(key, (x, y, z)) != (x, y, z):
            raise InputError(f"{where}: id {key} is given twice, with different positions")
        if stddev is not None and not 0.0 <= stddevs.setdefault(key, stddev) <= _LARGEST_STDDEV:
            raise InputError(
                f"{where}: stddev must be from 0 to {_LARGEST_STDDEV:g} m, not {stddev:g}"
            )
    if not landmarks:
        raise InputError(f"{path} holds no landmarks")
    return PointMap(landmarks, stddevs)


def map_as_csv(landmarks: Mapping[int, Vec3]) -> str:
    stddevs = landmarks.stddevs if isinstance(landmarks, PointMap) else {}
    lines = [",".join(_COLUMNS + ("stddev",) * bool(stddevs))]
    for key, (x, y, z) in sorted(landmarks.items()):
        last = f",{stddevs[key]:.6f}" if key in stddevs else "," * bool(stddevs)
        lines.append(f"{key},{x:.6f},{y:.6f},{z:.6f}{last}")
    return "\n".join(lines) + "\n"


def map_as_yaml(landmarks: Mapping[int, Vec3]) -> str:
    stddevs, lines = landmarks.stddevs if isinstance(landmarks, PointMap) else {}, ["landmarks:"]
    for key, (x, y, z) in sorted(landmarks.items()):
        last = f", stddev: {stddevs[key]:.6f}" if key in stddevs else ""
        lines.append(f"  - {{id: {key}, x: {x:.6f}, y: {y:.6f}, z: {z:.6f}{last}}}")
    return "\n".join(lines) + "\n"


def is_yaml(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def to_id(value: Any, where: str) -> int:
    text = str(value).strip()
    if text.isascii() and text.removeprefix("-").isdigit() and len(text) < 19:
        return int(text)
    number = to_number(value, f"{where}: the id")
    if not number.is_integer() or abs(number) > 2**53:
        raise InputError(f"{where}: the id must be a whole number, not {text[:30]}")
    return int(number)


def _csv_entries(path: Path) -> Iterator[_Entry]:
    text = decode(read_bytes(path, _MAX_MAP_BYTES), str(path))
    if text.count("\n") >= MAX_MAP_LANDMARKS and len(_DATA_LINE.findall(text)) > MAX_MAP_LANDMARKS:
        raise InputError(f"{path} holds more than the limit of {MAX_MAP_LANDMARKS} landmarks")
    table = Table(text, str(path))
    columns = table.find_columns(_COLUMNS)
    if columns is None:
        if table.width != len(_COLUMNS) or table.has_header:
            raise InputError(f"{path} must have the columns {','.join(_COLUMNS)}")
        columns = table.columns(_COLUMNS)
    titles = table.titles("id")
    extra = titles.index("stddev") if "stddev" in titles else None
    _note_lookalikes(titles, path)
    units = table.metres([*"xyz", "stddev"][: 3 + (extra is not None)])
    for row in table.rows:
        where = f"{path}:{row.line}"
        try:
            if table.is_cut_off(row):
                raise ValueError(
                    "the last line seems cut off; if it is whole, end it with a newline"
                )
            position, (key, _) = table.numbers(row, columns[1:]), table.integer(row, columns[0])
            given = extra is not None and any(row.cells[extra : extra + 1])
            stddev = units[-1] * table.numbers(row, [extra or 0])[0] if given else None
        except ValueError as error:
            if not is_note(row):
                raise InputError(f"{where}: not a landmark: {error}") from error
            table.skip(row, error)
        else:
            yield where, key, tuple(map(mul, position, units)), stddev


def _yaml_entries(path: Path) -> Iterator[_Entry]:
    document = load_yaml(path)
    shared, keys = None, set(document) if isinstance(document, dict) else set()
    if isinstance(document, dict) and "landmarks" in document:
        document, shared = document["landmarks"], document.get("stddev")
    if isinstance(document, dict):
        document = [
            {"id": key, **(value if isinstance(value, dict) else {"position": value})}
            for key, value in document.items()
        ]
    if not isinstance(document, list):
        raise InputError(f"{path} must hold `landmarks:`, a list of {{id, x, y, z}}")
    for number, entry in enumerate(document, 1):
        where = f"{path}, landmark {number}"
        if not isinstance(entry, dict) or "id" not in entry:
            raise InputError(f"{where}: expected id, and either position or x, y and z")
        keys.update(entry)
        position = entry.get("position", [entry.get(axis) for axis in "xyz"])
        stddev = entry.get("stddev", shared)
        stddev = None if stddev is None else to_number(stddev, f"{where}: stddev")
        position = to_numbers(position, 3, f"{where}: the position")
        yield where, to_id(entry["id"], where), position, stddev
    _note_lookalikes(keys, path)


def _note_lookalikes(names: Iterable[object], path: Path) -> None:
    """Warn of a column whose name is nearly `stddev`.

    A rough map that is taken for exact gives a wrong pose with a small covariance.
    """
    others = [str(name) for name in names]
    alike = sorted(name[:40] for name in others if _LIKE_STDDEV.search(name))
    if alike and "stddev" not in others:
        log.warning(
            "%s: %r is ignored; if it is each point's deviation in metres, name it stddev",
            path,
            alike[0],
        )
