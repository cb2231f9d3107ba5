"""Real drives with no map, against GNSS after one rigid alignment."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from scenes import poses
from scenes.recordings import judged_run
from se23_estimator import Config
from se23_estimator.evaluation.errors import compare
from se23_estimator.evaluation.offline import run_bag

from .scenarios import ESTIMATORS, Data, errors_of
from .tables import judged, table


def _kitti(folder: Path, estimator: str) -> float:
    return judged_run(folder, {"estimator": estimator}, align=True).rms


def _husky(path: Path, estimator: str) -> float:
    ours = run_bag(path, Config(estimator=estimator)).recording.trajectory
    fixes = poses.husky_with_gps(path)[1]
    level = replace(fixes, positions=fixes.positions * (1.0, 1.0, 0.0))
    comparison = compare(ours.at(fixes.stamps_ns)[1], level, align=True)
    assert comparison is not None
    return float(errors_of(comparison, 0.0)[1]) / 100.0


_DRIVES = (
    ("KITTI, 1,140 m on stereo tracks", "kitti_0020", _kitti, 11.0),
    ("Husky, 360 m on wheels", "husky.bag", _husky, 3.2),
)


def measure(data: Data) -> str:
    rows = []
    with ProcessPoolExecutor() as pool:
        for label, name, error_of, target in _DRIVES:
            if path := next(data.folder.rglob(name), None):
                errors = pool.map(partial(error_of, path), ESTIMATORS)
                cells = (judged(f"{each:.1f} m", each < target) for each in errors)
                rows.append([label, f"{target:g} m", *cells])
    if not rows:
        return "The folder of data has neither the KITTI drive nor the Husky bag."
    return table(["", "target", "`ppf`", "`ppf_kalman`"], rows)
