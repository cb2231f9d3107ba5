"""The survey: how well it maps the taped room, and how its cost grows with the recording."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from scenes import buildings, faults, rigs
from scenes.motions import KINDS
from scenes.ordinary import ordinary_robot
from scenes.tag_bags import write_scene, write_tag_bag
from se23_estimator.datasets.flight import Flight
from se23_estimator.files.tag_maps import load_tag_map
from se23_estimator.maps.tags import Tag

from .scenarios import Data
from .tables import cell, judged, table

_FRESH_SEEDS = range(11001, 11031)
_BRIDGES = {"wheels": None, "tracks": buildings.with_tracks, "odometry": buildings.with_odometry}

Surveyed = tuple[dict[int, Tag], dict, float, int]
"""The map, the summary, and the whole command's seconds and peak memory."""


def _surveyed(flight: Flight, tags: dict[int, Tag]) -> Surveyed:
    seen = rigs.sightings(flight, tags)
    return _survey_of(lambda path: write_tag_bag(path, flight, seen, True), 0.25)


def _survey_of(write_bag: Callable[[Path], Path], size: float) -> Surveyed:
    with tempfile.TemporaryDirectory() as folder:
        bag = write_bag(Path(folder, "bag"))
        out, started = Path(folder, "out"), time.perf_counter()
        command = ["survey", str(bag), "--out", str(out), "--tag-size", str(size), "--no-report"]
        process = subprocess.Popen(
            [sys.executable, "-m", "se23_estimator", *command], stdout=subprocess.DEVNULL
        )
        memory, seconds = os.wait4(process.pid, 0)[2].ru_maxrss, time.perf_counter() - started
        summary = json.loads((out / "summary.json").read_text())
        return load_tag_map(out / "tags.yaml"), summary, seconds, memory


def _aligned(found: dict[int, Tag], tags: dict[int, Tag]) -> tuple[float, float]:
    """Return the centres' RMS miss in millimetres, and the alignment's lean in degrees."""
    true, ours = (
        np.array([each[key].map_T_tag.position for key in found]) for each in (tags, found)
    )
    true, ours = true - true.mean(axis=0), ours - ours.mean(axis=0)
    turn = Rotation.align_vectors(true, ours)[0]
    miss = 1e3 * np.sqrt(np.mean(np.sum((turn.apply(ours) - true) ** 2, axis=1)))
    return miss, np.degrees(np.arccos(min(turn.as_matrix()[2, 2], 1.0)))


def _robot(seed: int) -> tuple[str, float, bool]:
    robot = ordinary_robot(seed)
    found, summary, *_ = _survey_of(lambda to: write_scene(to, robot.scene), robot.tags[0].size)
    return robot.kind, _aligned(found, robot.tags)[0], "tag_size" in summary["warnings"]


def _robots() -> str:
    with ProcessPoolExecutor() as pool:
        kinds, misses, blamed = map(np.array, zip(*pool.map(_robot, _FRESH_SEEDS), strict=True))
    rows = []
    for kind in KINDS:
        own, count = misses[kinds == kind], blamed[kinds == kind].sum()
        rows.append([kind, cell(np.median(own), 1), cell(own.max(), 1, 10.0), cell(count, 0, 0)])
    header = ["ordinary robots", "centres, median, mm", "worst, mm", "right size doubted"]
    return table(header, rows)


def _room(name: str, flight: Flight) -> list[str] | None:
    tags = rigs.tag_room(flight)
    seen = [found.ids for _, found in rigs.sightings(flight, tags)]
    if np.mean([len(ids) > 0 for ids in seen]) < 0.9:
        return None
    often = _often(seen)
    found, summary, seconds, _ = _surveyed(flight, tags)
    keys = [key for key in often if key in found]
    miss, lean = _aligned({key: found[key] for key in keys}, tags)
    offset = abs(1e3 * summary["calibration"]["camera"]["time_offset"] + 30.0)
    share = seconds / float(faults.seconds_of(flight, flight.stamps_ns[-1]))
    return [
        name,
        judged(f"{len(keys)} of {len(often)}", len(keys) == len(often)),
        judged(f"{miss:.1f} mm", miss <= 3.0),
        judged(f"{lean:.2f}°", lean <= 0.2),
        judged(f"{offset:.1f} ms", offset <= 1.0),
        judged(f"{share:.2f} ×", share < 1.0),
    ]


def _loop(kind: str, seed: int) -> tuple[int, float, float]:
    """Return how many tags are found, the worst miss in metres, and the worst in deviations."""
    scene, stream = buildings.sparse_loop(seed, kind != "wheels"), _BRIDGES[kind]
    more = stream(scene, seed) if stream else lambda _: ()
    found, *_ = _survey_of(lambda to: write_scene(to, scene, more=more), buildings.TAG_SIZE)
    misses = buildings.aligned_misses(found, scene.tags)
    return len(found), misses.max(), (misses / [e.position_stddev for e in found.values()]).max()


def _loops() -> str:
    with ProcessPoolExecutor() as pool:
        runs = {kind: pool.map(_loop, repeat(kind), _FRESH_SEEDS[:4]) for kind in _BRIDGES}
        rows = []
        for kind, own in runs.items():
            counts, misses, sigmas = np.array(list(own)).T
            fewest = judged(f"{counts.min():.0f}", counts.min() == 10)
            worst = judged(f"{100.0 * misses.max():.1f}", misses.max() <= 0.25)
            rows.append([kind, fewest, worst, f"{sigmas.max():.1f}"])
    header = ["loops, bridged by", "fewest tags found", "worst tag, cm", "in its own deviations"]
    return table(header, rows)


def _floor() -> str:
    scene = buildings.tagged_floor(_FRESH_SEEDS[0])
    found, _, seconds, _ = _survey_of(lambda to: write_scene(to, scene), buildings.TAG_SIZE)
    share = seconds * 1e9 / np.ptp(scene.flight.stamps_ns)
    text = judged(f"{share:.2f} ×", share < 0.5 and len(found) == len(scene.tags))
    return (
        f"A floor of {len(scene.tags)} tags, some 16 in each picture: {text} the recording's time."
    )


def _often(seen: list[np.ndarray]) -> list[int]:
    return np.flatnonzero(np.bincount(np.concatenate(seen)) >= 20).tolist()


def _corridor(count: int) -> tuple[int, float, int]:
    """Return how many tags that were often seen are missing, and the survey's cost."""
    flight = rigs.along_a_corridor(count / 2.0)
    tags = rigs.corridor_wall(flight, count, 1.0)
    found, _, seconds, memory = _surveyed(flight, tags)
    often = _often([each.ids for _, each in rigs.sightings(flight, tags)])
    return len(often - found.keys()), seconds, memory


def measure(data: Data) -> str:
    rows = [row for name, flight in data.flights.items() if (row := _room(name, flight))]
    header = ["flight", "tags found", "centres", "lean", "time offset", "time over the recording's"]
    (missing, *long), (_, *short) = _corridor(400), _corridor(40)
    costs = np.divide(long, short)
    time_text, memory_text = (judged(f"{each:.1f} ×", each <= 15.0) for each in costs)
    return (
        f"{table(header, rows)}\n\n{_robots()}\n\n{_loops()}\n\n{_floor()}\n\n"
        f"A corridor of 400 tags in 200 s, over one of 40 in 20 s:"
        f" {time_text} the time,\nand {memory_text} the peak memory."
        f" Tags seen 20 times that its map lacks: {judged(str(missing), not missing)}."
    )
