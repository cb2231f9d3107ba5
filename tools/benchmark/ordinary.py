"""Ordinary robots on seeds that no default was chosen on, cheap sensors, and one small tag."""

import math
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import chain

import numpy as np

from scenes import one_tag
from scenes.mistakes import MISTAKES
from scenes.motions import KINDS
from scenes.ordinary import ordinary_robot
from scenes.tag_camera import TagCamera
from scenes.tag_scene import TagScene, among_tags, in_batches
from se23_estimator.datasets.flight import Flight

from .scenarios import ESTIMATORS, Data, Outcome, bound_of, consistency_of, errors_of, run_scene
from .tables import BOUND, bound_cells, cell, table

FRESH_SEEDS = range(10002, 10032)


def _imu(spoil: Callable[[Flight], Flight]) -> Callable[[Flight], TagScene]:
    return lambda flight: replace(among_tags(flight, TagCamera()), flight=spoil(flight))


_CHEAP = {
    "focal length 3% off": (lambda f: among_tags(f, TagCamera(focal_scale=1.03)), 2.5),
    "a 30 ms shutter": (lambda f: among_tags(f, TagCamera(readout=0.03)), 2.5),
    "gyro 1.8% off": (_imu(lambda f: replace(f, gyro=1.018 * f.gyro)), 2.0),
    "IMU stamps in batches of 50 ms": (_imu(lambda f: in_batches(f, 0.05, 1e-4)), 2.0),
}
_ONE_TAG = {
    "parked at 3 m": lambda seed: one_tag.parked(3.0, seed),
    "parked at 4 m": lambda seed: one_tag.parked(4.0, seed),
    "docking from 4.5 m": one_tag.docking,
}


def outcomes_of(scene: TagScene, estimators: tuple[str, ...] = ESTIMATORS) -> list[Outcome]:
    events = scene.events()
    return [run_scene(scene, name, events) for name in estimators]


def _robot(seed: int) -> list[list[float]]:
    robot = ordinary_robot(seed)
    wrongly = {"misplaced_tags"} | (
        {"mount_differs"} if "extrinsics" not in robot.faults else set()
    )
    wrongly |= {cause for cause, _ in MISTAKES.values()} | {"doubled_tag"}
    return [
        [
            errors_of(each.comparison)[1],
            consistency_of(each)[1],
            bool(wrongly & each.estimator.health.messages.keys()),
            *bound_of(each),
        ]
        for each in outcomes_of(robot.scene)
    ]


def _robots_cells(rows: np.ndarray) -> list[str]:
    centimetres, nees, blamed, outside, ratios = rows.T
    return [
        cell(np.median(centimetres), 2),
        cell(centimetres.max(), 1),
        cell(np.median(nees), 1),
        cell(nees.max(), 1, 4.0),
        cell(blamed.sum(), 0, len(blamed) / 12),
        *bound_cells(outside.mean(), np.median(ratios), 0.002, 8.0),
    ]


def _cheap(job: tuple[str, Flight]) -> list[list[str]]:
    label, (make, target), rows = job[0], _CHEAP[job[0]], []
    for name, outcome in zip(ESTIMATORS, outcomes_of(make(job[1])), strict=True):
        error = cell(errors_of(outcome.comparison)[1], 2, target)
        rows.append([label, f"`{name}`", error, *bound_cells(*bound_of(outcome))])
    return rows


def _one_tag(job: tuple[str, int]) -> list[float]:
    scene = _ONE_TAG[job[0]](job[1])
    (outcome,) = outcomes_of(scene, ("ppf",))
    start_s = (outcome.recording.stamps_ns[0] - scene.flight.stamps_ns[0]) * 1e-9
    end = 100.0 * np.linalg.norm(outcome.comparison.position[-1])
    return [start_s, consistency_of(outcome, 0.0)[:2].max(), end, *bound_of(outcome)]


def measure(data: Data) -> str:
    names, seeds = [f"`{each}`" for each in ESTIMATORS], FRESH_SEEDS[:6]
    with ProcessPoolExecutor() as pool:
        robots = np.array(list(pool.map(_robot, FRESH_SEEDS)))
        cheap = list(pool.map(_cheap, [(name, data.flights[data.reference]) for name in _CHEAP]))
        lone = np.array(list(pool.map(_one_tag, [(k, seed) for k in _ONE_TAG for seed in seeds])))
    kinds = np.array(FRESH_SEEDS) % len(KINDS)
    groups = {"all": robots, **{kind: robots[kinds == n] for n, kind in enumerate(KINDS)}}
    by_kind = [
        [kind, name, *_robots_cells(rows[:, index])]
        for kind, rows in groups.items()
        for index, name in enumerate(names)
    ]
    by_scene = [
        [
            name,
            cell(start.max(), 2, 2.0),
            cell(nees.max(), 1, 4.0),
            cell(np.median(end), 1),
            cell(end.max(), 1, math.inf if "parked" in name else 3.0),
            *bound_cells(outside.mean(), np.median(ratios)),
        ]
        for name, (start, nees, end, outside, ratios) in zip(
            _ONE_TAG, lone.reshape(len(_ONE_TAG), -1, 5).swapaxes(1, 2), strict=True
        )
    ]
    of_robots = "median error, cm", "worst, cm", "median NEES", "worst NEES", "wrongly blamed"
    of_one_tag = "first pose, s", "worst NEES", "last error, median, cm", "worst, cm"
    return "\n\n".join([
        table([f"{len(robots)} robots", "estimator", *of_robots, *BOUND], by_kind),
        table([data.reference, "estimator", "error, cm", *BOUND], chain.from_iterable(cheap)),
        table([f"one tag, {len(seeds)} seeds", *of_one_tag, *BOUND], by_scene),
    ])  # fmt: skip
