"""The built-in sensors. A file or a folder here is a type of that name.

It holds one subclass of `Sensor`, and imports no other sensor.
"""

from importlib import import_module
from importlib.util import find_spec
from pkgutil import iter_modules

from ..core.channels.sensor import Sensor
from ..core.errors import InputError


def is_built_in(name: str) -> bool:
    return name.isidentifier() and name[0] != "_" and find_spec(f"{__name__}.{name}") is not None


def names() -> list[str]:
    return [each.name for each in iter_modules(__path__)]


def load(kind: str) -> type[Sensor]:
    """Return the class of a built-in type, or of `module:Class`."""
    module_name, is_own, class_name = kind.partition(":")
    if not (is_own or is_built_in(kind.lower())):
        known = ", ".join(names())
        raise InputError(f"its type {kind!r} is unknown; give one of {known}, or module:Class")
    try:
        module = import_module(module_name if is_own else f"{__name__}.{kind.lower()}")
    except Exception as error:
        raise InputError(
            f"its type {kind!r} cannot be imported ({type(error).__name__}: {error}); mend that"
            " module, or put its folder on PYTHONPATH"
        ) from error
    classes = {
        name: each
        for name, each in vars(module).items()
        if isinstance(each, type) and issubclass(each, Sensor)
    }
    own = [name for name, each in classes.items() if each.__module__.startswith(module.__name__)]
    if (found := classes.get(class_name if is_own else "".join(own))) is None:
        has = f"it has {', '.join(own)}" if own else "it has none"
        raise InputError(f"{module.__name__} has no subclass of Sensor named {class_name!r}; {has}")
    return found
