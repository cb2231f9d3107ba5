"""Time and memory, as ratios within one run."""

import gc
import itertools
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from scenes import faults
from se23_estimator import Config, Estimator
from se23_estimator.datasets.convert import Options, write_flight
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.evaluation.replay import Event, arrivals, feed

from . import tag_speed
from .scenarios import ESTIMATORS, Data, PeerRun, case_of, true_biases
from .tables import judged, table

_ROUNDS = 9


def measure(data: Data) -> str:
    against_peer = table(["", "target", "`ppf`", "`ppf_kalman`", "GTSAM"], _against_peer(data))
    scaling = table(["", "target", "`ppf`", "`ppf_kalman`"], _scaling())
    return "\n\n".join(
        [against_peer, scaling, table(["", "target", "`ppf`"], tag_speed.rows(data))]
    )


def _race(*contenders: Callable[[], object], rounds: int = _ROUNDS) -> np.ndarray:
    """Return each one's best time. They take turns, and a disturbance can only add time."""
    times, random = np.zeros((rounds, len(contenders))), np.random.default_rng(0)
    for turn in times:
        for index in random.permutation(len(contenders)):
            started = time.perf_counter()
            contenders[index]()
            turn[index] = time.perf_counter() - started
    return times.min(axis=0)


def _filter(estimator: str, events: list[Event]) -> None:
    feed(Estimator(Config(estimator=estimator)), events)


def _against_peer(data: Data) -> list[list[str]]:
    flight, rows = data.flights[data.reference], []
    biases, duration = true_biases(flight), float(faults.seconds_of(flight, flight.stamps_ns[-1]))
    for scenario in ("uniform", "stereo"):
        case = case_of(flight, scenario)
        events = arrivals(flight, case.frames)
        contenders = [partial(_filter, each, events) for each in ESTIMATORS]
        *times, peer = _race(*contenders, PeerRun(case, biases).filter_only)
        cells = [judged(f"{each / peer:.2f} ×", each <= 1.5 * peer) for each in times]
        speed = f"{1e3 * peer / duration:.1f} ms/s"
        rows.append([f"filter time, {scenario}", "≤ 1.5 ×", *cells, speed])

    assert flight.truth is not None
    with tempfile.TemporaryDirectory() as folder:
        bag, outs = Path(folder) / "bag", (f"{folder}/{n}" for n in itertools.count())
        write_flight(flight, bag, Options())

        def python(*arguments: object) -> None:
            subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)

        def run(estimator: str) -> None:
            options = ["--no-report", "--out", next(outs), "-p", f"estimator:={estimator}"]
            python("-m", "se23_estimator", "run", bag, *options)

        start = (*flight.truth.q_xyzw[0], *flight.truth.positions[0], *biases.mean(axis=0))
        script = partial(
            python, Path(__file__).with_name("peer_script.py"), bag, next(outs), *start
        )
        *ours, peer = _race(*(partial(run, estimator) for estimator in ESTIMATORS), script)
    cells = [judged(f"{each / peer:.2f} ×", each <= 1.1 * peer) for each in ours]
    return [*rows, ["whole `run --no-report`", "≤ 1.1 ×", *cells, f"{peer:.2f} s"]]


def _events(duration: float, points: int, wrong: float = 0.0) -> list[Event]:
    flight = simulated_flight(duration)
    frames = list(uniform_frames(flight, count=points))
    return arrivals(flight, faults.with_wrong_matches(frames, wrong))


def _scaling() -> list[list[str]]:
    usual, long, many = _events(30.0, 30), _events(300.0, 30), _events(5.0, 5000)
    comparisons = (
        ("time, ten times the flight", long, usual, 11.0),
        ("time, 300 points over 30", _events(30.0, 300), usual, 11.0),
        ("time, 5,000 points over 500", many, _events(5.0, 500), 11.0),
        ("time, 40% wrong over clean, 30 points", _events(30.0, 30, 0.4), usual, None),
        ("time, 40% wrong over clean, 5,000 points", _events(5.0, 5000, 0.4), many, None),
    )
    rows = []
    for label, large, small, limit in comparisons:
        rows.append([label, "linear: 10 ×, within 10%" if limit else "bounded"])
        for estimator in ESTIMATORS:
            slow, fast = _race(
                *(partial(_filter, estimator, each) for each in (large, small)), rounds=5
            )
            rows[-1].append(judged(f"{slow / fast:.1f} ×", limit is None or slow <= limit * fast))
    growth = [_held(estimator, long) / _held(estimator, usual) for estimator in ESTIMATORS]
    cells = [judged(f"{each:.2f} ×", each < 1.1) for each in growth]
    return [*rows, ["the estimator's memory, ten times the flight", "flat", *cells]]


def _held(name: str, events: list[Event]) -> int:
    """Return the bytes that an estimator holds at the end of a flight."""
    tracemalloc.start()
    estimator = Estimator(Config(estimator=name))
    feed(estimator, events)
    gc.collect()
    sys._clear_type_cache()  # NumPy's lookups slowly fill this cache of the interpreter's.
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held
