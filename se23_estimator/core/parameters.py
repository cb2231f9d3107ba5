"""Described, validated parameters: one definition for the nodes, the command line and the docs."""

import dataclasses
import difflib
import math
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from .errors import InputError

Settings = TypeVar("Settings")

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_ENTRY_NAME = re.compile(r"\w{1,64}", re.ASCII)
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def to_number(value: Any, what: str) -> float:
    """Accept a finite number however it was typed: 3, 3.0, "1e-9" or "0,5"."""
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if _MAYBE_THOUSANDS.fullmatch(text):
            raise InputError(f"{what}: {text!r} is ambiguous; write it with a decimal point")
        if _NUMBER.fullmatch(text):
            value = float(text.replace(",", "."))
    if isinstance(value, bool) or not _is_finite(value):
        raise InputError(f"{what} must be a finite number, not {_shown(value)}")
    return float(value)


class AmbiguousNumbers(list[str]):
    """A list such as `[1,5, 2]` as it stands, and as it reads with decimal commas."""

    def __init__(self, items: Sequence[str], with_decimal_commas: list[str]) -> None:
        super().__init__(items)
        self.with_decimal_commas = with_decimal_commas


def of_length(value: Any, count: int) -> Any:
    """Return a list as it stands, unless only its reading with decimal commas has this length."""
    if isinstance(value, AmbiguousNumbers) and len(value.with_decimal_commas) == count:
        return value.with_decimal_commas
    return value


def flattened(rows: Any, columns: int) -> Any:
    """Return a matrix's numbers, where it is given as a list of rows."""
    if isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        return [value for row in rows for value in of_length(row, columns)]
    return rows


def to_numbers(value: Any, count: int, what: str) -> tuple[float, ...]:
    value = of_length(value, count)
    is_list = hasattr(value, "__len__") and not isinstance(value, str | Mapping)
    if not is_list or len(value) != count:
        raise InputError(f"{what} must be a list of {count} numbers, not {_shown(value)}")
    return tuple(to_number(item, what) for item in value)


def nearest(name: str, valid: Sequence[str]) -> str:
    """Return the valid name most like `name`, which may lack its group."""
    same_leaf = [known for known in valid if known.rpartition(".")[2] == name.rpartition(".")[2]]
    return difflib.get_close_matches(name, same_leaf or valid, n=1, cutoff=0.0)[0]


def _is_finite(value: Any) -> bool:
    try:
        return isinstance(value, numbers.Real) and math.isfinite(value)
    except OverflowError:
        return False


def _shown(value: Any) -> str:
    text = "empty" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


@dataclass(frozen=True)
class Parameter:
    """What a parameter means and may be. Its type is that of its default."""

    default: Any
    description: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    live: bool = False

    @property
    def constraint(self) -> str:
        if self.choices:
            return ", ".join(self.choices)
        return f"{self.low:g} to {self.high:g}" if math.isfinite(self.low) else ""

    def checked(self, name: str, value: Any) -> Any:
        what = f"parameter {name}"
        if isinstance(self.default, bool):
            if str(value).strip().lower() not in _BOOLEANS:
                raise InputError(f"{what} must be true or false, not {_shown(value)}")
            return _BOOLEANS[str(value).strip().lower()]
        if isinstance(self.default, str):
            return self._checked_text(what, "" if value is None else value)
        if isinstance(self.default, tuple):
            items = to_numbers(value, len(self.default), what)
            return tuple(self._in_range(what, item) for item in items)
        number = self._in_range(what, to_number(value, what))
        if isinstance(self.default, int):
            if not number.is_integer():
                raise InputError(f"{what} must be a whole number, not {number:g}")
            return int(number)
        return number

    def _checked_text(self, what: str, value: Any) -> str:
        if not isinstance(value, str):
            raise InputError(f"{what} must be text, not {_shown(value)}")
        if not self.choices:
            return value.strip()
        choice = value.strip().lower()
        if choice not in self.choices:
            raise InputError(
                f"{what} must be one of {self.constraint}, not {_shown(value)};"
                f" did you mean {nearest(choice, self.choices)}?"
            )
        return choice

    def _in_range(self, what: str, number: float) -> float:
        if not self.low <= number <= self.high:
            sign = ", which is negative" if number < 0.0 <= self.low else ""
            raise InputError(f"{what} must be from {self.constraint}, not {number:g}{sign}")
        return number


