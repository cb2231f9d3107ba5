"""Admitting poses, and giving their covariances a meaning."""

import math
from dataclasses import dataclass

import numpy as np

from ..calibration.extrinsics import Nominal
from ..config import PoseSettings
from ..errors import InputError
from ..filter import Part
from ..geometry import rotation as rot
from ..geometry.pose import Pose, checked_pose
from ..geometry.rotation import Array, Floats
from ..health import Health
from ..sources.floor import Floor
from ..sources.poses import PoseReading, Poses, Positions
from ..types import NEVER, PoseSample, whole_stamp
from .clock import FrameClock
from .frames import FRAME_RANK, MOST_SENSORS, MOST_WAITING
from .history import Event, History

_NOT_MEASURED = np.repeat([1.0, 1e4], 3)
"""Variances in rad² and m². Publishers give more than this for what they do not measure."""

_NO_HEIGHT, _FURTHEST, _SHORTEST_NS = 100.0, 1e9, 15_000_000


@dataclass(slots=True, eq=False)
class _Sensor:
    clock: FrameClock
    poses: Poses
    positions: Positions
    last_ns: int = NEVER


class PoseInput:
    def __init__(self, history: History, health: Health) -> None:
        self._history, self._health = history, health
        self.samples = 0
        self.clear()

    def clear(self) -> None:
        self._sensors: dict[str, _Sensor] = {}

    def admit(self, sample: PoseSample, alone: bool) -> Event | None:
        """`alone` tells that no landmark gives the height, which a planar pose then holds."""
        history, config, name = self._history, self._history.config, sample.sensor
        saved = config.calibration.saved.get(name)
        time_offset = (saved or config.poses).time_offset
        stamp_ns = whole_stamp(sample.stamp_ns) + round(time_offset * 1e9)
        covariance = _covariance_of(sample)
        try:
            pose, axes, covariance = _measured(sample.map_T_sensor, covariance, config.poses)
            if config.estimator == "paper":
                raise InputError("estimator paper takes none; use estimator ppf")
        except InputError as error:
            self._health.drop("invalid_pose", f"dropped a pose, as {error}")
            return None
        if not history.steps or (sensor := self._timely(name, stamp_ns)) is None:
            return None
        self.samples += 1
        mount = history.base_T_imu.inverse() @ ((saved and saved.mount) or sample.base_T_sensor)
        nominal = Nominal(name, mount, time_offset, gives_poses=True)
        source = sensor.poses if 2 in axes else sensor.positions
        parts: list[Part] = [(source, PoseReading(stamp_ns, nominal, pose, axes, covariance))]
        if 5 not in axes and not pose.position[2] and alone:
            parts.append((Floor(), False))
        return Event(stamp_ns, parts, FRAME_RANK)

    def _timely(self, name: str, stamp_ns: int) -> _Sensor | None:
        """Return its sensor, unless the pose is on another clock, or follows too soon."""
        history = self._history
        if name not in self._sensors and len(self._sensors) < MOST_SENSORS:
            clock = FrameClock(self._health, "poses")
            self._sensors[name] = _Sensor(clock, Poses(name), Positions(name))
        sensor, history_ns = self._sensors.get(name), round(history.config.features.history * 1e9)
        if sensor is None or not sensor.clock.admits(stamp_ns, history.newest_ns, history_ns):
            return None
        if abs(stamp_ns - sensor.last_ns) < _SHORTEST_NS or stamp_ns <= history.stamp_of(0):
            return None
        sensor.last_ns = stamp_ns
        return sensor if len(history.pending) < MOST_WAITING else None


def _covariance_of(sample: PoseSample) -> Array:
    """Put the rotation first. A leading -1 means that no covariance is known."""
    try:
        given = np.zeros(36) if sample.covariance is None else np.array(sample.covariance, float)
        return (
            np.roll(given.reshape(6, 6), 3, (0, 1)) if given.item(0) != -1.0 else np.zeros((6, 6))
        )
    except (TypeError, ValueError) as error:
        raise InputError("a pose's covariance takes 6 x 6 numbers") from error


def _measured(given: Pose, covariance: Array, floors: PoseSettings) -> tuple[Pose, Array, Array]:
    """Return the pose, the axes that it measures, and their covariance, never below the floors."""
    q_xyzw, variances = given.q_xyzw, covariance.diagonal()
    used = (variances >= 0.0) & (variances < _NOT_MEASURED) & ~_left_blank(given, variances)
    used[:3] &= math.hypot(*q_xyzw) > 0.0 and used[2]
    used[:2] = used[:2].all()
    pose = checked_pose(q_xyzw if used[2] else rot.NO_ROTATION, given.position, "it")
    if not (used[3:5].all() and math.hypot(*pose.position) < _FURTHEST):
        raise InputError("its x and y are absurd or declared as not measured; check its publisher")
    axes, least = used.nonzero()[0], np.repeat([floors.attitude_stddev, floors.position_stddev], 3)
    own = covariance[axes][:, axes]
    own = 0.5 * (own + own.T)
    if not (np.isfinite(own).all() and np.linalg.eigvalsh(own)[0] >= 0.0):
        own = np.diag(variances[axes])
    # The small share keeps a singular covariance positive definite.
    more = np.maximum(least[axes] ** 2 - variances[axes], 1e-3 * variances[axes])
    return pose, axes, own + np.diag(more)


def _left_blank(given: Pose, variances: Floats) -> Array:
    """Tell which axes the publisher never filled in: exactly zero, and with no variance."""
    (x, y, z, _), blank = given.q_xyzw, np.equal(variances, 0.0)
    blank[:2] &= x == y == 0.0
    blank[2] &= x == y == z == 0.0
    blank[3:5] = False
    blank[5] = given.position[2] == 0.0 and not 0.0 < variances[5] < _NO_HEIGHT
    return blank
