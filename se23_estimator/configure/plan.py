"""A robot's set-up as it is worked out, and as it is written."""

import re
from dataclasses import dataclass, field
from typing import Any

from ..files.calibration_files import parameters_as_yaml


@dataclass
class Plan:
    parameters: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    """Why each source is fused as it is, by its name."""
    left_out: dict[str, str] = field(default_factory=dict)
    """Why each topic or setting is not used."""
    launch: dict[str, str] = field(default_factory=dict)
    """Arguments of the launch file."""
    notes: list[str] = field(default_factory=list)
    has_camera: bool = False

    def add(self, why: str, **entry: Any) -> None:
        """Name a source after its topic. Several topics may propose the same one."""
        if self.name_of(entry["type"], entry["topic"]):
            return
        words = re.findall(r"[a-z0-9]+", entry["topic"].lower())
        name = stem = "_".join(words)[-60:].lstrip("_0123456789") or entry["type"]
        for number in range(2, 2 + len(self.sources)):
            name = f"{stem}_{number}" if name in self.sources else name
        self.sources[name], self.reasons[name] = entry, why

    def name_of(self, kind: str, topic: str) -> str:
        entries = ((n, e["type"], e["topic"].strip("/")) for n, e in self.sources.items())
        return next((n for n, *entry in entries if entry == [kind, topic.strip("/")]), "")

    def values(self) -> dict[str, Any]:
        entries = ((n, *item) for n, each in self.sources.items() for item in each.items())
        return self.parameters | {f"sources.{n}.{key}": value for n, key, value in entries}

    def explanation(self) -> list[str]:
        lines = []
        for name, entry in self.sources.items():
            lines.append(f"{name}: {entry['topic']} as {entry['type']}: {self.reasons[name]}.")
        lines += [f"Left out {what}: {why}." for what, why in self.left_out.items()]
        return [" ".join(line.split()) for line in (*lines, *self.notes)]

    def as_yaml(self, launch_line: str) -> str:
        lines = (" ".join(launch_line.split()), "", *self.explanation())
        printable = ("".join(filter(str.isprintable, line)) for line in lines)
        return "".join(f"# {line}".rstrip() + "\n" for line in printable) + parameters_as_yaml(
            self.values()
        )
