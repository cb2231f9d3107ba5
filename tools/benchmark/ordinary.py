"""Ordinary robots on seeds that no default was chosen on, cheap sensors, and one small tag."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from scenes import one_tag
from scenes.mistakes import MISTAKES
from scenes.motions import KINDS
from scenes.ordinary import ordinary_robot
from scenes.tag_camera import TagCamera
from scenes.tag_scene import TagScene, among_tags, in_batches
from se23_estimator.datasets.flight import Flight

from .scenarios import ESTIMATORS, Data, Outcome, bound_of, consistency_of, errors_of, run_scene
from .tables import bound_text, judged, table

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


def _robots_cell(rows: np.ndarray) -> str:
    centimetres, nees, blamed, outside, ratios = rows.T
    text = f"{np.median(centimetres):.2f}, {centimetres.max():.1f} cm"
    text += f"; {np.median(nees):.1f}, {nees.max():.1f}; {blamed.sum():.0f}"
    text = judged(text, nees.max() < 4.0 and blamed.mean() <= 1 / 12)
    share, ratio = float(outside.mean()), float(np.median(ratios))
    return f"{text}; {judged(bound_text(share, ratio), share <= 0.002 and ratio < 8.0)}"


def _cheap(job: tuple[str, Flight]) -> list[str]:
    make, target = _CHEAP[job[0]]
    found = [(errors_of(each.comparison)[1], bound_of(each)) for each in outcomes_of(make(job[1]))]
    cells = (f"{judged(f'{cm:.2f} cm', cm <= target)}; {bound_text(*bound)}" for cm, bound in found)
    return [job[0], *cells]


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
    by_kind = [[name, *map(_robots_cell, rows.swapaxes(0, 1))] for name, rows in groups.items()]
    by_scene = [
        [
            name,
            judged(f"{start.max():.2f} s", start.max() < 2.0),
            judged(f"{nees.max():.1f}", nees.max() < 4.0),
            judged(f"{np.median(end):.1f}, {end.max():.1f} cm", "parked" in name or end.max() < 3),
            bound_text(outside.mean(), np.median(ratios)),
        ]
        for name, (start, nees, end, outside, ratios) in zip(
            _ONE_TAG, lone.reshape(len(_ONE_TAG), -1, 5).swapaxes(1, 2), strict=True
        )
    ]
    header = [
        f"one tag, {len(seeds)} seeds",
        "first pose",
        "worst NEES",
        "last error: median, worst",
        "bound",
    ]
    return "\n\n".join([
        table([f"{len(robots)} robots", *names], by_kind),
        table([data.reference, *names], cheap),
        table(header, by_scene),
    ])  # fmt: skip
