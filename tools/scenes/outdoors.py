"""The real recordings with GNSS or ranges, with outages, against their references."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from se23_estimator import Config, Pose
from se23_estimator.core.geometry.geodesy import Datum
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.core.headers import frame_of, stamp_of
from se23_estimator.core.health import Health
from se23_estimator.datasets.bag_reader import Bag
from se23_estimator.datasets.bag_rig import BagTransforms
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.errors import Comparison, compare
from se23_estimator.evaluation.offline import Run, run_bag
from se23_estimator.evaluation.recording import consistency
from se23_estimator.messages.frames import Frames

from .recordings import reference_of

RECEIVER = {"gps": ("gnss", "/fix"), "speed": ("velocity", "/gnss_velocity")}
SOURCES = {
    "beijing_0416": RECEIVER,
    "boulder_walk": RECEIVER,
    "comma_highway": {**RECEIVER, "base": ("wheels", "/wheel_odometry")},
    "swiss_plane": {**RECEIVER, "air": ("height", "/pressure")},
    "starloc_uwb": {"uwb": ("range", "/ranges")},
}
OUTAGE_S = 20.0
OUTAGES = {
    "beijing_0416": [
        (63.0, 105.0, 160.0, 210.0, 255.0, 305.0),
        (90.0, 127.0, 180.0, 220.0, 270.0, 325.0),
    ],
    "swiss_plane": [(40.0,), (55.0,), (70.0,)],
    "comma_highway": [(30.0,)],
}
"""For each run, the seconds at which the receiver falls silent."""


class Outcome(NamedTuple):
    run: Run
    comparison: Comparison

    def rms(self, axes: slice, after_s: float = 0.0, errors: Array | None = None) -> float:
        errors = self.comparison.position if errors is None else errors
        late = errors[self.comparison.seconds >= after_s, axes]
        return float(np.sqrt((late**2).sum(axis=1).mean()))

    def degrees(self, axes: slice, after_s: float) -> float:
        return float(np.degrees(self.rms(axes, after_s, self.comparison.attitude)))

    def bound(self, column: str) -> Array:
        return self.run.recording.columns(column, 1)[self.comparison.covered, 0]

    def outside(self, column: str, axes: slice) -> float:
        errors = np.linalg.norm(self.comparison.position[:, axes], axis=1)
        return float((errors > self.bound(column)).mean())

    @property
    def nees(self) -> float:
        return float(consistency(self.run.recording, self.comparison, 0.0)[1])

    def at(self, seconds: float) -> Array:
        """Return the position's error at the last sample before a time."""
        return self.comparison.position[self.comparison.seconds.searchsorted(seconds) - 1]


def settings_for(
    folder: Path, sources: Mapping[str, tuple[str, str]] | None = None
) -> dict[str, Any]:
    """Return the sources and the datum, and nothing else."""
    settings: dict[str, Any] = {}
    for name, (kind, topic) in (sources or SOURCES[folder.name]).items():
        settings |= {f"sources.{name}.type": kind, f"sources.{name}.topic": topic}
    if (folder / "anchors.csv").exists():
        return settings | {"sources.uwb.anchors": str(folder / "anchors.csv")}
    return settings | {"datum": json.loads((folder / "reference.json").read_text())["datum"]}


def outcome(folder: Path, config: Config, outages: Sequence[float] = ()) -> Outcome:
    with _silent_receiver(outages):
        run = run_bag(folder / "bag", config)
    comparison = compare(run.recording.trajectory, _reference(folder, run), False)
    assert comparison is not None
    return Outcome(run, comparison)


def raw_error(folder: Path) -> float:
    """Return the fixes' own horizontal RMS error, at their stamps."""
    datum = Datum(*json.loads((folder / "reference.json").read_text())["datum"])
    with Bag(folder / "bag") as bag:
        fixes = [bag.decode(data, kind) for (_, kind), _, data in bag.read(["/fix"])]
        mount = BagTransforms(bag, Frames(Health())).early("base_link", frame_of(fixes[0]))
    assert mount is not None
    covered, truth = reference_of(folder).at(np.array([stamp_of(each) for each in fixes]))
    places = np.array([datum.to_map(e.latitude, e.longitude, e.altitude) for e in fixes])
    errors = (places[covered] - truth.carrying(mount).positions)[:, :2]
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def _reference(folder: Path, run: Run) -> Trajectory:
    """Return it about the run's own datum."""
    reference, datum = reference_of(folder), run.estimator.datum()
    if datum is None:
        return reference
    theirs = json.loads((folder / "reference.json").read_text())["datum"]
    return reference.seen_from(Pose(position=datum.to_map(*theirs)))


@contextmanager
def _silent_receiver(outages: Sequence[float]) -> Iterator[None]:
    """Let a bag be read without the receiver's messages, from each of these times on."""
    whole = Bag.read

    def read(bag: Bag, topics: Sequence[str | None]) -> Iterator[Any]:
        first_ns = next(whole(bag, ["/imu"]))[1]
        for entry in whole(bag, topics):
            seconds = (entry[1] - first_ns) * 1e-9
            is_out = any(0.0 <= seconds - each < OUTAGE_S for each in outages)
            if not (is_out and entry[0].topic in ("/fix", "/gnss_velocity", "/pose")):
                yield entry

    with mock.patch.object(Bag, "read", read):
        yield
