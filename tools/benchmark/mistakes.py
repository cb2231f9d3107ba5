"""Gross mistakes: how soon each is named, and the error once its printed cure is applied."""

import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from scenes.mistakes import MISTAKES, cured, diagnoses_of
from scenes.motions import KINDS
from scenes.ordinary import ordinary_robot
from scenes.tag_camera import TagCamera
from scenes.tag_scene import TagScene, among_tags
from se23_estimator.datasets.flight import Flight

from .ordinary import FRESH_SEEDS
from .scenarios import Data, errors_of, run_scene
from .tables import cell, table

_SECONDS, _IN_TIME, _SEEDS = 35.0, 30.0, FRESH_SEEDS[:12]


def _error(scene: TagScene, **settings: object) -> float:
    return errors_of(run_scene(scene, "ppf", **settings).comparison)[1]


def _outcomes(clean: TagScene) -> list[tuple[float, float]]:
    """For each mistake: the second at which it alone was named, and the cured error's ratio."""
    error, outcomes = _error(clean), []
    for cause, spoil in MISTAKES.values():
        said = diagnoses_of(scene := spoil(clean))
        if [each.cause for _, each in said] != [cause]:
            outcomes.append((math.inf, math.nan))
            continue
        cure = cured(scene, said[0][1].message)
        outcomes.append((said[0][0], _error(cure[0], **cure[1]) / error if cure else math.nan))
    return outcomes


def _cells(outcomes: np.ndarray) -> list[str]:
    """Return how many were named in time, the longest time, and the worst cured error's ratio."""
    named = outcomes[outcomes[:, 0] <= _IN_TIME]
    seconds, ratio = np.fmax.reduce(named, axis=0, initial=math.nan)
    cured = "–" if math.isnan(ratio) else cell(ratio, 2, 1.5)  # Some have no setting for a cure.
    return [cell(len(named), 0, least=len(outcomes)), cell(seconds, 0), cured]


def _start_of(flight: Flight) -> TagScene:
    rows = flight.stamps_ns < flight.stamps_ns[0] + _SECONDS * 1e9
    whole = among_tags(flight, TagCamera())
    cut = replace(
        flight, stamps_ns=flight.stamps_ns[rows], gyro=flight.gyro[rows], accel=flight.accel[rows]
    )
    return replace(whole, flight=cut, seen=[e for e in whole.seen if e[0] < cut.stamps_ns[-1]])


def measure(data: Data) -> str:
    robots = [ordinary_robot(seed, _SECONDS) for seed in _SEEDS]
    scenes = [_start_of(data.flights[data.reference]), *(robot.scene for robot in robots)]
    with ProcessPoolExecutor() as pool:
        outcomes = np.array(list(pool.map(_outcomes, scenes)))
    groups = np.array([data.reference, *(robot.kind for robot in robots)])
    columns = [data.reference, *KINDS]
    cells = np.array([
        [_cells(outcomes[groups == each, index]) for each in columns]
        for index in range(len(MISTAKES))
    ])  # fmt: skip
    labels = [f"{name}: `{cause}`" for name, (cause, _) in MISTAKES.items()]
    titles = "robots on which it is named", "longest time, s", "cured error over the clean one"
    return "\n\n".join(
        table([title, *columns], np.column_stack([labels, cells[:, :, index]]))
        for index, title in enumerate(titles)
    )
