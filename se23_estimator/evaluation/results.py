"""The files that a run writes."""

import json
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..core.geometry.rotation import Array
from ..core.report.output import COLUMNS
from ..datasets.trajectory import Trajectory
from ..files.calibration_files import calibration_as_yaml
from ..files.maps import map_as_csv
from ..files.staging import staged
from ..files.tag_maps import tag_map_as_yaml
from .offline import Run
from .recording import Recording

NAMES = (
    "states.csv",
    "estimate.tum",
    "local.tum",
    "truth.tum",
    "landmarks.csv",
    "tags.yaml",
    "calibration.yaml",
    "summary.json",
    "report.html",
)

_CHUNK, _NO_BOUND = 2048, 1e30
_POSE = ",".join(["%.6f"] * 3 + ["%.9f"] * 4)
_SLOW = ",".join(["%.5e"] * 9)
"""The biases and sigma, which change only with a measurement."""
_STATE = ",".join(["%d", "%s", *["%.6f"] * 3, *["%.3e"] * 9, "%s", *["%.3e"] * 4, "%d\n"])


def write_results(run: Run, summary: dict[str, Any], folder: Path, report: bool) -> None:
    with staged(folder, NAMES) as scratch:
        _write_states(run.recording, scratch)
        if run.recording.local is not None:
            (scratch / "local.tum").write_text(as_tum(run.recording.local))
        if run.truth is not None:
            truth = run.comparison.truth if run.comparison else run.truth
            (scratch / "truth.tum").write_text(as_tum(truth))
        if landmarks := run.estimator.landmarks():
            (scratch / "landmarks.csv").write_text(map_as_csv(landmarks))
        estimator = run.estimator
        if estimator.health.diagnosis is None:
            if tags := {**run.tags, **estimator.tags()}:
                (scratch / "tags.yaml").write_text(tag_map_as_yaml(tags))
            text = calibration_as_yaml(estimator.calibration(), estimator.config)
            (scratch / "calibration.yaml").write_text(text, encoding="utf-8")
        (scratch / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
        if report:
            from .report import render_report

            (scratch / "report.html").write_text(render_report(run, summary), encoding="utf-8")


def as_tum(path: Trajectory) -> str:
    poses = _rows(np.hstack([path.positions, path.q_xyzw]))
    lines = zip(path.stamps_ns.tolist(), poses, strict=True)
    return "".join(_tum_line(stamp_ns, _POSE % pose) for stamp_ns, pose in lines)


def _write_states(recording: Recording, folder: Path) -> None:
    table, slow_text = recording.table, lru_cache(maxsize=1)(lambda values: _SLOW % values)
    poses, motions, slow, bounds = np.split(table, [7, 19, 28], axis=1)
    columns = map(_rows, (poses, motions, slow, np.minimum(bounds, _NO_BOUND)))
    rows = zip(recording.stamps_ns.tolist(), recording.trusted.tolist(), *columns, strict=True)
    with (folder / "states.csv").open("w") as states, (folder / "estimate.tum").open("w") as tum:
        states.write(",".join(["t_ns", *COLUMNS, "trusted"]) + "\n")
        for stamp_ns, trusted, pose, motion, biases, bound in rows:
            text = _POSE % pose
            states.write(_STATE % (stamp_ns, text, *motion, slow_text(biases), *bound, trusted))
            tum.write(_tum_line(stamp_ns, text))


def _rows(table: Array) -> Iterator[tuple[float, ...]]:
    """Yield a table's rows as floats, a few at a time, so that a long run stays small."""
    for start in range(0, len(table), _CHUNK):
        yield from zip(*table[start : start + _CHUNK].T.tolist(), strict=True)


def _tum_line(stamp_ns: int, pose: str) -> str:
    seconds, nanoseconds = divmod(abs(stamp_ns), 10**9)
    return f"{'-' * (stamp_ns < 0)}{seconds}.{nanoseconds:09d} {pose.replace(',', ' ')}\n"
