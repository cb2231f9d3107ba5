"""The driver of a plain `Sensor`: one that has only `read` and `predict`."""

import copy
import keyword
import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import make_dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..calibration.extrinsics import CALIBRATED, sensor_of_source
from ..config import Config, SourceSettings
from ..ekf.blocks import Block
from ..errors import InputError
from ..fusion.history import FIX_RANK, Event, Outcome
from ..fusion.model import COMMON_MODE_SIGMAS
from ..fusion.snapshot import QUANTITIES, Quantities
from ..geometry.rotation import Array
from ..headers import frame_of, has_stamp, stamp_of
from ..integrity.paths import Witness
from ..parameters import parameter, values_of
from ..types import NEVER, Calibration, CalibrationWording
from ..wording import called
from .calibration import Learnt, with_source
from .driver import Driver
from .dropped import Dropped
from .reading import KINEMATICS, Reading, provided_by, row_keys
from .sensor import Sensor, Unknown
from .simple_model import Estimated, Sample, SimpleModel

if TYPE_CHECKING:
    from .channel import Channel

MOST_ROWS = 200
_FITTED_READINGS, _FITTED_NS, _FIT_PERIOD_NS = 16, 1_000_000_000, 300_000_000

_NOTABLE_SIGMAS = 4.0
"""A smaller bias of one row is allowed for without a word."""


