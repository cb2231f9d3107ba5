"""The released topics, flags and sample types, as default sources.

Each default source exists beside those under `sources`, and takes its settings from its own group
of parameters.
"""

import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from .core.channels.channel import Declared
from .core.config import Config, SourceSettings
from .core.engine import Engine
from .core.errors import InputError
from .core.geometry.pose import IDENTITY, Pose
from .core.geometry.rotation import Array, Vec3
from .core.headers import frame_of
from .messages.common import POSE_TYPES

_log, _ODOMETRY = logging.getLogger("se23_estimator"), "nav_msgs/msg/Odometry"

BASE_POSE = "pose"
"""The sensor's name, for poses of the base itself."""


@dataclass(frozen=True, slots=True)
class WheelSample:
    """A twist in the wheels' frame, with the driver's variances of its linear part."""

    stamp_ns: int
    linear: Vec3
    angular: Vec3
    variances: Vec3 = (0.0, 0.0, 0.0)
    base_T_wheels: Pose = IDENTITY


@dataclass(frozen=True, slots=True, eq=False)
class PoseSample:
    """A frame's pose in the map, as another system gives it.

    `covariance` (6, 6) is that of the position and then of the rotation about the map's axes.
    """

    stamp_ns: int
    map_T_sensor: Pose
    covariance: Array | None = None
    base_T_sensor: Pose = IDENTITY
    sensor: str = BASE_POSE


class Default(NamedTuple):
    type: str
    name: str
    topic: str = ""
    group: str = ""
    """Of its parameters."""
    flag: str = ""
    help: str = ""


FEATURES = Default("landmarks", "features", group="features")
POSE = Default("pose", "pose", "pose", "poses", "--pose-topic", "poses in the map frame")
WHEELS = Default("wheels", "wheels", "wheel_odometry", "wheels", "--wheel-topic", "a base's twist")

WITH_TOPICS = WHEELS, POSE
_DEFAULTS = FEATURES, POSE, WHEELS, Default("standstill", "standstill"), Default("floor", "floor")


def name_of(default: Default, config: Config) -> str:
    """Return a default source's name, which gives way to the user's names."""
    name = default.name
    while name in config.sources:
        name = f"default_{name}"
    return name


def default_sources(config: Config) -> dict[str, Declared]:
    return {name_of(each, config): _declared(each, config) for each in _DEFAULTS}


def _declared(default: Default, config: Config) -> Declared:
    group = getattr(config, default.group) if default.group else None
    source = SourceSettings(
        type=default.type,
        topic=default.topic * config.default_sources,
        frame=getattr(group, "child_frame", ""),
        time_offset=getattr(group, "time_offset", 0.0),
    )
    return Declared(source, default.group, is_named=False)


def with_further_source(config: Config, default: Default, topic: str) -> Config:
    """Return the settings with a named source like a default one, as for a repeated flag."""
    like, number = _declared(default, config).source, 2
    while (name := f"{default.name}_{number}") in config.sources:
        number += 1
    given = {
        "type": like.type,
        "topic": topic,
        "frame": like.frame,
        "time_offset": like.time_offset,
    }
    return config.updated({f"sources.{name}.{key}": value for key, value in given.items()})


class Recording(Protocol):
    """A bag."""

    path: Path

    def topics(self, kind: str) -> list[str]: ...

    def first(self, topic: str) -> Any: ...

    def listing(self) -> str: ...


def topics_in(
    bag: Recording,
    asked: Mapping[Default, str],
    taken: Collection[str | None],
    is_blind: bool,
    config: Config,
) -> dict[Default, str | None]:
    """Return the default sources' topics in a bag: as asked, or by their usual names.

    In a bag that has nothing else to fuse, a lone topic of a fitting type counts too. Odometry is
    then the poses' if it is in the map frame, and otherwise the wheels'. Goals are no poses.
    """
    if not config.default_sources:
        return {each: asked.get(each) for each in WITH_TOPICS}
    odometry = [topic for topic in bag.topics(_ODOMETRY) if topic not in taken]
    on_map = [topic for topic in odometry if frame_of(bag.first(topic)) == config.map_frame]
    poses = [topic for kind in POSE_TYPES for topic in bag.topics(kind) if topic not in taken]
    pose = asked.get(POSE) or next((each for each in poses if each.strip("/") == POSE.topic), None)
    if pose is None and is_blind:
        fitting = [
            topic
            for topic in poses
            if topic.strip("/") not in (WHEELS.topic, asked.get(WHEELS, "").strip("/"))
            and not re.search("truth|goal|initial|setpoint", topic.lower())
            and (topic not in odometry or topic in on_map)
        ]
        if len(fitting) > 1:
            raise InputError(
                f"{bag.path} has poses on {', '.join(fitting)}; choose with {POSE.flag}"
            )
        pose = next(iter(fitting), None)
    of_poses = [f"/{pose.strip('/')}", *on_map] if pose else []
    others = [topic for topic in odometry if topic not in of_poses]
    wheels = asked.get(WHEELS) or next(
        (each for each in others if each == f"/{WHEELS.topic}"), None
    )
    if wheels is None and is_blind and len(others) == 1:
        wheels = others[0]
        _log.warning("%s has no features, so %s is taken for its wheels", bag.path, wheels)
    return {WHEELS: wheels, POSE: pose}


class ReleasedInputs(Engine):
    """The methods that feed the default sources."""

    def add_pose(self, sample: PoseSample) -> None:
        """Apply a pose, or a position, at its own stamp."""
        self.add(name_of(POSE, self.config), sample)

    def add_wheels(self, sample: WheelSample) -> None:
        """Apply a twist at its own stamp. Where no map is awaited, the wheels start the filter."""
        self.add(name_of(WHEELS, self.config), sample)
