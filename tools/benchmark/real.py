"""Recordings on which the IMU, the landmarks or wheels, and the reference are all real."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from scenes import poses
from scenes.recordings import STARLOC, STARLOC_MAP, TURTLEBOT, judged_run
from se23_estimator import Config, Estimator
from se23_estimator.evaluation.recording import integrity
from se23_estimator.evaluation.replay import replay

from .scenarios import ESTIMATORS, Data
from .tables import bound_text, judged, table


def measure(data: Data) -> str:
    names = (*STARLOC, *TURTLEBOT)
    found = {name: path for name in names if (path := next(data.folder.rglob(name), None))}
    cases = [
        (f"`{name}`, {label}", found[name], settings, factor * metres)
        for label, settings, factor in (
            ("map's error declared", STARLOC_MAP, 1),
            ("defaults", {}, 2),
        )
        for name, metres in STARLOC.items()
        if name in found
    ]
    cases += [(f"`{name}`", found[name], {}, 0.06) for name in TURTLEBOT if name in found]
    if not cases:
        return "The folder of data has no STAR-loc or TurtleBot3 recordings."
    with ProcessPoolExecutor() as pool:
        cells = [
            [pool.submit(_cell, folder, {**settings, "estimator": e}, limit) for e in ESTIMATORS]
            for _, folder, settings, limit in cases
        ]
        rows = [
            [label, f"{100.0 * limit:.0f} cm", *(each.result() for each in row)]
            for (label, _, _, limit), row in zip(cases, cells, strict=True)
        ]
        rows += _poses(data, pool)
    return table(["", "target", "`ppf`", "`ppf_kalman`"], rows)


def _poses(data: Data, pool: ProcessPoolExecutor) -> list[list[str]]:
    rows = []
    if "room1" in data.paths:
        found = pool.map(partial(poses.left_out_error, data.paths["room1"]), ESTIMATORS)
        cells = [judged(f"{100 * m:.2f} cm; {bound_text(*bound)}", m < 0.01) for m, *bound in found]
        rows.append(["`room1`, motion capture at 10 Hz", "1 cm", *cells])
    if husky := next(data.folder.rglob("husky.bag"), None):
        rows.append(["Husky, GPS", "120 cm", *pool.map(partial(_with_gps, husky), ESTIMATORS)])
    return rows


def _with_gps(path: Path, estimator: str) -> str:
    events, fixes = poses.husky_with_gps(path, 2.0)
    recording = replay(Estimator(Config(estimator=estimator), None, poses.HUSKY_IMU), events)
    apart, degrees = poses.against_fixes(recording.trajectory, fixes)
    return judged(f"{100.0 * apart:.0f} cm; {degrees:.1f}° from their course", apart < 1.2)


def _cell(folder: Path, settings: dict[str, Any], limit: float) -> str:
    result = judged_run(folder, settings)
    text = f"{100.0 * result.rms:.1f} cm; NEES {result.nees:.1f}"
    met = result.rms <= limit and result.nees < 4.0
    if folder.name in TURTLEBOT:
        text, met = f"{text}; height {100.0 * result.height:.1f} cm", met and result.height < 0.15
    outside, ratio = integrity(result.run.recording, result.comparison)
    return judged(f"{text}; {bound_text(outside, ratio)}", met and outside <= 0.01)
