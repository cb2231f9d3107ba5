"""The last release's library, taken from git, to race against in the same process."""

import io
import subprocess
import sys
import tarfile
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from se23_estimator import FeatureFrame
from se23_estimator.evaluation.replay import Event

COMMIT = "4a4afa2"

_NAME = "se23_released"


@cache
def released() -> Any:
    """Return the package, or None where the project's history is not at hand."""
    command = ["git", "-C", str(Path(__file__).parents[2]), "archive", f"{COMMIT}:se23_estimator"]
    try:
        archive = subprocess.run(command, check=True, capture_output=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(folder) / _NAME, filter="data")
        sys.path.insert(0, folder)
        import_module(f"{_NAME}.core.estimator")
        sys.path.remove(folder)
    return sys.modules[_NAME]


def released_filter(estimator: str, events: Sequence[Event]) -> Callable[[], None]:
    """Return a function that feeds the events to the release's estimator."""
    old = released()
    poses: dict[Any, Any] = {}

    def converted(event: Event) -> Any:
        if not isinstance(event, FeatureFrame):
            return old.ImuSample(event.stamp_ns, event.gyro, event.accel)
        values = {field.name: getattr(event, field.name) for field in fields(old.FeatureFrame)}
        pose = event.base_T_sensor
        values["base_T_sensor"] = poses.setdefault(pose, old.Pose(pose.q_xyzw, pose.position))
        return old.FeatureFrame(**values)

    own = [converted(event) for event in events]

    def run() -> None:
        ours, sample = old.Estimator(old.Config(estimator=estimator)), old.ImuSample
        add_imu, add_frame = ours.add_imu, ours.add_frame
        for event in own:
            if isinstance(event, sample):
                add_imu(event)
            else:
                add_frame(event)

    return run
