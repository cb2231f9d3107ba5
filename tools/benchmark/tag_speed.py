"""What refining a map of tags costs, and that a large map costs no more."""

import gc
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

from scenes import faults, rigs
from scenes.tag_bags import write_tag_bag
from se23_estimator import Estimator
from se23_estimator.evaluation.replay import Event, arrivals, feed
from se23_estimator.files.tag_maps import tag_map_as_yaml

from .scenarios import Data
from .tables import judged


def rows(data: Data) -> list[list[str]]:
    flight = data.flights[data.reference]
    tags, duration = rigs.tag_room(flight), float(faults.seconds_of(flight, flight.stamps_ns[-1]))
    with tempfile.TemporaryDirectory() as folder:
        bag = write_tag_bag(Path(folder, "bag"), flight, rigs.sightings(flight, tags), True)
        Path(folder, "tags.yaml").write_text(tag_map_as_yaml(rigs.taped(tags)))
        command = [sys.executable, "-m", "se23_estimator", "run", str(bag), "--no-report"]
        times = []
        for index in range(3):
            started, more = time.perf_counter(), ["--tag-map", "tags.yaml", "--out", str(index)]
            subprocess.run(command + more, cwd=folder, check=True, capture_output=True)
            times.append(time.perf_counter() - started)
    pace = duration / min(times)
    (few_s, few_bytes), (many_s, many_bytes) = (_cost(_corridor(count)) for count in (100, 1000))
    time_ratio, memory_ratio = many_s / few_s, many_bytes / few_bytes
    return [
        [
            "the taped room, whole `run`, over real time",
            "≥ 10 ×",
            judged(f"{pace:.1f} ×", pace >= 10),
        ],
        ["time of a frame, 1,000 tags over 100", "bounded", f"{time_ratio:.2f} ×"],
        ["the estimator's memory, 1,000 tags over 100", "bounded", f"{memory_ratio:.2f} ×"],
    ]


def _corridor(count: int) -> list[Event]:
    """Pass along a wall with four tags a metre, at 2 m/s."""
    flight = rigs.along_a_corridor(count / 8.0)
    tags = rigs.corridor_wall(flight, count, 0.25)
    seen = list(rigs.sightings(flight, tags))
    return arrivals(flight, rigs.tag_frames(flight, seen, rigs.taped(tags)))


def _cost(events: list[Event]) -> tuple[float, int]:
    """Return the time for the last 3 s of the flight, and the bytes then held."""
    tracemalloc.start()
    estimator = Estimator()
    feed(estimator, events[:-660])
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    started = time.perf_counter()
    feed(estimator, events[-660:])
    return time.perf_counter() - started, held
