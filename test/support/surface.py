"""The names that users' programs can depend on, as the code has them."""

import argparse
import dataclasses
import inspect
import json

import se23_estimator
from se23_estimator import cli
from se23_estimator.core.parameters import walk
from se23_estimator.vision.settings import MonoSettings, StereoSettings, TagSettings

METHODS = {
    "Config": ["updated"],
    "Estimator": [
        *("add_imu", "add_frame", "estimate", "status", "landmarks"),
        *("configure", "set_pose", "reset", "add_wheels", "add_pose", "calibration"),
    ],
    "Pose": ["__matmul__", "inverse", "apply"],
}


def flat(mapping, prefix=""):
    for key, value in mapping.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _arguments(function):
    """Names in order, with a trailing `=` where there is a default."""
    parameters = inspect.signature(function).parameters.values()
    return [each.name + "=" * (each.default is not each.empty) for each in parameters]


def library():
    found = {}
    for name in se23_estimator.__all__:
        value = getattr(se23_estimator, name)
        found[name] = [] if name == "InputError" else _arguments(value)
        for method in METHODS.get(name, ()):
            found[f"{name}.{method}"] = _arguments(getattr(value, method))
    return found


def commands():
    (group,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {word}": sorted(action.choices or ())
        for name, parser in group.choices.items()
        for action in parser._actions
        for word in action.option_strings or [action.dest]
    }


def parameters():
    groups = {
        "filter": se23_estimator.Config(),
        "stereo": StereoSettings(),
        "tags": TagSettings(),
        "mono": MonoSettings(),
    }
    found = {
        f"{group} {name}": dataclasses.asdict(definition)
        for group, settings in groups.items()
        for name, definition, _ in walk(settings)
    }
    for entry in found.values():
        entry["type"] = type(entry.pop("default")).__name__
        del entry["description"]
    return json.loads(json.dumps(found))