def parameter(default: Any, description: str, *limits: float, **options: Any) -> Any:
    """Declare a dataclass field as a parameter, with its lowest and highest value if it has any."""
    definition = Parameter(default, description, *limits, **options)  # type: ignore[arg-type]
    return dataclasses.field(default=default, metadata={"parameter": definition})


def live(default: Any, description: str, *limits: float, **options: Any) -> Any:
    """Declare a parameter that may change while the node runs."""
    return parameter(default, description, *limits, live=True, **options)


def named(kind: type) -> Any:
    """Declare a field that maps names of the user's choice to settings of one kind."""
    return dataclasses.field(default_factory=dict, hash=False, metadata={"named": kind})


def options() -> Any:
    """Declare a field that takes every name that its dataclass does not define, unchecked."""
    return dataclasses.field(default_factory=dict, hash=False, metadata={"options": True})


def walk(settings: Any, prefix: str = "") -> Iterator[tuple[str, Parameter, Any]]:
    """Yield the dotted name, the definition and the value of each parameter, but for options."""
    for field in dataclasses.fields(settings):
        value, name = getattr(settings, field.name), prefix + field.name
        if "parameter" in field.metadata:
            yield name, field.metadata["parameter"], value
        elif "named" in field.metadata:
            for key, entry in value.items():
                yield from walk(entry, f"{name}.{key}.")
        elif "options" not in field.metadata:
            yield from walk(value, f"{name}.")


def values_of(settings: Any) -> dict[str, Any]:
    return {name: value for name, _, value in walk(settings)}


def open_groups(settings: Any) -> list[str]:
    """Return the groups under which the user chooses the names."""
    return [field.name for field in dataclasses.fields(settings) if "named" in field.metadata]


def updated(settings: Settings, changes: Mapping[str, Any], prefix: str = "") -> Settings:
    """Return a copy with the changes, all of them or, raising `InputError`, none.

    `prefix` is that of the settings' own names, in an error.
    """
    definitions, groups = {name: each for name, each, _ in walk(settings)}, open_groups(settings)
    values = {}
    for given, value in changes.items():
        name = given.strip().lower()
        if name.partition(".")[0] in groups:
            values[name] = value
        elif name in definitions:
            values[name] = definitions[name].checked(prefix + name, value)
        else:
            within = [
                f"{group}.{name.partition('.')[2]}" for group in groups * (name.count(".") == 2)
            ]
            within = [each for each in within if each.endswith((".type", ".topic"))]
            hint = prefix + nearest(name, [*definitions, *within])
            raise InputError(f"unknown parameter {_shown(prefix + given)}; did you mean {hint}?")
    return _replaced(settings, values, "")


def _replaced(settings: Any, values: Mapping[str, Any], prefix: str) -> Any:
    fields = {}
    for field in dataclasses.fields(settings):
        name, value = prefix + field.name, getattr(settings, field.name)
        if "parameter" in field.metadata:
            value = values.get(name, value)
        elif "named" in field.metadata:
            value = _entries_replaced(value, field.metadata["named"], values, name)
        elif "options" not in field.metadata:
            value = _replaced(value, values, f"{name}.")
        fields[field.name] = value
    return type(settings)(**fields)


def _entries_replaced(
    entries: Mapping[str, Any], kind: type, values: Mapping[str, Any], group: str
) -> dict[str, Any]:
    changes: dict[str, dict[str, Any]] = {}
    for name, value in values.items():
        if name.partition(".")[0] == group:
            key, _, leaf = name.partition(".")[2].partition(".")
            if not (leaf and _ENTRY_NAME.fullmatch(key)):
                raise InputError(
                    f"parameter {_shown(name)}: write {group}.NAME.type and {group}.NAME.topic,"
                    " with a NAME of letters, digits and underscores"
                )
            changes.setdefault(key, {})[leaf] = value
    result = dict(entries)
    (spare,) = (each.name for each in dataclasses.fields(kind) if "options" in each.metadata)
    for key, given in changes.items():
        entry = result.get(key) or kind()
        defined = {leaf: given.pop(leaf) for leaf in values_of(entry) if leaf in given}
        entry = updated(entry, defined, f"{group}.{key}.")
        result[key] = dataclasses.replace(entry, **{spare: {**getattr(entry, spare), **given}})
    return result


def require_live(old: Any, new: Any, prefix: str = "") -> None:
    """Refuse a change that a running node cannot follow."""
    before = values_of(old)
    for name, definition, after in walk(new):
        if name not in before or (before[name] != after and not definition.live):
            raise InputError(
                f"parameter {prefix}{name} cannot change while running; set it at start-up"
            )
