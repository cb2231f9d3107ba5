"""The files that a run writes."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..core.geometry.rotation import Array
from ..core.report.output import COLUMNS
from ..datasets.trajectory import Trajectory
from ..files import numbers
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
    rows = (slice(start, start + _CHUNK) for start in range(0, len(path), _CHUNK))
    chunks = (_tum(path.stamps_ns[r], _poses(path.positions[r], path.q_xyzw[r])) for r in rows)
    return b"".join(chunks).decode()


def _write_states(recording: Recording, folder: Path) -> None:
    with (folder / "states.csv").open("wb") as states, (folder / "estimate.tum").open("wb") as tum:
        states.write((",".join(["t_ns", *COLUMNS, "trusted"]) + "\n").encode())
        for start in range(0, len(recording.table), _CHUNK):
            stamps_ns = recording.stamps_ns[start : start + _CHUNK]
            table = recording.table[start : start + _CHUNK]
            poses = _poses(table[:, :3], table[:, 3:7])
            # The biases and sigma change only with a measurement.
            changes = np.append(True, np.diff(table[:, 19:28], axis=0).any(axis=1))
            slow = numbers.scientific(table[changes, 19:28], 5)[changes.cumsum() - 1]
            motion = numbers.fixed(table[:, 7:10], 6), numbers.scientific(table[:, 10:19], 3)
            bounds = numbers.scientific(np.minimum(table[:, 28:], _NO_BOUND), 3)
            stamps = numbers.scaled(stamps_ns[:, None])
            trusted = numbers.scaled(recording.trusted[start : start + _CHUNK, None].astype(int))
            states.write(numbers.lines([stamps, *poses, *motion, slow, bounds, trusted], ","))
            tum.write(_tum(stamps_ns, poses))


def _poses(positions: Array, q_xyzw: Array) -> list[Array]:
    return [numbers.fixed(positions, 6), numbers.fixed(q_xyzw, 9)]


def _tum(stamps_ns: Array, poses: list[Array]) -> bytes:
    return numbers.lines([numbers.scaled(stamps_ns[:, None], 9), *poses], " ")