class SimpleDriver(Driver):
    """A built-in sensor may subclass it, and then has `read` and `predict` itself."""

    consequences: ClassVar[Collection[str]] = ("source_rejected", "source_outliers")
    model_class = SimpleModel
    settings_class: ClassVar[type] = object
    """A dataclass of its parameters."""
    spacing_ns = 0
    """A sample that follows the last by less is skipped."""
    rejection_cure = "check its units, its frame and its time offset"
    noise_cure = "raise the covariance that its sensor gives"
    lasting: Array | None = None
    """As in `Reading`. Its `read` may set this, and `measured`."""
    measured: Quantities | None = None
    """What the message in hand provides, where that is not `provides`."""

    def __init__(self, channel: "Channel", kind: type[Sensor] | None = None) -> None:
        super().__init__(channel)
        self._models: dict[bool, SimpleModel] = {}
        self._sensor: Sensor = self
        if self.is_geodetic and self.host.config.map_axes != "enu":
            raise InputError(f"the type {channel.source.type} needs map_axes enu")
        if kind is None:
            return
        try:
            self._sensor = sensor = kind()
        except Exception as error:
            raise InputError(f"{kind.__name__}() raised {type(error).__name__}: {error}") from error
        _check(sensor)
        self.message_type, self.calibrates = sensor.message_type, sensor.calibrates
        self.provides, self.relocalises = sensor.provides, bool(sensor.relocalises)
        if self.provides is None:
            with suppress(Exception):  # It may need a message to predict for.
                self.provides = provided_by(copy.copy(sensor), self._zeros(), None)

    def default_settings(self, config: Config) -> Any:
        """Return the sensor's settings, with a parameter for each unknown's first value."""
        fields = [
            (key.lower(), Any, parameter((0.0,) * size if size > 1 else 0.0, "Its first value."))
            for key, size in ((key, each.size) for key, each in self.estimates().items())
        ]
        return make_dataclass("Settings", fields, bases=(self.settings_class,), frozen=True)()

    def estimates(self) -> Mapping[str, Unknown]:
        return self._sensor.unknowns

    def frame_in(self, message: Any) -> str:
        """Return the frame that a message with a header is of. No name is the base's."""
        return frame_of(message)

    def row_label(self, row: int) -> str:
        return f"index {row}"

    def clear(self) -> None:
        self._recent: dict[bytes, Reading] = {}
        self._fitted_ns = NEVER
        self._labels: dict[int, str] = {}
        """What a warning calls each row that has a bias."""

    def take(self, message: Any) -> Sequence[Event]:
        """Return the event of a message, as the sensor reads it.

        A message with no header is the base's, and is stamped as it arrives.
        """
        channel, has_header = self.channel, has_stamp(message)
        try:
            if (found := self._sensor.read(message)) is None:
                return ()
            sensor, (value, covariance) = copy.copy(self._sensor), found
            keys = np.arange(np.size(value))
            if self._sensor is not self:
                keys = row_keys(sensor, self._zeros(), message)
            if self.provides is None:
                self.provides = provided_by(sensor, self._zeros(), message)
        except InputError as error:
            raise RuntimeError from error  # The sensor's fault, and not the caller's.
        value, rows, covariance = self._checked(value, covariance)
        if len(keys) != len(value):
            raise ValueError(f"read gave {len(value)} numbers and predict {len(keys)}")
        given_ns = stamp_of(message) if has_header else self.host.history.newest_ns
        frame = channel.source.frame or (self.frame_in(message) if has_header else "")
        stamp_ns, frame = channel.imu_time(given_ns), frame * (frame != self.host.config.map_frame)
        nominal = channel.nominal(frame, channel.place(frame, max(given_ns, 0)))
        stream = frame, keys[rows].tobytes()
        if not channel.admits(stamp_ns, self.spacing_ns, stream if has_header else None):
            return ()
        is_diagonal = np.count_nonzero(covariance) == len(rows)
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        reading = Reading(
            stamp_ns=stamp_ns,
            nominal=nominal,
            sensor=sensor,
            message=message,
            value=value,
            rows=rows,
            whitener=whitener,
            is_independent=is_diagonal,
            keys=keys[rows],
            lasting=self.lasting,
        )
        provides = self.measured or self.model.policy.provides
        parts = [
            (self.model, Sample(reading, self._to_fit(reading), channel.may_start(), provides))
        ]
        return [Event(stamp_ns, parts, FIX_RANK, channel.name, reading, value.tobytes(), stream)]

    def digest(self, outcome: Outcome) -> None:
        reading, verdict, channel = outcome.event.sample, outcome.result.verdict, self.channel
        self._note(outcome)
        if verdict is None:
            return
        self.host.health.drops["source_rejected"] += not verdict.accepted
        channel.warn_if_lasting(
            "source_rejected",
            f"its {self.samples} contradict the other sensors, and are not fused;"
            f" {self.rejection_cure}",
            not verdict.accepted,
        )
        assert outcome.after is not None
        biases = outcome.after.sources[channel.name].memory.biases.biases
        frame = (
            frame_of(reading.message) if channel.source.frame and has_stamp(reading.message) else ""
        )
        for key, row in zip(reading.keys.tolist(), reading.rows.tolist(), strict=True):
            self._labels[key] = self.row_label(row) + f" for {frame!r}" * bool(frame)
        self._labels = {key: label for key, label in self._labels.items() if key in biases}
        bad = [label for key, label in self._labels.items() if abs(biases[key]) > _NOTABLE_SIGMAS]
        channel.warn_if_lasting(
            "source_outliers",
            f"its value at {', '.join(bad)} contradicts its others, and is left out; check that"
            " part of the sensor",
            bool(bad),
        )

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        name, group = self.channel.name, self.channel.group
        if (nominal := learnt.nominal(sensor_of_source(name))) is None:
            return found
        wording = CalibrationWording("", "", f"{group}.time_offset", self.samples, self.noise_cure)
        unknowns = {
            key: learnt.quantity(block, declared, unknown.stddev)
            for key, (unknown, block, declared) in self.estimated.items()
            if learnt.now.state.has(block)
        }
        own = learnt.sensor(nominal, {self.samples: name}, wording)
        return with_source(found, name, group, replace(own, unknowns=unknowns))

    @cached_property
    def estimated(self) -> dict[str, Estimated]:
        def of(key: str, unknown: Unknown) -> Estimated:
            first = np.ravel(getattr(self.channel.settings, key.lower()))
            name = f"{key} of source {self.channel.name}"
            block = Block(name, unknown.size, declared=lambda *_: first.tolist())
            return Estimated(unknown, block, first)

        return {key: of(key, each) for key, each in self.estimates().items()}

    @property
    def model(self) -> SimpleModel:
        """Return the one for the frame that its latest message measures in."""
        if (model := self._models.get(self.is_geodetic)) is None:
            name, provides = self.channel.name, frozenset(self.provides or ())
            model = self.model_class(name, provides, self.estimated, self.is_geodetic)
            self._models[self.is_geodetic], model.relocalises = model, self.relocalises
        return model

    def _note(self, outcome: Outcome) -> None:
        """Add a waypoint to the source's path, if this sample alone fixes the position."""
        if outcome.after is None or "position" not in (self.provides or ()):
            return
        reading, name = outcome.event.sample, self.channel.name
        nominal, state = reading.nominal, outcome.after.state
        witness = Witness(
            name,
            name,
            called("", name),
            shows_heading=False,
            nominal=nominal,
            is_geodetic=self.is_geodetic,
        )
        if len(reading.rows) > 1 and (path := self.channel.path_of(witness)).is_due(
            reading.stamp_ns
        ):
            record = outcome.after.sources.get(name)
            path.stddev = record.memory.fault / COMMON_MODE_SIGMAS if record else 0.0
            if reading.lasting is not None:
                path.stddev = math.sqrt(np.nanmax(reading.lasting[:2]))
            guess = state.navigation.pose @ nominal.imu_T_sensor
            if (pose := self.model.placed(reading, guess, state)) is not None:
                path.add(pose, nominal.imu_T_sensor, outcome, self.host.history)

    def _zeros(self) -> dict[str, Array]:
        return {key: np.zeros(each.size) for key, each in self.estimates().items()}

    def _checked(self, given: Any, noise: Any) -> tuple[Array, Array, Array]:
        """Return the value, the rows that are measured, and their covariance."""
        value, covariance = np.array(given, float).ravel(), np.array(noise, float)
        size = len(value)
        if covariance.ndim < 2 and covariance.size in (1, size):
            covariance = np.diag(np.broadcast_to(covariance, size))
        if covariance.size != size * size or size > MOST_ROWS:
            raise ValueError(
                f"read gave {size} numbers, of at most {MOST_ROWS}, with a covariance of shape"
                f" {covariance.shape}"
            )
        covariance = covariance.reshape(size, size)
        rows = np.flatnonzero(np.isfinite(value) & np.isfinite(covariance.diagonal()))
        covariance = covariance[rows][:, rows]
        is_finite = len(rows) and np.isfinite(covariance).all()
        if not (is_finite and np.linalg.eigvalsh(covariance)[0] > 0.0):
            message = "dropped a sample with no finite value, or no positive definite covariance"
            raise Dropped(
                self.causes.invalid, f"{message}; check its driver, and what read returns"
            )
        return value, rows, covariance

    def _to_fit(self, reading: Reading) -> list[Reading]:
        """Return the latest reading of each set of rows, where a fit is due. A fit is costly."""
        key, stamp_ns = reading.keys.tobytes(), reading.stamp_ns
        self._recent.pop(key, None)
        self._recent[key] = reading
        if len(self._recent) > _FITTED_READINGS:
            del self._recent[next(iter(self._recent))]
        if abs(stamp_ns - self._fitted_ns) < _FIT_PERIOD_NS:
            return []
        self._fitted_ns = stamp_ns
        return [
            each for each in self._recent.values() if abs(stamp_ns - each.stamp_ns) < _FITTED_NS
        ]


