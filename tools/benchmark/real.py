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
from .tables import BOUND, bound_cells, cell, table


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
        jobs = [
            (label, name, pool.submit(_cells, folder, {**settings, "estimator": name}, limit))
            for label, folder, settings, limit in cases
            for name in ESTIMATORS
        ]
        rows = [[label, f"`{name}`", *job.result()] for label, name, job in jobs]
        rows += _motion_capture(data, pool)
        husky = _husky(data, pool)
    header = ["", "estimator", "target, cm", "error, cm", "NEES", "worst height, cm", *BOUND]
    return "\n\n".join([table(header, rows), *husky])


def _motion_capture(data: Data, pool: ProcessPoolExecutor) -> list[list[str]]:
    if "room1" not in data.paths:
        return []
    found = pool.map(partial(poses.left_out_error, data.paths["room1"]), ESTIMATORS)
    label = "`room1`, motion capture at 10 Hz"
    return [
        [label, f"`{name}`", "1", cell(100.0 * metres, 2, 1.0), "", "", *bound_cells(*bound)]
        for name, (metres, *bound) in zip(ESTIMATORS, found, strict=True)
    ]


def _husky(data: Data, pool: ProcessPoolExecutor) -> list[str]:
    if (path := next(data.folder.rglob("husky.bag"), None)) is None:
        return []
    header = ["Husky, GPS", "target, cm", "from the fixes, cm", "heading from their course, °"]
    return [table(header, pool.map(partial(_with_gps, path), ESTIMATORS))]


def _with_gps(path: Path, estimator: str) -> list[str]:
    events, fixes = poses.husky_with_gps(path, 2.0)
    recording = replay(Estimator(Config(estimator=estimator), None, poses.HUSKY_IMU), events)
    apart, degrees = poses.against_fixes(recording.trajectory, fixes)
    return [f"`{estimator}`", "120", cell(100.0 * apart, 0, 120.0), cell(degrees, 1)]


def _cells(folder: Path, settings: dict[str, Any], limit: float) -> list[str]:
    result = judged_run(folder, settings)
    return [
        cell(100.0 * limit, 0),
        cell(100.0 * result.rms, 1, 100.0 * limit),
        cell(result.nees, 1, 4.0),
        cell(100.0 * result.height, 1, 15.0) if folder.name in TURTLEBOT else "",
        *bound_cells(*integrity(result.run.recording, result.comparison), 0.01),
    ]
