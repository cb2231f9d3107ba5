"""A robot's sources and frames, from the parameter file of robot_localization's nodes."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..core.parameters import Parameter, to_number, to_numbers
from ..files.parameter_files import sections_of
from .plan import Plan

_INPUT = re.compile(r"(odom|pose|twist|imu)\d+")
_POSE = ("x", "y", "z", "roll", "pitch", "yaw")
_AXES = (*_POSE, *(f"v{each}" for each in _POSE), "ax", "ay", "az")

_RENAMED = {
    "map_frame": "map_frame",
    "base_link_frame": "base_frame",
    "transform_time_offset": "transform_time_offset",
    "gravitational_acceleration": "gravity",
}
_TAKEN = (*_RENAMED, "odom_frame", "world_frame", "two_d_mode", "publish_tf", "use_sim_time")
_OF_NAVSAT = ("magnetic_declination_radians", "yaw_offset", "datum", "wait_for_datum")

_NO_COUNTERPART = {
    "frequency": "the estimate goes out at the IMU's rate, up to the parameter rate",
    "sensor_timeout": "each source has a timeout of its own, by its rate",
    "noise_covariance|estimate_covariance": "the IMU is the motion model, and its noise is learnt",
    "rejection_threshold": "every gate is a chi-square quantile",
    "queue_size|nodelay|transform_timeout|lagged|history_length": "late messages are replayed",
    "control|celeration_(limits|gains)": "commands are not fused, since the IMU feels their effect",
    "remove_gravitational": "the accelerometer must include gravity (REP 145)",
    "publish_filtered_gps": "fix/filtered is always published",
    "utm|cartesian": "the map is east, north and up about the datum, and not UTM",
    "delay|use_odometry_yaw|zero_altitude": "fixes are fused as they come",
    "": "no counterpart",
}


class _Input(NamedTuple):
    kind: str
    topic: str
    axes: frozenset[str]
    is_relative: bool
    """Whether it is `differential` or `relative`, and so gives no place of its own."""
    on_map: bool
    """Whether only a filter in the map frame fuses it."""


def plan_from_file(path: Path) -> Plan:
    """Return a plan whose sources are the inputs of the file's one or two filters."""
    sections, plan = sections_of(path), Plan()
    filters = [each for each in sections if any(map(_INPUT.fullmatch, each))]
    if not filters:
        raise InputError(
            f"{path} is not robot_localization's: it has no odom0, pose0, twist0 or imu0"
        )
    navsat = [e for e in sections if e not in filters and any(key in e for key in _OF_NAVSAT)]
    _take_frames(filters, plan)
    inputs = _inputs_of(filters)
    for each in inputs:
        _take(each, bool(navsat), plan)
    if "imu_topic" not in plan.launch:
        plan.notes.append("It names no IMU, and this filter needs one: give it as imu_topic.")
    for section in navsat:
        _take_navsat(section, plan)
    _list_the_rest([*filters, *navsat], plan)
    return plan


def _is_set(section: Mapping[str, Any], key: str, default: bool = False) -> bool:
    return bool(Parameter(False, "").checked(key, section.get(key, default)))


def _is_on_map(section: Mapping[str, Any]) -> bool:
    odom, map_ = _frame(section, "odom_frame", "odom"), _frame(section, "map_frame", "map")
    if (world := _frame(section, "world_frame", odom)) not in (odom, map_):
        raise InputError(f"world_frame must be {odom!r} or {map_!r}, not {world!r}")
    return world == map_


def _frame(section: Mapping[str, Any], key: str, default: str = "") -> str:
    name = section.get(key, default)
    if not (isinstance(name, str) and name.lstrip("/")):
        raise InputError(f"{key} must be the name of a frame")
    return name.lstrip("/")


def _take_frames(filters: list[dict[str, Any]], plan: Plan) -> None:
    """Carry over the frames, and which transforms are published.

    Each filter published one transform: the one in the map frame map -> odom.
    """
    for section in filters:
        for theirs in filter(section.__contains__, _RENAMED):
            is_frame = "frame" in theirs
            value = _frame(section, theirs) if is_frame else to_number(section[theirs], theirs)
            plan.parameters |= {_RENAMED[theirs]: value} if value else {}
    published = {_is_on_map(each) for each in filters if _is_set(each, "publish_tf", True)}
    plan.parameters |= {
        "odom_frame": _frame(filters[0], "odom_frame", "odom"),
        "publish_odom_tf": False in published,
        "publish_tf": True in published,
        "planar": all(_is_set(each, "two_d_mode") for each in filters),
    }
    if any(map(_is_on_map, filters)):
        plan.launch["odometry_topic"] = "odometry/filtered"
    else:
        plan.notes.append("The estimate in the odometry frame is on odometry/local.")


