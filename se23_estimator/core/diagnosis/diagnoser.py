"""Gathering the evidence, and running the checks in the order in which one can mislead the next."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..calibration.extrinsics import corrected_mount, sensor_blocks
from ..calibration.optics import optics_blocks, optics_of
from ..config import Config
from ..ekf.prediction import Reading
from ..geometry import rotation as rot
from ..health import Health
from ..input.history import History, Outcome
from ..input.imu_watch import FROZEN
from ..landmarks.sightings import Sightings
from ..sources.frame_source import source_name
from ..sources.poses import PoseReading
from ..sources.tags import Tags
from ..sources.wheels import WheelReading
from ..types import NEVER, Diagnosis
from .doubled_tag import DoubledTags
from .finding import Finding, Passed
from .imu_axes import Rig, check_imu_axes
from .imu_units import check_imu_units
from .keyframes import Keyframes, WheelKeyframes, mean_reading
from .lens import check_lens
from .motion import Motion
from .tag_axes import check_tag_axes

_MEAN_NS, _MOST_MEANS = 190_000_000, 100
_VIEW_NS, _MOST_VIEWS, _MOST_TAGS = 700_000_000, 12, 8
_LEANING, _FEWEST_KEYFRAMES = math.radians(70.0), 4

_SHORTEST_PAUSE_NS, _UNDECIDED_PAUSE_NS, _PASSED_PAUSE_NS = 900_000_000, 3 * 10**9, 15 * 10**9


@dataclass(slots=True, eq=False)
class _Check:
    """A costly check runs soon at first, and then less and less often. Its finding stands."""

    finding: Finding = Passed.UNDECIDED
    first_ns: int = NEVER
    due_ns: int = NEVER

    def run(self, check: Callable[[], Finding], now_ns: int) -> Finding:
        if now_ns >= self.due_ns:
            found, self.first_ns = check(), now_ns if self.first_ns == NEVER else self.first_ns
            self.finding = self.finding if found is Passed.UNDECIDED else found
            pause_ns = min((now_ns - self.first_ns) // 6, _UNDECIDED_PAUSE_NS)
            if found is Passed.YES:
                pause_ns = min((now_ns - self.first_ns) // 2, _PASSED_PAUSE_NS)
            self.due_ns = now_ns + max(pause_ns, _SHORTEST_PAUSE_NS)
        return self.finding


@dataclass(slots=True, eq=False)
class _Sensor:
    keyframes: Keyframes = field(default_factory=Keyframes)
    views: deque[Sightings] = field(default_factory=lambda: deque(maxlen=_MOST_VIEWS))
    """Some frames that show several tags."""
    viewed_ns: int = NEVER
    lean: float = 0.0
    """The angle from the accelerometer to the map's vertical, by this sensor's fits."""
    of_views: _Check = field(default_factory=_Check)
    of_motion: _Check = field(default_factory=_Check)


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
        self._sensors: dict[str, _Sensor] = {}
        self._wheels, self._of_wheels, self._doubled = WheelKeyframes(), _Check(), DoubledTags()
        self._health.diagnose(None)

    def forget_time(self) -> None:
        """Keep the findings across a jump in time."""
        self._mean_ns, self._wheels = NEVER, WheelKeyframes()
        for sensor in self._sensors.values():
            sensor.keyframes, sensor.viewed_ns = Keyframes(), NEVER

    def see(self, outcome: Outcome) -> None:
        """Take a measurement that the IMU has passed."""
        frame, sample = outcome.event.frame, outcome.event.parts[0][1]
        if "relocalised" in outcome.result.notes:
            self._doubled.forget_moves()
        if frame is not None and frame.doubled_tags:
            self._doubled.see(frame)
        if isinstance(sample, WheelReading):
            self._wheels.add(sample, self._history)
        if frame is None and not (isinstance(sample, PoseReading) and sample.has_tilt):
            return
        if (sensor := self._sensors.get(sample.nominal.sensor)) is None:
            sensor = self._sensors[sample.nominal.sensor] = _Sensor()
        if not sensor.keyframes.is_due(sample):
            return
        sensor.keyframes.add(sample, self._history)
        if frame is None:
            return
        self._doubled.see_keyframe(frame)
        is_due = frame.has_tags and frame.stamp_ns - sensor.viewed_ns > _VIEW_NS
        if is_due and len(seen := frame.sightings) > 1:
            spread = np.linspace(0, len(seen) - 1, min(len(seen), _MOST_TAGS)).astype(int)
            sensor.views.append(seen.select(spread))
            sensor.viewed_ns = frame.stamp_ns

    def keep_house(self) -> None:
        now_ns = self._history.newest_ns
        if now_ns - self._mean_ns > _MEAN_NS:
            if mean := mean_reading(self._history, self._mean_ns, now_ns):
                self._means.append(mean)
            self._mean_ns = now_ns

    def check(self, misplaced: Mapping[int, float]) -> None:
        findings = self._findings(misplaced, self.declared or self._history.config)
        self._health.diagnose(next((each for each in findings if type(each) is Diagnosis), None))

    def _findings(self, misplaced: Mapping[int, float], config: Config) -> Iterator[Finding]:
        history, now_ns = self._history, self._health.elapsed_ns
        if history.steps and history.steps[-1][4].is_frozen:
            yield Diagnosis("imu_frozen", FROZEN)
        yield check_imu_units(self._means, config)
        rig = Rig(None, history.base_T_imu, self.imu_frame)
        if len(kept := self._wheels.kept) > _FEWEST_KEYFRAMES:
            yield self._of_wheels.run(lambda: check_imu_axes(Motion(kept), rig, config), now_ns)
        for name, sensor in self._sensors.items():
            if len(sensor.views) >= 3:
                yield sensor.of_views.run(partial(self._of_views, name, config), now_ns)
        for sensor in self._sensors.values():
            yield sensor.of_motion.run(partial(self._of_motion, sensor, rig, config), now_ns)
        if any(sensor.lean > _LEANING for sensor in self._sensors.values()):
            misplaced = {}  # A filter that has gravity wrong cannot say where a tag is.
        yield self._doubled.check(misplaced, self._noise_of_tags())

    def _noise_of_tags(self) -> float:
        """Return the deviation of the filter's residuals over the declared, in the worst camera."""
        sources = self._history.latest.sources if self._history.latest else {}
        names = sources.keys() & {source_name(Tags.kind, each) for each in self._sensors}
        return math.sqrt(max((sources[each][0].learnt.scale.value for each in names), default=1.0))

    def _of_views(self, sensor: str, config: Config) -> Finding:
        views, latest = self._sensors[sensor].views, self._history.latest
        if (axes := check_tag_axes(views)) is not Passed.YES:
            return axes
        if latest is None or not latest.state.has(optics_blocks(sensor)[0]):
            return check_lens(views, sensor, config)
        return check_lens(views, sensor, config, optics_of(latest.state, sensor))

    def _of_motion(self, sensor: _Sensor, rig: Rig, config: Config) -> Finding:
        keyframes = sensor.keyframes
        if keyframes.last is None or len(keyframes.kept) <= _FEWEST_KEYFRAMES:
            return Passed.UNDECIDED
        motion = Motion(keyframes.kept)
        sensor.lean = motion.lean(config.up, _FEWEST_KEYFRAMES) if config.gravity else 0.0
        if sensor.lean > _LEANING:
            self._health.warn(
                "gravity_direction",
                f"the accelerometer points {math.degrees(sensor.lean):.0f} degrees from the map's"
                " vertical; set map_axes to enu if z is up in the map, or to ned if it is down."
                " Otherwise move the robot among the landmarks, which shows whether a TF or the"
                " accelerometer's sign is wrong",
                _UNDECIDED_PAUSE_NS,
            )
        nominal, agree = keyframes.last.nominal, self._of_wheels.finding is Passed.YES
        rig = rig._replace(nominal=nominal, wheels_agree=agree)
        latest, extrinsics = self._history.latest, sensor_blocks(nominal.sensor)[0]
        if latest is not None and latest.state.has(extrinsics):
            mount = nominal.imu_T_sensor
            found = corrected_mount(mount, latest.state.value(extrinsics).tolist())
            rig = rig._replace(filter_turn=rot.to_matrix((mount @ found.inverse()).q_xyzw))
        return check_imu_axes(motion, rig, config)
