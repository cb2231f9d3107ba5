"""Write config/default.yaml and docs/parameters.md from the parameters' one definition."""

import re
from operator import attrgetter
from pathlib import Path
from typing import Any

import yaml

from se23_estimator.core.config import Config, SourceSettings
from se23_estimator.core.parameters import walk
from se23_estimator.sensors.gnss import GnssSettings
from se23_estimator.sensors.heading import HeadingSettings
from se23_estimator.sensors.height import HeightSettings
from se23_estimator.sensors.odometry import OdometrySettings
from se23_estimator.sensors.range import RangeSettings
from se23_estimator.sensors.velocity import VelocitySettings
from se23_estimator.vision.settings import MonoSettings, StereoSettings, TagSettings

ROOT = Path(__file__).resolve().parents[1]

INTRODUCTION = """\
# Parameters

The node and `se23 run` take the same parameters, from a ROS 2 parameter file or as
`-p name:=value`. [config/default.yaml](../config/default.yaml) holds the defaults, and
[Tuning](tuning.md) says which to change. `make docs` writes this page from the code.

A number may be written `3`, `3.0` or `3e0`. An unknown name or a value out of range is refused, by
name. A relative `map_file` or `tag_map` in a file is looked for beside that file first.

Parameters marked live change while the node runs, with `ros2 param set`. A change is checked
together with all the others, and a refused one leaves the filter as it was. To change two that
depend on each other at once, call `set_parameters_atomically`. `init` and `initial.*` take effect
at the next reset. `calibration.sensor_2` to `sensor_4` are like `sensor_1`.

The parameters of [a source](sources.md) stand under `sources.NAME`. One of type `wheels` or `pose`
also takes those of `wheels.*` or `poses.*`, whose values are its defaults, but for the time offset,
the frame and the scale. Each unknown that a source
estimates, such as an `offset`, is also a parameter that gives its first value.
"""


def as_yaml(value: Any) -> str:
    plain = list(value) if isinstance(value, tuple) else value
    return yaml.safe_dump([plain], default_flow_style=True).strip()[1:-1]


def _is_repeat(name: str) -> bool:
    return re.match(r"calibration\.sensor_[2-9]", name) is not None


def default_yaml() -> str:
    config = Config()
    lines = ["# Every parameter at its default. Copy this file, and keep only what you change."]
    lines += ["/**:", "  ros__parameters:"]
    current = ""
    for name, definition, value in sorted(walk(config), key=lambda each: "." in each[0]):
        group, _, leaf = name.rpartition(".")
        if _is_repeat(name):
            continue
        indent = " " * (4 + 2 * name.count("."))
        if group != current:
            current, outer, about = group, indent[2:], attrgetter(group)(config).__doc__
            lines += ["", f"{outer}# {about}", f"{outer}{group.rpartition('.')[2]}:"]
        lines.append(f"{indent}# {definition.description}")
        if definition.choices:
            lines.append(f"{indent}# One of: {definition.constraint}.")
        lines.append(f"{indent}{leaf}: {as_yaml(value)}")
    return "\n".join(lines) + "\n"


def reference() -> str:
    lines = [INTRODUCTION]
    nodes = {
        "The filter": Config(),
        "A source": SourceSettings(),
        "A source of odometry": OdometrySettings(),
        "A source of GNSS": GnssSettings(),
        "A source of velocity": VelocitySettings(),
        "A source of heading": HeadingSettings(),
        "A source of height": HeightSettings(),
        "A source of ranges": RangeSettings(),
        "Stereo": StereoSettings(),
        "Tags": TagSettings(),
        "Mono": MonoSettings(),
    }
    for title, settings in nodes.items():
        lines += [
            f"## {title}",
            "",
            "| name | default | allowed | live | |",
            "|---|---|---|---|---|",
        ]
        for name, each, value in walk(settings):
            if _is_repeat(name):
                continue
            live = "yes" if each.live else ""
            cells = (f"`{name}`", f"`{as_yaml(value)}`", each.constraint, live, each.description)
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


FILES = {"config/default.yaml": default_yaml, "docs/parameters.md": reference}

if __name__ == "__main__":
    for path, render in FILES.items():
        (ROOT / path).write_text(render())
