"""Recordings on which the IMU, the landmarks or wheels, and the reference are all real."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from scenes.recordings import STARLOC, STARLOC_MAP, TURTLEBOT, judged_run

from .scenarios import ESTIMATORS, Data
from .tables import judged, table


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
    return table(["", "target", "`ppf`", "`ppf_kalman`"], rows)


def _cell(folder: Path, settings: dict[str, Any], limit: float) -> str:
    result = judged_run(folder, settings)
    text = f"{100.0 * result.rms:.1f} cm; NEES {result.nees:.1f}"
    met = result.rms <= limit and result.nees < 4.0
    if folder.name in TURTLEBOT:
        text, met = f"{text}; height {100.0 * result.height:.1f} cm", met and result.height < 0.15
    return judged(text, met)
