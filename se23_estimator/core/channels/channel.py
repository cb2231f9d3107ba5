"""One source of measurements: the same steps for every kind of sensor."""

import traceback
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..calibration.extrinsics import Nominal, sensor_of_source
from ..config import Config, SourceSettings
from ..errors import InputError
from ..fusion.history import Event, Outcome
from ..fusion.starting import START_PATIENCE_NS
from ..geometry.pose import IDENTITY, Pose, checked_pose
from ..integrity.paths import Path, Witness
from ..parameters import nearest, require_live, updated, values_of
from ..types import NEVER
from ..wording import called, missing_transform
from .clock import Clock
from .driver import Driver
from .dropped import Dropped
from .host import Host
from .screening import Screen
from .sensor import Sensor
from .simple_driver import SimpleDriver

MOST_WAITING = 256
"""Events that may wait for the IMU."""

_MOST_FAILURES = 3
_LEAST_TIMEOUT_S, _MISSED_PERIODS = 3.0, 3.0

_TF_PATIENCE_NS = 300_000_000
"""A transform is missed aloud after this long, since /tf_static may come a moment later."""


class Declared(NamedTuple):
    source: SourceSettings
    group: str
    """The prefix of its parameters' names."""
    is_named: bool = True
    """Whether it is an entry of `sources`, and not a default."""


