"""Rigs and maps that are not quite right, over every flight and several seeds."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenes import rigs
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import stereo_frames, uniform_frames

from .scenarios import ESTIMATORS, Case, Data, bound_of, consistency_of, errors_of, run_ours
from .tables import BOUND, bound_cells, cell, judged, table

_AFTER_S = 30.0
_SEEDS = int(os.environ.get("SEEDS", "3"))
_LEAST_IN_VIEW = 0.9


class Scenario(NamedTuple):
    """Targets: degrees, centimetres, and error squared over variance of attitude and position."""

    make: Callable[[Flight, int], tuple[Case, list[int]] | None]
    targets: tuple[float, float, float, float]
    time_offset: float = 0.0
    tilt: float = 0.0


def _points(made: Callable, *spoil: float) -> Callable:
    def make(flight: Flight, seed: int) -> tuple[Case, list[int]]:
        return Case(flight, rigs.with_wrong_rig(list(made(flight, seed=seed)), seed, *spoil)), []

    return make


def _tags(taped: bool = False, exact: bool = False, moved: float = 0.0) -> Callable:
    def make(flight: Flight, seed: int) -> tuple[Case, list[int]] | None:
        tags = rigs.tag_room(flight, seed)
        seen = list(rigs.sightings(flight, tags, seed))
        if np.mean([len(found.ids) > 0 for _, found in seen]) < _LEAST_IN_VIEW:
            return None
        key, way = rigs.most_seen(seen), rigs.direction(np.random.default_rng(seed))
        tags = rigs.taped(tags, seed) if taped else rigs.declared_exact(tags) if exact else tags
        frames = rigs.tag_frames(flight, seen, rigs.moved(tags, key, moved * way))
        return Case(flight, rigs.with_wrong_rig(frames, seed) if taped else frames), [key] * bool(
            moved
        )

    return make


def _rough(flight: Flight, seed: int) -> tuple[Case, list[int]]:
    frames = rigs.with_rough_map(list(stereo_frames(flight, seed=seed)), 0.03, seed)
    return Case(flight, frames, {"landmarks.map_stddev": 0.03}), []


def _leaning(flight: Flight, seed: int) -> tuple[Case, list[int]]:
    turn = rot.exp(np.radians(5.0) * np.array([math.cos(seed), math.sin(seed), 0.0]))
    return Case(*rigs.in_turned_map(flight, list(uniform_frames(flight, seed=seed)), turn)), []


def _overconfident(flight: Flight, seed: int) -> tuple[Case, list[int]]:
    small = {**rigs.imu_noise(0.1), "features.stddev": 0.01}
    return Case(flight, list(uniform_frames(flight, seed=seed)), small), []


_ANY = math.inf
SCENARIOS = {
    "wrong rig, uniform": Scenario(_points(uniform_frames), (0.45, 1.8, 8.0, 3.0), -0.03),
    "wrong rig, stereo": Scenario(_points(stereo_frames), (0.45, 1.8, 8.0, 3.0), -0.03),
    "stamps 120 ms late": Scenario(
        _points(uniform_frames, 0, 0, 0.12), (0.3, 2.0, _ANY, _ANY), -0.12
    ),
    "taped room": Scenario(_tags(taped=True), (0.45, 1.8, 8.0, 3.0), -0.03),
    "tag room, true map": Scenario(_tags(), (_ANY, 1.3, _ANY, _ANY)),
    "tag room, declared exact": Scenario(_tags(exact=True), (_ANY, 0.9, _ANY, _ANY)),
    "one tag 30 cm off": Scenario(_tags(moved=0.3), (_ANY, 1.8, _ANY, _ANY)),
    "stereo, map 3 cm off": Scenario(_rough, (_ANY, 2.5, _ANY, 5.0)),
    "map leans by 5°": Scenario(_leaning, (_ANY, 1.3, _ANY, _ANY), tilt=5.0),
    "noise declared too small": Scenario(_overconfident, (_ANY, _ANY, 3.0, 3.0)),
}


def _run(job: tuple[str, Flight, int]) -> np.ndarray | None:
    """Return a row for each estimator: the four figures, misses of offset and tilt, wrong names."""
    name, flight, seed = job
    scenario, rows = SCENARIOS[name], []
    if (made := scenario.make(flight, seed)) is None:
        return None
    case, misplaced = made
    for estimator in ESTIMATORS:
        outcome = run_ours(case, estimator)
        found, errors = outcome.estimator.calibration(), errors_of(outcome.comparison, _AFTER_S)
        worse = 0.0
        if scenario.make is _overconfident:
            right = run_ours(replace(case, settings={}), estimator).comparison
            worse = errors[1] / errors_of(right, _AFTER_S)[1]
        rows.append([
            *errors[:2],
            *consistency_of(outcome, _AFTER_S)[:2],
            1e3 * abs(found.sensors[""].time_offset - scenario.time_offset),
            abs(found.map_tilt_deg - scenario.tilt),
            found.misplaced_tags != misplaced,
            worse,
            *bound_of(outcome),
        ])  # fmt: skip
    return np.array(rows)


def measure(data: Data) -> str:
    jobs = [
        (name, flight, seed)
        for name in SCENARIOS
        for flight in data.flights.values()
        for seed in range(_SEEDS)
    ]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(_run, jobs))
    rows: dict[str, list[list[str]]] = {estimator: [] for estimator in ESTIMATORS}
    names = [(name, flight) for name in SCENARIOS for flight in data.flights]
    for index, (name, flight) in enumerate(names):
        if done := [r for r in results[index * _SEEDS : (index + 1) * _SEEDS] if r is not None]:
            means = np.mean(done, axis=0)
            means[:, :2] = np.sqrt(np.mean(np.square(done), axis=0))[:, :2]
            for estimator, figures in zip(ESTIMATORS, means, strict=True):
                rows[estimator].append([name, flight, *_cells(SCENARIOS[name], figures)])
    return "\n\n".join(
        table([f"`{estimator}`, {_SEEDS} seeds", "flight", *_HEADER], own)
        for estimator, own in rows.items()
    )


_HEADER = (
    *("attitude, °", "position, cm", "NEES, attitude", "NEES, position"),
    *("time offset, ms", "tilt, °", "over right noise figures", "tags named", *BOUND),
)


def _cells(scenario: Scenario, figures: np.ndarray) -> list[str]:
    degrees, centimetres, attitude, position, offset, tilt, misnamed, worse, *bound = figures
    most_degrees, most_centimetres, most_attitude, most_position = scenario.targets
    return [
        cell(degrees, 2, most_degrees),
        cell(centimetres, 2, most_centimetres),
        cell(attitude, 1, most_attitude),
        cell(position, 1, most_position),
        cell(offset, 1, 1.0) if scenario.time_offset else "",
        cell(tilt, 2, 1.0) if scenario.tilt else "",
        cell(worse, 2, 1.2) if worse else "",
        judged("wrong" if misnamed else "right", not misnamed),
        *bound_cells(*bound),
    ]
