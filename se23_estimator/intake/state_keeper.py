"""Keeping what was learnt in `state_file`, from one start to the next."""

import math
import os
from pathlib import Path

from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..estimator import Estimator
from ..files.staging import free_name
from ..files.state_files import Robot, load_state, replace_whole, state_as_json

_SAME_MOUNT = 0.02
"""Metres and radians within which an IMU counts as where it was."""


class StateKeeper:
    """A file that cannot be used is renamed, and so never overwritten."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._robot: Robot | None = None
        self.path = path = Path(estimator.config.state_file).expanduser().resolve()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"parameter state_file: cannot make {path.parent}: {error.strerror}"
            ) from error
        if (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK):
            raise InputError(f"parameter state_file must name a file that can be written: {path}")
        self._stored = None
        if path.exists():
            try:
                self._stored = load_state(path)
            except InputError as error:
                self._set_aside("state_file_damaged", "damaged", f"cannot be used, as {error}")

    def see_imu(self, frame: str) -> None:
        """Resume, now that the IMU's frame and pose tell which robot this is."""
        config, base_T_imu = self._estimator.config, self._estimator.history.base_T_imu
        types = {name: source.type for name, source in config.sources.items()}
        self._robot = robot = Robot(config.base_frame, frame, base_T_imu, types)
        stored, self._stored = self._stored, None
        if stored is not None and (difference := _difference(stored[0], robot)):
            self._set_aside("state_file_foreign", "foreign", f"is another robot's, as {difference}")
        elif stored is not None:
            self._estimator.resume(stored[1])

    def text(self) -> str | None:
        """Return what is to be written now, if anything."""
        remembered = self._robot and self._estimator.remembered()
        return state_as_json(self._robot, remembered) if self._robot and remembered else None

    def write(self, text: str) -> str | None:
        """Return what went wrong, if anything. It may run in a thread of its own."""
        try:
            replace_whole(self.path, text)
        except OSError as error:
            return f"cannot write {self.path} ({error.strerror}); check the disk, and state_file"
        return None

    def save(self) -> None:
        if (text := self.text()) and (problem := self.write(text)):
            self._estimator.health.warn("state_file_unwritten", problem)

    def _set_aside(self, cause: str, suffix: str, why: str) -> None:
        aside = free_name(self.path.with_name(f"{self.path.name}.{suffix}"))
        self.path.rename(aside)
        message = f"{self.path} {why}; it is kept as {aside.name}, and the filter starts without it"
        self._estimator.health.warn(cause, message)


def _difference(stored: Robot, robot: Robot) -> str:
    """Return how the stored robot differs from this one, in words, or "".

    A source that has been added since makes no difference.
    """
    for name in ("base_frame", "imu_frame"):
        if getattr(stored, name) != getattr(robot, name):
            return f"its {name.replace('_', ' ')} is {getattr(stored, name)!r}"
    then, now = stored.base_T_imu, robot.base_T_imu
    apart = math.dist(then.position, now.position), rot.angle_between(then.q_xyzw, now.q_xyzw)
    if max(apart) > _SAME_MOUNT:
        return "its IMU is mounted elsewhere"
    gone = (name for name, kind in stored.sources.items() if robot.sources.get(name) != kind)
    return next((f"it has a source {name!r} of type {stored.sources[name]}" for name in gone), "")
