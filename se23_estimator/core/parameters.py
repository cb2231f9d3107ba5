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


def to_numbers(value: Any, count: int, what: str) -> tuple[float, ...]:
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
    text = repr(value)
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


def walk(settings: Any, prefix: str = "") -> Iterator[tuple[str, Parameter, Any]]:
    """Yield the dotted name, the definition and the value of each parameter."""
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if "parameter" in field.metadata:
            yield prefix + field.name, field.metadata["parameter"], value
        else:
            yield from walk(value, f"{prefix}{field.name}.")


def values_of(settings: Any) -> dict[str, Any]:
    return {name: value for name, _, value in walk(settings)}


def updated(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Return a copy with the changes, all of them or, raising `InputError`, none."""
    definitions = {name: definition for name, definition, _ in walk(settings)}
    values = {}
    for given, value in changes.items():
        name = given.strip().lower()
        if name not in definitions:
            hint = nearest(name, list(definitions))
            raise InputError(f"unknown parameter {_shown(given)}; did you mean {hint}?")
        values[name] = definitions[name].checked(name, value)
    return _replaced(settings, values, "")


def _replaced(settings: Any, values: Mapping[str, Any], prefix: str) -> Any:
    fields = {}
    for field in dataclasses.fields(settings):
        name, old = prefix + field.name, getattr(settings, field.name)
        is_leaf = "parameter" in field.metadata
        fields[field.name] = (
            values.get(name, old) if is_leaf else _replaced(old, values, f"{name}.")
        )
    return type(settings)(**fields)


def require_live(old: Any, new: Any) -> None:
    """Refuse a change that a running node cannot follow."""
    for (name, definition, before), (_, _, after) in zip(walk(old), walk(new), strict=True):
        if before != after and not definition.live:
            raise InputError(f"parameter {name} cannot change while running; set it at start-up")
