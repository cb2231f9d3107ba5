"""calibration.yaml: the parameters of a run, with what it found out about the rig."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from ..core.config import Config, SourceSettings
from ..core.geometry import rotation as rot
from ..core.parameters import values_of
from ..core.types import Calibration, Quantity, SensorCalibration

_HEADER = """\
# The parameters that were given, and the calibration that was found. Give this file to
# `se23 run --config`, or to filter.launch.py as config:=. A sensor's entry takes the place of
# its transform in TF and of features.time_offset.
"""
_NOISY, _NUMBER = 2.0, re.compile(r"-?\d+\.\d+")


def calibration_as_yaml(calibration: Calibration, config: Config, always: bool = False) -> str:
    """Return a parameter file with the calibration.

    What agrees with its declared value stays declared, unless estimates are `always` wanted.
    """
    defaults, values = values_of(Config()), values_of(config)
    values["tag_map"] = ""
    values["map_file"] = config.map_file and str(Path(config.map_file).expanduser().absolute())
    if calibration.map_tilt_differs:
        x, y = (round(min(max(each, -0.6), 0.6), 5) for each in calibration.map_up[:2])
        values["calibration.map_up_xy"] = x, y
    for name, source in config.sources.items():
        values |= {f"sources.{name}.{key}": _typed(each) for key, each in source.own.items()}
    values |= calibration.parameters
    if calibration.map_stddev > config.landmarks.map_stddev:
        values["landmarks.map_stddev"] = float(f"{min(calibration.map_stddev, 10.0):.2g}")
    for name, scale, most in (
        ("imu.gyro_noise_density", calibration.gyro_noise_scale, 10.0),
        ("imu.accel_noise_density", calibration.accel_noise_scale, 100.0),
    ):
        if scale > _NOISY:
            values[name] = float(f"{min(scale * values[name], most):.3g}")
    values.update({f"calibration.{k}": v for k, v in _found(calibration.scales, always).items()})
    frames = [each.frame for each in config.calibration.entries]
    for name, sensor in calibration.sensors.items():
        if name and not sensor.source and (name in frames or "" in frames):
            index = frames.index(name if name in frames else "")
            frames[index] = name
            entry = {"frame": name, **_entry(sensor, always)}
            values.update({f"calibration.sensor_{index + 1}.{k}": v for k, v in entry.items()})
    for name in config.sources:
        defaults |= {f"sources.{name}.{k}": v for k, v in values_of(SourceSettings()).items()}
    # Only what differs is written, so that in a list of files this one undoes no other.
    changed = {name: value for name, value in values.items() if value != defaults.get(name)}
    return _HEADER + parameters_as_yaml(changed or {"gravity": config.gravity})


def parameters_as_yaml(values: Mapping[str, Any]) -> str:
    """Return a parameter file for any node, from values by their dotted names."""
    document = {"/**": {"ros__parameters": _nested(values)}}
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _typed(value: Any) -> Any:
    """Return a source's own setting as a number, where it was read as the text of one."""
    return yaml.safe_load(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value


def _entry(sensor: SensorCalibration, always: bool) -> dict[str, Any]:
    found = always or "time offset" in sensor.differs
    entry: dict[str, Any] = {
        "time_offset": round(sensor.time_offset, 5) if found else sensor.declared_time_offset
    }
    if (always or "mount" in sensor.differs) and sensor.is_fixed:
        pose = sensor.base_T_sensor
        entry["position"] = tuple(round(each, 5) for each in pose.position)
        entry["orientation_xyzw"] = tuple(round(each, 7) for each in rot.canonical(pose.q_xyzw))
        for name in ("rotation_stddev", "position_stddev"):
            entry[name] = min(round(math.hypot(*getattr(sensor, name)) / math.sqrt(3.0), 5), 1.0)
    return entry | _found(sensor.optics, always)


def _found(quantities: Mapping[str, Quantity], always: bool) -> dict[str, Any]:
    return {
        name: _plain(tuple(round(number, 5) for number in each.value))
        for name, each in quantities.items()
        if each.differs or (always and each.observed)
    }


def _plain(numbers: tuple[float, ...]) -> float | tuple[float, ...]:
    return numbers[0] if len(numbers) == 1 else numbers


def _figures(quantities: Mapping[str, Quantity]) -> dict[str, Any]:
    return {
        name + suffix: value
        for name, each in quantities.items()
        for suffix, value in (
            ("", _plain(each.value)),
            ("_stddev", _plain(each.stddev)),
            ("_differs", each.differs),
        )
    }


class _Dumper(yaml.SafeDumper):
    """Writes a tuple as a list on one line."""


_Dumper.add_representer(
    tuple, lambda dumper, value: dumper.represent_sequence("tag:yaml.org,2002:seq", value, True)
)


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name, value in values.items():
        *groups, leaf = name.split(".")
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        branch[leaf] = tuple(map(float, value)) if isinstance(value, tuple | list) else value
    return tree


def calibration_figures(calibration: Calibration) -> dict[str, Any]:
    """Return the figures as summary.json and the diagnostics name them."""
    return {
        "calibration": {
            name: {
                "time_offset": sensor.time_offset,
                "time_offset_stddev": sensor.time_offset_stddev,
                "position": sensor.base_T_sensor.position,
                "position_stddev": sensor.position_stddev,
                "orientation_xyzw": rot.canonical(sensor.base_T_sensor.q_xyzw),
                "rotation_stddev_deg": tuple(map(math.degrees, sensor.rotation_stddev)),
                "not_observed": sensor.not_observed,
                "differs": sensor.differs,
                "noise_scale": sensor.noise_scales,
                "stamp_jitter": sensor.stamp_jitter,
                **_figures(sensor.optics),
                **_figures(sensor.unknowns),
            }
            for name, sensor in calibration.by_name.items()
        },
        "map_tilt_deg": calibration.map_tilt_deg,
        "map_tilt_stddev_deg": calibration.map_tilt_stddev_deg,
        "map_tilt_observed": calibration.map_tilt_observed,
        "map_up": calibration.map_up,
        "misplaced_tags": calibration.misplaced_tags,
        "gyro_noise_scale": calibration.gyro_noise_scale,
        "accel_noise_scale": calibration.accel_noise_scale,
        **calibration.released_figures(),
        "map_stddev": calibration.map_stddev,
        **_figures(calibration.scales),
    }
