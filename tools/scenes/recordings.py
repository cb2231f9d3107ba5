"""Real recordings that come with an independent reference path, and our errors against it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from se23_estimator import Config
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.errors import Comparison, compare
from se23_estimator.evaluation.offline import Run, run_bag
from se23_estimator.evaluation.recording import consistency

STARLOC = {
    "starloc_loop-2d_s1": 0.12,
    "starloc_loop-2d-fast_s2": 1.0,
    "starloc_loop-2d-fast_s3": 0.25,
}
"""Each run's target in metres, with the map's error declared. Without, it is twice that."""

STARLOC_MAP = {"landmarks.map_stddev": 0.03}
TURTLEBOT = ("turtlebot_16_53_28", "turtlebot_17_30_33")


class Judged(NamedTuple):
    run: Run
    comparison: Comparison

    @property
    def rms(self) -> float:
        return float(np.sqrt((self.comparison.position**2).sum(axis=1).mean()))

    @property
    def height(self) -> float:
        """Return the largest error in height."""
        return float(np.abs(self.comparison.position[:, 2]).max())

    @property
    def nees(self) -> float:
        return float(consistency(self.run.recording, self.comparison, 0.0)[1])


def reference_of(folder: Path) -> Trajectory:
    rows = np.loadtxt(folder / "reference.tum")
    return Trajectory((1e9 * rows[:, 0]).astype(np.int64), rows[:, 1:4], rows[:, 4:])


def judged_run(folder: Path, settings: dict[str, Any], align: bool = False) -> Judged:
    """Run the folder's bag, on its map if it has one, and compare over the whole run."""
    if (folder / "map.csv").exists():
        settings = {"map_file": str(folder / "map.csv"), **settings}
    elif folder.name in TURTLEBOT:
        settings = {"base_frame": "base_footprint", **settings}
    run = run_bag(folder / "bag", Config().updated(settings))
    comparison = compare(run.recording.trajectory, reference_of(folder), align)
    assert comparison is not None
    return Judged(run, comparison)
