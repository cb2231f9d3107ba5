"""What refining a map of tags costs, and that a large map costs no more."""

import gc
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

from scenes import rigs
from scenes.tag_bags import write_tag_bag
from se23_estimator import Estimator
from se23_estimator.datasets.bag_reader import IMU, Bag
from se23_estimator.evaluation.replay import Event, arrivals, feed
from se23_estimator.files.tag_maps import tag_map_as_yaml

from .scenarios import Data
from .tables import judged


def rows(data: Data) -> list[list[str]]:
    flight = data.flights[data.reference]
    tags = rigs.tag_room(flight)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_tag_bag(folder / "bag", flight, rigs.sightings(flight, tags), True)
        (folder / "tags.yaml").write_text(tag_map_as_yaml(rigs.taped(tags)))
        paces = {"the taped room": _pace(folder)}
    if board := next(data.folder.rglob("euroc_april_cam0"), None):
        paces["the real board of 36 tags"] = _pace(board)
    (few_s, few_bytes), (many_s, many_bytes) = (_cost(_corridor(count)) for count in (100, 1000))
    time_ratio, memory_ratio = many_s / few_s, many_bytes / few_bytes
    return [
        *(
            [f"{name}, whole `run`, over real time", "≥ 10 ×", judged(f"{pace:.1f} ×", pace >= 10)]
            for name, pace in paces.items()
        ),
        ["time of a frame, 1,000 tags over 100", "bounded", f"{time_ratio:.2f} ×"],
        ["the estimator's memory, 1,000 tags over 100", "bounded", f"{memory_ratio:.2f} ×"],
    ]


def _pace(folder: Path) -> float:
    """Return the length of the folder's bag over the best time of three runs on it."""
    command = [sys.executable, "-m", "se23_estimator", "run", str(folder / "bag"), "--no-report"]
    command += ["--tag-map", str(folder / "tags.yaml")]
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as out:
            started = time.perf_counter()
            subprocess.run([*command, "--out", f"{out}/run"], check=True, capture_output=True)
            times.append(time.perf_counter() - started)
    with Bag(folder / "bag") as bag:
        stamps_ns = [stamp_ns for _, stamp_ns, _ in bag.read(bag.topics(IMU))]
    return 1e-9 * (stamps_ns[-1] - stamps_ns[0]) / min(times)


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