def _check(sensor: Sensor) -> None:
    """Raise `InputError` for what a sensor's class declares wrongly."""
    kind, types = type(sensor), sensor.message_type
    types = [types] if isinstance(types, str) else types
    if not (isinstance(types, list | tuple) and types and all("/" in str(each) for each in types)):
        raise InputError(f"{kind.__name__} needs a message_type such as 'sensor_msgs/msg/Range'")
    for method in ("read", "predict"):
        if getattr(kind, method) is getattr(Sensor, method):
            raise InputError(f"{kind.__name__} needs a method {method}")
    for field, allowed in (("provides", QUANTITIES[:4]), ("calibrates", CALIBRATED)):
        if not set(getattr(sensor, field) or ()) <= set(allowed):
            raise InputError(f"{kind.__name__}.{field} takes a list of {', '.join(allowed)}")
    taken = {*KINEMATICS, *values_of(SourceSettings())}
    for key, each in sensor.unknowns.items():
        if not str(key).isidentifier() or keyword.iskeyword(key.lower()) or key.lower() in taken:
            raise InputError(f"{kind.__name__} cannot have an unknown named {key!r}; rename it")
        is_sound = isinstance(each, Unknown) and isinstance(each.size, int)
        if not (is_sound and 0 < each.size <= MOST_ROWS and min(each.stddev, each.walk) >= 0.0):
            raise InputError(
                f"{kind.__name__}'s unknown {key!r} must be an Unknown of 1 to {MOST_ROWS} numbers,"
                " with no negative stddev or walk"
            )
