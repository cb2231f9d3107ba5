"""Real receivers, radios and compasses, with no setting but the sources and the datum."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from scenes.outdoors import OUTAGE_S, OUTAGES, SOURCES, outcome, raw_error, settings_for
from se23_estimator import Config
from se23_estimator.evaluation.offline import run_bag

from .scenarios import Data
from .tables import judged, table

_LEVEL, _UP = slice(2), slice(2, 3)
_SETTLED_S = 20.0
_TARGETS = {
    "beijing_0416": {"horizontal": 1.0, "heading": 1.0, "bound": 9.0, "outage": 3.0},
    "boulder_walk": {"horizontal": 0.03, "bound": 0.4},
    "comma_highway": {"horizontal": 1.5, "tilt": 0.7},
    "swiss_plane": {"outage": 100.0},
    "starloc_uwb": {"horizontal": 0.2, "vertical": 0.6, "NEES": 4.0},
}
_COLUMNS = {
    "fixes": "fixes alone, m",
    "horizontal": "horizontal, m",
    "vertical": "vertical, m",
    "heading": "heading, °",
    "tilt": "tilt, °",
    "NEES": "NEES",
    "bound": "horizontal bound, m",
    "outside": "outside a bound, %",
    "outage": "after an outage, m",
}

_JACKAL = {
    "sources.base.type": "wheels",
    "sources.base.topic": "/jackal_velocity_controller/odom",
    "sources.compass.type": "heading",
    "sources.compass.topic": "/imu/data",
}
_JACKAL_END, _JACKAL_TOLERANCE = (1.0206, 3.4292, 0.7419), 0.1383
_JACKAL_ROWS = {
    "defaults": {},
    "`imu.accel_noise_density: 3`": {"imu.accel_noise_density": 3.0},
}


def measure(data: Data) -> str:
    folders = [path for name in SOURCES if (path := next(data.folder.rglob(name), None))]
    if not folders:
        return "The folder of data has no recordings with GNSS or ranges."
    with ProcessPoolExecutor() as pool:
        whole = [pool.submit(_figures, each) for each in folders]
        ends = [[pool.submit(_ends, f, each) for each in OUTAGES.get(f.name, ())] for f in folders]
        rows = []
        for folder, figures, runs in zip(folders, whole, ends, strict=True):
            errors = [error for run in runs for error in run.result()]
            found = figures.result() | ({"outage": float(np.mean(errors))} if errors else {})
            rows.append([f"`{folder.name}`", *(_cell(folder.name, key, found) for key in _COLUMNS)])
    text = table(["", *_COLUMNS.values()], rows)
    if jackal := next(data.folder.rglob("jackal.bag"), None):
        rows = [[label, _jackal(jackal, each)] for label, each in _JACKAL_ROWS.items()]
        text += "\n\n" + table(["Jackal, wheels and orientation", "from the expected end, m"], rows)
    return text


def _cell(name: str, key: str, found: dict[str, float]) -> str:
    limit = _TARGETS[name].get(key, 1.0 if key == "outside" else np.inf)
    return judged(f"{found[key]:.3g}", found[key] <= limit) if key in found else ""


def _figures(folder: Path) -> dict[str, float]:
    result = outcome(folder, Config().updated(settings_for(folder)))
    found = {
        "horizontal": result.rms(_LEVEL, _SETTLED_S),
        "vertical": result.rms(_UP, _SETTLED_S),
        "heading": result.degrees(_UP, _SETTLED_S),
        "tilt": result.degrees(_LEVEL, _SETTLED_S),
        "NEES": result.nees,
        "bound": float(np.median(result.bound("bound_h"))),
        "outside": 100.0 * max(result.outside("bound_h", _LEVEL), result.outside("bound_v", _UP)),
    }
    return found | ({"fixes": raw_error(folder)} if "gps" in SOURCES[folder.name] else {})


def _ends(folder: Path, starts: tuple[float, ...]) -> list[float]:
    result = outcome(folder, Config().updated(settings_for(folder)), starts)
    return [float(np.hypot(*result.at(each + OUTAGE_S - 0.1)[:2])) for each in starts]


def _jackal(path: Path, settings: dict[str, float]) -> str:
    run = run_bag(path, Config().updated(_JACKAL | settings))
    error = float(np.linalg.norm(run.recording.trajectory.positions[-1] - _JACKAL_END))
    return judged(f"{error:.2f}", error < _JACKAL_TOLERANCE)