def _inputs_of(filters: list[dict[str, Any]]) -> list[_Input]:
    found: dict[str, _Input] = {}
    for section in sorted(filters, key=_is_on_map):
        for key, topic in section.items():
            if (match := _INPUT.fullmatch(key)) is None:
                continue
            flags = section.get(f"{key}_config")
            if not (
                isinstance(topic, str) and isinstance(flags, list) and len(flags) == len(_AXES)
            ):
                raise InputError(f"{key} needs a topic, and {key}_config a list of 15 booleans")
            chosen = (Parameter(False, "").checked(f"{key}_config", each) for each in flags)
            axes = frozenset(axis for axis, is_on in zip(_AXES, chosen, strict=True) if is_on)
            is_relative = any(_is_set(section, f"{key}_{e}") for e in ("differential", "relative"))
            new = _Input(match[1], topic, axes, is_relative, _is_on_map(section))
            found[topic] = (old := found.get(topic, new))._replace(axes=old.axes | axes)
    return list(found.values())


def _take(given: _Input, has_navsat: bool, plan: Plan) -> None:
    topic, axes = given.topic, given.axes
    fused = f"it gave {', '.join(sorted(axes, key=_AXES.index)) or 'nothing'}"
    if given.kind == "imu":
        is_first = plan.launch.setdefault("imu_topic", topic) == topic
        if "yaw" in axes and not given.is_relative:
            plan.add("its yaw was fused as absolute", type="heading", topic=topic)
        elif not is_first:
            plan.left_out[topic] = "only one IMU is integrated"
        return
    if topic.strip("/").endswith("odometry/gps") or (has_navsat and "gps" in topic):
        why = f"in place of {topic}. Change the topic if navsat_transform's input was remapped"
        plan.add(why, type="gnss", topic="gps/fix")
        return
    kinds = list(_types_of(given))
    for kind in kinds:
        plan.add(fused, type=kind, topic=topic)
    if not kinds:
        plan.left_out[topic] = (
            f"{fused}. Rates of turn come from the gyro, and single axes of a pose only from the"
            " type pose, in the map frame, where its covariance leaves the others out"
        )


def _types_of(given: _Input) -> Iterator[str]:
    axes = given.axes
    has_pose = given.kind != "twist" and not axes.isdisjoint(("x", "y", "z", "yaw"))
    has_twist = given.kind != "pose" and not axes.isdisjoint(("vx", "vy", "vz"))
    if has_pose and not given.is_relative and (given.on_map or given.kind == "pose"):
        yield "pose"
    elif has_twist:
        rolls = "vx" in axes and (given.kind == "odom" or "vz" not in axes)
        yield "wheels" if rolls else "velocity"
    elif has_pose and {"x", "y"} <= axes:
        yield "odometry"


def _take_navsat(section: Mapping[str, Any], plan: Plan) -> None:
    """Carry over navsat_transform's declination and datum.

    It adds both its angles to the IMU's yaw, so its declination is positive to the west.
    """
    turn = sum(to_number(section.get(key, 0.0), key) for key in _OF_NAVSAT[:2])
    for entry in plan.sources.values():
        if entry["type"] == "heading" and turn:
            entry["declination"] = round(math.remainder(-turn, math.tau), 6)
    if "datum" in section and _is_set(section, "wait_for_datum"):
        latitude, longitude, yaw = to_numbers(section["datum"], 3, "datum")
        plan.parameters |= {"datum": (latitude, longitude, 0.0), "datum_yaw": yaw}
        plan.notes.append("Its datum has no height, so z is the height over the ellipsoid.")


def _list_the_rest(sections: list[dict[str, Any]], plan: Plan) -> None:
    by_reason: dict[str, list[str]] = {}
    for key in dict.fromkeys(key for section in sections for key in section):
        is_input = re.fullmatch(f"{_INPUT.pattern}(_config|_differential|_relative)?", key)
        if not (is_input or key in (*_TAKEN, *_OF_NAVSAT)):
            reason = next(why for words, why in _NO_COUNTERPART.items() if re.search(words, key))
            by_reason.setdefault(reason, []).append(key)
    plan.left_out |= {", ".join(keys): reason for reason, keys in by_reason.items()}
    plan.notes.append("A source's covariances choose its axes, in place of its _config.")
