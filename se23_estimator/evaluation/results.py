"""The files that a run writes."""

import json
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
    "truth.tum",
    "landmarks.csv",
    "tags.yaml",
    "calibration.yaml",
    "summary.json",
    "report.html",
)

_POSE = "%.6f,%.6f,%.6f,%.9f,%.9f,%.9f,%.9f"
_MOTION = ",%.6f" * 3 + ",%.4g" * 9
_SLOW = ",%.6g" * 9 + "\n"
_CHUNK = 4096


def write_results(run: Run, summary: dict[str, Any], folder: Path, report: bool) -> None:
    with staged(folder, NAMES) as scratch:
        _write_states(run.recording, scratch)
        if run.truth is not None:
            truth = run.comparison.truth if run.comparison else run.truth
            (scratch / "truth.tum").write_text(as_tum(truth))
        if landmarks := run.estimator.landmarks():
            (scratch / "landmarks.csv").write_text(map_as_csv(landmarks))
        estimator = run.estimator
        if tags := {**run.tags, **estimator.tags()}:
            (scratch / "tags.yaml").write_text(tag_map_as_yaml(tags))
        text = calibration_as_yaml(estimator.calibration(), estimator.config)
        (scratch / "calibration.yaml").write_text(text, encoding="utf-8")
        (scratch / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
        if report:
            from .report import render_report

            (scratch / "report.html").write_text(render_report(run, summary), encoding="utf-8")


def as_tum(path: Trajectory) -> str:
    return _as_tum(path.stamps_ns, _formatted(_POSE, np.hstack([path.positions, path.q_xyzw])))


def _write_states(recording: Recording, folder: Path) -> None:
    """Turning numbers into text is a large part of a run's time, so none is turned twice."""
    with (folder / "states.csv").open("w") as states, (folder / "estimate.tum").open("w") as tum:
        states.write(",".join(["t_ns", *COLUMNS]) + "\n")
        for start in range(0, len(recording.table), _CHUNK):
            stamps_ns = recording.stamps_ns[start : start + _CHUNK]
            table = recording.table[start : start + _CHUNK]
            poses = _formatted(_POSE, table[:, :7])
            # The biases and sigma change only with a frame.
            changes = np.append(True, np.diff(table[:, 19:], axis=0).any(axis=1))
            slow = _formatted(_SLOW, table[changes, 19:])
            motions, which = _formatted(_MOTION, table[:, 7:19]), (changes.cumsum() - 1).tolist()
            rows = zip(stamps_ns.tolist(), poses, motions, which, strict=True)
            states.writelines(f"{stamp},{pose}{motion}{slow[i]}" for stamp, pose, motion, i in rows)
            tum.write(_as_tum(stamps_ns, poses))


def _formatted(template: str, table: Array) -> list[str]:
    return [template % tuple(row) for row in table.tolist()]


def _as_tum(stamps_ns: Array, poses: list[str]) -> str:
    seconds, nanoseconds = (part.tolist() for part in np.divmod(stamps_ns, 1_000_000_000))
    lines = map("%d.%09d %s\n".__mod__, zip(seconds, nanoseconds, poses, strict=True))
    return "".join(lines).replace(",", " ")
