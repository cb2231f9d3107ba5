"""Tables of numbers, as people and spreadsheets save them."""

import csv
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

from ..core.errors import InputError
from .text import log

_DELIMITERS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u202f])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_QUOTED = re.compile(r'(?:^|(?<=[\t;,|])) ?"[^"]*(?:""[^"]*)*"(?=[\t;,|]|$)', re.MULTILINE)
"""A whole cell in quotes. A stray quote, as in a note of inches, opens none."""

_PICTURE = re.compile(r"[^,;|\t]+\.[a-z]{3,4}", re.IGNORECASE)
_MAX_NAMED_ROWS = 10
_METRES = {"": 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "in": 0.0254, "ft": 0.3048}
_SPELT_OUT = {
    "milli": "m",
    "centi": "c",
    "kilo": "k",
    "met(er|re)s?": "m",
    "inch(es)?": "in",
    "f(ee|oo)t": "ft",
}

MAX_LINE = 100_000
"""Characters."""


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


class Table:
    """The rows from the first that holds numbers on, and the header above them, if any."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        lines = [(number, line) for number, line in _records(text) if line.strip(' \t,;|"')]
        for number, line in lines:
            if len(line) > MAX_LINE:
                raise InputError(
                    f"{name}:{number}: the line is too long; the limit is {MAX_LINE:,} characters"
                )
        sample = [line for _, line in lines[:200]]
        delimiter = max(_DELIMITERS, key=lambda each: _score(sample, each))
        rows = [Row(number, _split(line, delimiter)) for number, line in lines]
        first = next((i for i, row in enumerate(rows) if _is_data(row.cells)), len(rows))
        self._above = rows[:first]
        self.rows = [row for row in rows[first:] if not row.cells[0].startswith("#")]
        if not self.rows:
            raise InputError(f"{name} holds no rows of data")
        usual = statistics.mode(len(row.cells) for row in self.rows[:50] if _is_data(row.cells))
        self._width = usual
        self._widest = max([usual, *(len(row.cells) for row in self._above[-1:])])
        self._ends_abruptly = not text.endswith("\n")
        self._decimal_comma = _uses_decimal_comma(self.rows[:1000])
        self._skipped = 0

    def find_columns(self, names: Sequence[str]) -> list[int] | None:
        """Return where the header has these names, or None if it has hardly any of them."""
        for row in reversed(self._above):
            titles = [_title(cell) for cell in row.cells]
            missing = [name for name in names if name not in titles]
            if not missing:
                for stray in self._above[self._above.index(row) + 1 :]:
                    if not stray.cells[0].startswith("#"):
                        self.skip(stray, "it holds no numbers")
                return [titles.index(name) for name in names]
            if 2 * len(missing) <= len(names):
                raise InputError(f"{self.name}:{row.line}: the header lacks {', '.join(missing)}")
        return None

    def metres(self, names: Sequence[str]) -> list[float]:
        """Return the metres in each named column's unit, as in `x [mm]`. With none, that is 1."""
        header = next(
            (row for row in reversed(self._above) if names[0] in map(_title, row.cells)), None
        )
        units = {_title(cell): _unit(cell) for cell in (header.cells if header else ())}
        given = [units.get(name, "") for name in names]
        where = f"{self.name}:{header and header.line}"
        if "" in given and any(_METRES[unit] != 1.0 for unit in given):
            raise InputError(
                f"{where}: {names[given.index('')]} has no unit, and others have; add it"
            )
        return [_METRES[unit] for unit in given]

    def titles(self, known: str) -> list[str]:
        """Return the titles of the header that has this one."""
        headers = ([_title(cell) for cell in row.cells] for row in reversed(self._above))
        return next((titles for titles in headers if known in titles and len(titles) > 1), [])

    def columns(self, names: Sequence[str]) -> list[int]:
        """Return the named columns, or the first ones where the header names them otherwise."""
        if found := self.find_columns(names):
            return found
        if self._width < len(names):
            raise InputError(
                f"{self.name}:{self.rows[0].line}: expected {len(names)} columns"
                f" ({', '.join(names)}), found {self._width}"
            )
        return list(range(len(names)))

    @property
    def has_header(self) -> bool:
        return any(len(row.cells) >= self._width for row in self._above)

    @property
    def width(self) -> int:
        return self._width

    def numbers(self, row: Row, columns: Sequence[int]) -> list[float]:
        """Return the row's finite numbers in these columns. Raises ValueError with the reason."""
        if len(row.cells) <= max(columns):
            raise ValueError(
                f"it ends after {len(row.cells)} of {max(self._width, max(columns) + 1)} columns"
            )
        if len(row.cells) > self._widest:
            raise ValueError(f"it has {len(row.cells)} columns where others have {self._width}")
        values = []
        for column in columns:
            value = float(self._plain(row.cells[column]))
            if not math.isfinite(value):
                raise ValueError(f"{row.cells[column][:30]!r} is too large")
            values.append(value)
        return values

    def integer(self, row: Row, column: int) -> tuple[int, bool]:
        """Return a whole number, never by way of a float, and whether it was written rounded."""
        cell = row.cells[column] if column < len(row.cells) else ""
        number = Decimal(self._plain(cell))
        if not abs(number) < 2**63 or number != number.to_integral_value():
            raise ValueError(f"{cell[:30]!r} is not a whole number of at most 64 bits")
        return int(number), int(number.as_tuple().exponent) > 0

    def is_cut_off(self, row: Row) -> bool:
        """Tell whether the file ends inside this row's last number."""
        if row is not self.rows[-1] or not self._ends_abruptly or len(self.rows) < 20:
            return False
        shortest = min(len(other.cells[-1]) for other in self.rows[:-1])
        return len(row.cells) < self._width or len(row.cells[-1]) < shortest - 1

    def skip(self, row: Row, reason: object) -> None:
        """Name a row that is no data. Many such rows mean that the file is something else."""
        self._skipped += 1
        if self._skipped > max(_MAX_NAMED_ROWS, len(self.rows) // 100):
            raise InputError(f"{self.name}:{row.line}: too many rows are no data; here {reason}")
        log.warning("%s:%d: skipped a row that is no data: %s", self.name, row.line, reason)

    def _plain(self, cell: str) -> str:
        """Return the number with a decimal point and no grouping."""
        mark, other = (",", ".") if self._decimal_comma else (".", ",")
        if other not in cell and _NUMBER.fullmatch(cell):
            return cell.replace(",", ".")
        grouped = _GROUPED.fullmatch(cell)
        if grouped and grouped[1] != mark and (grouped[1] != other or grouped[2] or grouped[3]):
            return cell.replace(grouped[1], "").replace(",", ".")
        if _NUMBER.fullmatch(cell):
            raise ValueError(f"{cell[:30]!r} is ambiguous where the decimal mark is {mark!r}")
        raise ValueError(f"{cell[:30]!r} is not a number")


def is_note(row: Row) -> bool:
    return not _NUMBER.fullmatch(row.cells[0]) and not _is_data(row.cells)


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Yield each row's line number and text. A quoted cell's line breaks become spaces."""
    if '"' not in text:
        yield from enumerate(text.split("\n"), 1)
        return
    number = 1
    for record in _QUOTED.sub(_on_one_line, text).split("\n"):
        yield number, record.replace("\r", " ")
        number += 1 + record.count("\r")


def _on_one_line(cell: re.Match[str]) -> str:
    """Return a quoted cell with carriage returns for its line breaks.

    Two quotes with a row of data between them are ditto marks, and no cell.
    """
    later = cell[0].rstrip('"').split("\n")[1:]
    is_ditto = any(_score(later, each) for each in _DELIMITERS[:-1])
    return cell[0] if is_ditto else cell[0].replace("\n", "\r")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    try:
        quoted = '"' in line
        reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True) if quoted else None
        cells = next(reader) if reader else line.split(delimiter)
    except csv.Error:
        return [line]
    cells = [cell.strip(" \t'") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if len(filled) < 2 or cells[0].startswith("#"):
        return False
    count = sum(map(_is_number, filled))
    return count >= 3 or (count > 0 and any(map(_PICTURE.fullmatch, filled)))


def _score(lines: list[str], delimiter: str) -> int:
    """Count the rows of data that a delimiter gives. Of equals, the first listed wins."""
    return sum(_is_data(_split(line, delimiter)) for line in lines)


def _uses_decimal_comma(rows: list[Row]) -> bool:
    marks = [
        max(",.", key=cell.rfind)
        for row in rows
        for cell in row.cells
        if ("," in cell or "." in cell) and _is_number(cell)
        if cell.count(",") == 1 or cell.count(".") == 1
    ]
    return marks.count(",") > marks.count(".")


def _title(cell: str) -> str:
    """Reduce a header cell such as '#Timestamp [ns]' to its name."""
    return re.sub(r"[\s-]+", "_", re.split(r"[\[(]", cell.lower())[0].strip("# \t"))


def _unit(cell: str) -> str:
    found = re.search(r"[\[(]\s*(?:in )?(.*?)\s*[\])]", cell.lower())
    unit = found[1] if found else ""
    for word, short in _SPELT_OUT.items():
        unit = re.sub(word, short, unit)
    return unit if unit in _METRES else ""