class Channel:
    """Keeps a source's settings, frame, clock and timeout, and contains its sensor's faults."""

    def __init__(self, name: str, kind: type[Sensor], declared: Declared, host: Host) -> None:
        self.name, self.host, self.is_named = name, host, declared.is_named
        self.source, self.group = declared.source, declared.group
        self.topic = self.source.topic
        """As the node or the bag spells it."""
        self.subtopic = ""
        """That of the message in hand, for a sensor that `reads_subtopics`."""
        self.samples = 0
        """Those that were admitted."""
        self.has_publisher = False
        self.is_left_out = False
        """Whether a diagnosis names it. Its samples then only go on being checked."""
        self.topic_fault = ""
        """Why its topic cannot be read, for as long as that holds."""
        self._failures, self._failure, self._error = 0, "", Exception()
        self._mounted: tuple[Pose | None, Pose | None, Pose] = None, None, IDENTITY
        self.driver: Driver = kind(self) if issubclass(kind, Driver) else SimpleDriver(self, kind)
        self.settings = self._settings_for(host.config, self.source)
        host.health.consequences.update(self.driver.consequences)
        self.clear()

    @property
    def message_types(self) -> tuple[str, ...]:
        """Return their full names, such as sensor_msgs/msg/Range."""
        given = self.driver.message_type
        names = (each.split("/") for each in ([given] if isinstance(given, str) else given))
        return tuple(f"{parts[0]}/msg/{parts[-1]}" for parts in names)

    @property
    def label(self) -> str:
        """Return its name under `sources`, or nothing for a default source."""
        return self.name if self.is_named else ""

    @property
    def is_present(self) -> bool:
        return self.is_named or self.has_publisher or self.samples > 0

    @property
    def is_on(self) -> bool:
        return self.source.enabled and self._failures < _MOST_FAILURES

    @property
    def faults(self) -> dict[str, str]:
        """Return what keeps it from being fused, by cause."""
        found = {
            "source_failed": self._failure * (self._failures >= _MOST_FAILURES),
            "wrong_message_type" if self.is_named else self.driver.causes.invalid: self.topic_fault,
        }
        return {
            cause: self._named(text)
            for cause, text in found.items()
            if text and self.source.enabled
        }

    @property
    def is_silent(self) -> bool:
        return self._silent_s > self._timeout_s

    @property
    def is_unused(self) -> bool:
        """Tell whether no sample has reached the filter for its timeout, as when none has a fix."""
        return self._unused_s > self._timeout_s

    @property
    def _timeout_s(self) -> float:
        return self.source.timeout or max(_LEAST_TIMEOUT_S, _MISSED_PERIODS * self._period_s)

    @property
    def is_heard(self) -> bool:
        return self._last_ns != NEVER and not self.is_silent

    def clear(self) -> None:
        self._first_ns = self._last_ns = NEVER
        self._silent_s = self._unused_s = self._period_s = 0.0
        self._clock = self.new_clock()
        self.screen = Screen(self.host.history)
        self.driver.clear()

    def revive(self) -> None:
        """Switch it on again after its sensor's failures."""
        self._failures = 0

    def reads(self, topic: str) -> bool:
        """Tell whether a topic is its own, or for some sensors lies under its own."""
        own, topic = self.topic.strip("/"), topic.strip("/")
        return topic == own or (self.driver.reads_subtopics and topic.startswith(f"{own}/"))

    def wrong_type(self, topic: str, found: str) -> str:
        """Return what to say of a topic that has another type."""
        wanted = " or ".join(self.message_types)
        kind = self.source.type
        return f"{topic} carries {found}, and the type {kind} takes {wanted}; change either"

    def prepared(self, config: Config, source: SourceSettings) -> Callable[[], None]:
        """Check a change of parameters, and return what applies it."""
        settings = self._settings_for(config, source)
        if settings is not None:
            require_live(self.settings, settings, f"{self.group}.")

        def apply() -> None:
            self.source, self.settings = source, settings

        return apply

    def take(self, message: Any, topic: str = "") -> Sequence[Event]:
        """Return what is to be fused for a message."""
        self.subtopic = topic
        self._period_s += 0.2 * (min(self._silent_s, _LEAST_TIMEOUT_S * 10) - self._period_s)
        self._silent_s = 0.0
        if self.host.config.estimator == "paper" and not self.driver.serves_paper:
            text = f"estimator paper takes no {self.driver.samples}; use estimator ppf"
            self.drop(self.driver.causes.unused, text)
            return ()
        events = self._guarded(self.driver.take, message) if self.is_on else ()
        own = [each for each in events if each.source == self.name]
        if self.is_left_out:
            return [replace(each, is_left_out=True) for each in own]
        if all(map(self.screen.passes, own)):
            return events
        self.host.health.drops["source_frozen"] += 1
        return ()

    def digest(self, outcome: Outcome) -> None:
        if outcome.result.failure is not None:
            self._fail(outcome.result.failure)
        elif self.is_on:
            self._failures, self._unused_s = 0, 0.0
            self._guarded(self.driver.digest, outcome)
            self.screen.see(outcome)

    def keep_house(self, seconds: float, is_parked: bool) -> Sequence[Event]:
        """Advance its timeout by `seconds` of IMU time, and run its driver's periodic work.

        A default source has no switch by which to bring it back. So its repeated failure is raised,
        for the filter to start anew.
        """
        if self._failures >= _MOST_FAILURES and not self.is_named:
            self.revive()
            raise self._error
        is_on = self.is_on
        if self.topic_fault or not is_on:
            for cause, message in self.faults.items():
                self.host.health.warn(cause, message, source=self.name)
        if not is_on:
            return ()
        if not (is_parked and self.driver.is_quiet_at_rest):
            self._silent_s, self._unused_s = self._silent_s + seconds, self._unused_s + seconds
        is_watched = self.source.topic and (self.is_named or self.samples) and not self.topic_fault
        if is_watched and self.is_silent:
            text = f"no {self.driver.samples} for {self._silent_s:.0f} s"
            cure = f"check what publishes {self.topic}, and its message type"
            self.warn(self.driver.causes.silent, f"{text}; {cure}")
        self.warn_if_lasting(
            "source_frozen",
            f"the {self.driver.samples} repeat one value that the robot's motion denies, and are"
            " left out; check their driver, and whether it has lost track",
            self.screen.is_frozen and self._silent_s < _LEAST_TIMEOUT_S,
        )
        return self._guarded(self.driver.keep_house)

    # What follows is for its driver.

    def warn(self, cause: str, message: str) -> None:
        self.host.health.warn(cause, self._named(message), source=self.name)

    def warn_if_lasting(self, cause: str, message: str, holds: bool) -> None:
        self.host.health.warn_if_lasting(cause, self._named(message), holds, self.name)

    def drop(self, cause: str, message: str, count: int = 1) -> None:
        self.host.health.drop(cause, self._named(message), count, self.name)

    def path_of(self, witness: Witness) -> Path:
        """Return where its sensor notes its own path, for the cross-check."""
        return self.host.diagnoser.cross_check.path_of(witness)

    def new_clock(self) -> Clock:
        samples, offset = self._named(self.driver.samples), f"{self.group}.time_offset"
        return Clock(self.host.health, samples, offset, self.driver.causes, self.name)

    def imu_time(self, stamp_ns: int) -> int:
        return stamp_ns + round(self.source.time_offset * 1e9)

    def admits(self, stamp_ns: int, spacing_ns: int = 0, stream: Hashable = None) -> bool:
        """Count a sample, unless it is untimely or follows the last by less than `spacing_ns`.

        With a `stream`, the last of a bunch is taken, and not the first.
        """
        if not self.is_timely(stamp_ns, self._clock):
            return False
        if stream is None:
            is_due = abs(stamp_ns - self._last_ns) >= spacing_ns
        else:
            is_due = self.screen.is_due(stream, stamp_ns, spacing_ns)
        if is_due:
            self.count(stamp_ns)
        return is_due

    def count(self, stamp_ns: int) -> None:
        self._first_ns = stamp_ns if self._first_ns == NEVER else self._first_ns
        self._last_ns, self.samples = stamp_ns, self.samples + 1

    def is_timely(self, stamp_ns: int, clock: Clock) -> bool:
        history = self.host.history
        history_ns = round(history.config.features.history * 1e9)
        if not (history.steps and clock.admits(stamp_ns, history.newest_ns, history_ns)):
            return False
        if len(history.pending) >= MOST_WAITING:
            message = "samples pile up while the IMU is silent; check it, and the computer's load"
            self.host.health.drop("imu_stalled", message)
            return False
        return stamp_ns > history.stamp_of(0)

    def may_start(self) -> bool:
        """Tell whether its latest sample may start dead reckoning at the origin."""
        if self.host.history.latest is not None:
            return True
        drivers = [each.driver for each in self.host.channels.values()]
        if any(each.is_awaited() for each in drivers):
            return False
        if self.host.config.sources and not any(each.will_place() for each in drivers):
            return True  # No motion is lost. It is the output that waits.
        return self._last_ns - self._first_ns >= START_PATIENCE_NS

    def place(self, frame: str, stamp_ns: int = 0) -> Pose:
        """Return a frame's pose on the base, as declared or by TF. No name is the base's."""
        base, transforms = self.host.config.base_frame, self.host.transforms
        if self.source.mount is not None:
            return self.source.mount
        if transforms is None or frame in ("", base):
            return IDENTITY
        found = transforms.lookup(base, frame, stamp_ns) or transforms.lookup(base, frame, 0)
        if found is None:
            raise self.missing(missing_transform(base, self.topic, frame))
        return found[0]

    def missing(self, message: str) -> Dropped:
        """Return what to raise for a transform that is not there."""
        is_overdue = self.host.health.elapsed_ns > _TF_PATIENCE_NS
        return Dropped(self.driver.causes.no_transform * is_overdue, message)

    def on_imu(self, base_T_sensor: Pose) -> Pose:
        """Return the sensor's pose on the IMU. It is mostly that of the sample before."""
        base_T_imu, (imu, sensor, mount) = self.host.history.base_T_imu, self._mounted
        if base_T_imu is not imu or base_T_sensor is not sensor:
            try:
                checked = checked_pose(base_T_sensor.q_xyzw, base_T_sensor.position, "its mount")
            except InputError as error:
                raise Dropped(self.driver.causes.invalid, f"dropped a sample, as {error}") from None
            mount = base_T_imu.inverse() @ checked
            self._mounted = base_T_imu, base_T_sensor, mount
        return mount

    def nominal(self, frame: str, base_T_sensor: Pose) -> Nominal:
        """Return what a named source's calibration starts from."""
        is_base = frame in ("", self.host.config.base_frame)
        return Nominal(
            sensor_of_source(self.name),
            self.on_imu(base_T_sensor),
            self.source.time_offset,
            frame=self.name if is_base else frame,
            source=self.name,
            calibrates=self.driver.calibrates,
            frame_parameter=f"{self.group}.frame" * is_base,
            least_offset_stddev=self.driver.usual_delay_s,
        )

    def _named(self, message: str) -> str:
        return f"{called('', self.name)}: {message}" if self.is_named else message

    def _settings_for(self, config: Config, source: SourceSettings) -> Any:
        defaults = self.driver.default_settings(config)
        known = [*values_of(replace(source, own={})), *(values_of(defaults) if defaults else ())]
        for key in source.own.keys() - set(known):
            hint = f"did you mean {self.group}.{nearest(key, known)}?"
            raise InputError(f"unknown parameter '{self.group}.{key}'; {hint}")
        return updated(defaults, source.own, f"{self.group}.") if source.own else defaults

    def _guarded(self, step: Callable[..., Sequence[Event] | None], *given: Any) -> Sequence[Event]:
        """Run a step of the sensor. `InputError` is the caller's own fault, and passes."""
        try:
            return step(*given) or ()
        except Dropped as dropped:
            if dropped.cause:
                self.drop(dropped.cause, dropped.message)
        except InputError:
            raise
        except Exception as error:
            self._fail(error)
        return ()

    def _fail(self, error: Exception) -> None:
        if self._failures >= _MOST_FAILURES:
            return
        self._failures, self._error, cause = self._failures + 1, error, error.__cause__ or error
        where = traceback.extract_tb(cause.__traceback__ or error.__traceback__)[-1]
        text = " ".join(str(cause).replace(";", ",").split())[:300]
        raised = f"{type(cause).__name__}: {text} (in {where.name}, line {where.lineno})"
        name = "" if self.is_named else f"source {self.name!r}: "
        if self._failures < _MOST_FAILURES or not self.is_named:
            message = f"{name}discarded a sample, after {raised}; mend its sensor or its messages"
        else:
            cure = f"set {self.group}.enabled to true"
            message = f"{name}switched off, after {raised}; mend its sensor, and then {cure}"
            self._failure = message
        self.drop("source_failed", message)
