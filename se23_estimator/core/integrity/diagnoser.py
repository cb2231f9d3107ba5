"""Gathering the evidence, and running the checks in the order in which one can mislead the next."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from ..calibration.extrinsics import corrected_mount, sensor_blocks
from ..config import Config
from ..ekf.prediction import Reading
from ..fusion.history import History
from ..geometry import rotation as rot
from ..health import Health
from ..imu.watch import FROZEN
from ..types import NEVER, Diagnosis
from .cross_check import CrossCheck
from .finding import UNDECIDED_PAUSE_NS, Check, Finding, Passed
from .imu_axes import Rig, check_imu_axes
from .imu_units import check_imu_units
from .keyframes import Keyframes, mean_reading
from .motion import Motion

_MEAN_NS, _MOST_MEANS = 190_000_000, 100
_LEANING, _FEWEST_KEYFRAMES = math.radians(70.0), 4


class Checking(Protocol):
    """A sensor, with the checks that are its own."""

    def sensor_checks(self, config: Config) -> Iterator[Finding]: ...

    def estimate_checks(self, gravity_is_wrong: bool) -> Iterator[Finding]: ...


@dataclass(slots=True, eq=False)
class _Path:
    is_camera: bool
    source: str
    keyframes: Keyframes = field(default_factory=Keyframes)
    check: Check = field(default_factory=Check)
    lean: float = 0.0
    """The angle from the accelerometer to the map's vertical, by this path."""


class Diagnoser:
    """A diagnosis stands until its check passes, or an earlier check names another."""

    def __init__(self, history: History, health: Health) -> None:
        self._history, self._health = history, health
        self.imu_frame = "IMU_FRAME"
        self.declared: Config | None = None
        """The user's settings, for the cures, where the readings come corrected already."""
        self.clear()

    def clear(self) -> None:
        self._means: deque[Reading] = deque(maxlen=_MOST_MEANS)
        self._mean_ns = NEVER
        self._paths: dict[str, _Path] = {}
        self.cross_check = CrossCheck(self._history)
        self._health.diagnose(None)

    def forget_time(self) -> None:
        """Keep the findings across a jump in time."""
        self._mean_ns = NEVER
        for path in self._paths.values():
            path.keyframes = Keyframes()
        for each in self.cross_check.paths.values():
            each.kept.clear()

    def keyframes_of(self, witness: str, is_camera: bool = False, source: str = "") -> Keyframes:
        """Return where a sensor notes its path, against which the IMU is checked."""
        if witness not in self._paths:
            self._paths[witness] = _Path(is_camera, source)
        return self._paths[witness].keyframes

    def keep_house(self) -> None:
        now_ns = self._history.newest_ns
        if now_ns - self._mean_ns > _MEAN_NS:
            if mean := mean_reading(self._history, self._mean_ns, now_ns):
                self._means.append(mean)
            self._mean_ns = now_ns

    def check(self, sensors: Sequence[Checking]) -> None:
        findings = self._findings(sensors, self.declared or self._history.config)
        self._health.diagnose(next((each for each in findings if type(each) is Diagnosis), None))

    def _findings(self, sensors: Sequence[Checking], config: Config) -> Iterator[Finding]:
        history, now_ns = self._history, self._health.elapsed_ns
        if history.steps and history.steps[-1].imu.is_frozen:
            yield Diagnosis("imu_frozen", FROZEN)
        yield check_imu_units(self._means, config)
        of_pairs = list(self.cross_check.pairs.findings(now_ns))
        if (standing := self._health.diagnosis) is not None and standing.cause == "gyro_units":
            of_pairs = []  # Twists are added up along the gyro's heading.
        yield from (each for each in of_pairs if type(each) is Diagnosis and each.cause == "twist")
        rig, agreeing = Rig(None, history.base_T_imu, self.imu_frame), ""
        for name, path in self._paths.items():
            if path.keyframes.nominal is None and len(path.keyframes.kept) > _FEWEST_KEYFRAMES:
                check = partial(self._of_dead_reckoning, path, rig._replace(witness=name), config)
                yield path.check.run(check, now_ns)
                agreeing = name if path.check.finding is Passed.YES else agreeing
        for sensor in sensors:
            yield from sensor.sensor_checks(config)
        for path in self._paths.values():
            if path.keyframes.nominal is not None or not path.keyframes.kept:
                check = partial(self._of_motion, path, rig._replace(witness=agreeing), config)
                yield path.check.run(check, now_ns)
        has_agreed = any(each.check.finding is Passed.YES for each in self._paths.values())
        yield from self.cross_check.mounts.findings(now_ns, has_agreed)
        yield from self.cross_check.maps.findings()
        yield from sorted(of_pairs, key=lambda each: len(getattr(each, "sources", ())))
        for sensor in sensors:
            yield from sensor.estimate_checks(any(p.lean > _LEANING for p in self._paths.values()))

    @staticmethod
    def _of_dead_reckoning(path: _Path, rig: Rig, config: Config) -> Finding:
        return check_imu_axes(Motion(path.keyframes.kept), rig, config)

    def _of_motion(self, path: _Path, rig: Rig, config: Config) -> Finding:
        nominal, kept = path.keyframes.nominal, path.keyframes.kept
        if nominal is None or len(kept) <= _FEWEST_KEYFRAMES:
            return Passed.UNDECIDED
        motion = Motion(kept)
        path.lean = motion.lean(config.up, _FEWEST_KEYFRAMES) if config.gravity else 0.0
        if path.lean > _LEANING:
            self._health.warn(
                "gravity_direction",
                f"the accelerometer points {math.degrees(path.lean):.0f} degrees from the map's"
                " vertical; set map_axes to enu if z is up in the map, or to ned if it is down."
                " Otherwise move the robot among the landmarks, which shows whether a TF or the"
                " accelerometer's sign is wrong",
                UNDECIDED_PAUSE_NS,
            )
        rig = rig._replace(nominal=nominal, is_camera=path.is_camera, source=path.source)
        latest, extrinsics = self._history.latest, sensor_blocks(nominal.sensor)[0]
        if latest is not None and latest.state.has(extrinsics):
            mount = nominal.imu_T_sensor
            found = corrected_mount(mount, latest.state.value(extrinsics).tolist())
            rig = rig._replace(filter_turn=rot.to_matrix((mount @ found.inverse()).q_xyzw))
        return check_imu_axes(motion, rig, config)
