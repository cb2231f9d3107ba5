"""The height by a pressure, in air or under water, or by a range finder that looks down.

Each gives z less the height of its own zero: the first reading's, the surface, or the ground.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..core.channels.calibration import Learnt
from ..core.channels.dropped import Dropped
from ..core.channels.proposal import Proposal, Recorded, RecordedRig
from ..core.channels.sensor import SensorState, Unknown
from ..core.channels.simple_driver import SimpleDriver
from ..core.channels.simple_model import Estimated, Matched, Memory, Sample, SimpleModel
from ..core.ekf.blocks import Block
from ..core.ekf.state import State
from ..core.fusion.context import Context
from ..core.fusion.extrinsic_rows import view_of
from ..core.geometry import rotation as rot
from ..core.geometry.geodesy import EARTH_RADIUS
from ..core.headers import frame_of, stamp_of
from ..core.parameters import live, parameter
from ..core.types import NEVER, Calibration
from ..messages.common import range_in

_SEA_LEVEL = 101_325.0
_LEAST_AIR, _MOST_AIR, _FASTEST_IN_AIR = 25_000.0, 110_000.0, 300.0
"""Pa, and Pa/s: a climb of 25 m/s in air, or of 3 cm/s in water."""

_LEAST_DOWNWARD = 0.5
"""The cosine of a beam's angle from the vertical."""

_ANY_OFFSET, _STEP_NS = 100.0, 500_000_000


@dataclass(frozen=True)
class _Medium:
    stddev: float
    """Metres, where a message gives no variance."""
    walk: float
    """Of the offset, in m/√s: the weather, or the ground's unevenness."""
    scale: float
    """The share by which its scale may be off, as by the air's temperature or the water's salt."""


_MEDIA = {
    "air": _Medium(0.5, 0.05, 0.04),
    "water": _Medium(0.02, 0.002, 0.015),
    "ground": _Medium(0.03, 0.01, 0.01),
}


@dataclass(frozen=True)
class HeightSettings:
    medium: str = parameter(
        "auto",
        "Of a pressure. auto: air, until the pressure or its change is beyond the air's.",
        choices=("auto", "air", "water"),
    )
    density: float = parameter(1010.0, "Of the water, kg/m^3: fresh 997, sea 1025.", 500.0, 2000.0)
    stddev: float = live(0.0, "Noise, m; 0 for the message's, or else the medium's.", 0.0, 100.0)


class _HeightModel(SimpleModel):
    """The offset is a random walk that may also step, as over a table or when a door opens."""

    lasts_s, is_joint = 5.0, True

    def augment(
        self, state: State, sample: Sample, memory: Memory, context: Context
    ) -> tuple[State, Matched]:
        sensor, block = sample.reading.sensor, self.unknowns["offset"].block
        assert isinstance(sensor, Height)
        found = context.status.standing.contradiction
        has_stepped = found and found.is_jump and state.stamp_ns - found.first.stamp_ns > _STEP_NS
        if has_stepped or state.nominal.get(block) != sensor.medium:
            state = state.removed(block)
        was_known = state.has(block)
        state, matched = super().augment(state, sample, memory, context)
        if was_known:
            seconds = max(state.stamp_ns - memory.stamp_ns, 0) * 1e-9
            walk = np.array([[_MEDIA[sensor.medium].walk ** 2 * seconds]])
            return state.inflated(block, walk), matched
        return self._with_first_offset(state, sample, context).with_nominal(
            block, sensor.medium
        ), matched

    def _with_first_offset(self, state: State, sample: Sample, context: Context) -> State:
        """Return the state with the sensor's offset set from its first reading.

        Its zero is the map's, unless another source or an earlier reading has set the height.
        """
        now, reading, block = context.snapshot, sample.reading, self.unknowns["offset"].block
        assert now is not None
        is_given = now.epochs.on_map and not now.epochs.saw_map
        if not is_given and now.provided_ns("height") == NEVER:
            return state
        at, _ = self.sensor_state(state, reading, view_of(state, reading, context), context)
        residual, slopes = reading.whitened(at)
        state = state.with_value(block, residual / slopes["offset"].item())
        return state.inflated(block, np.array([[_ANY_OFFSET**2]]))


class Height(SimpleDriver):
    message_type = "sensor_msgs/msg/FluidPressure", "sensor_msgs/msg/Range"
    provides, calibrates, samples = ("height",), ("clock",), "heights"
    unknowns: ClassVar[Mapping[str, Unknown]] = {"scale_error": Unknown(stddev=1.0)}
    """In deviations of the medium's."""
    model_class, settings_class, spacing_ns = _HeightModel, HeightSettings, 45_000_000
    rejection_cure = "check its medium, its units and its frame"
    noise_cure = "shield it from the wind, or raise its stddev"
    medium = ""

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal | None:
        first = topic.messages[0]
        if hasattr(first, "fluid_pressure"):
            judge = _Pressures()
            for each in topic.messages:
                judge.see(stamp_of(each), each.fluid_pressure)
            medium = "water" if judge.is_water else "air"
            return Proposal(f"a pressure in {medium}", settings={"medium": medium})
        mount = rig.mount(frame_of(first))
        if mount is None or rot.rotate(mount.q_xyzw, (1.0, 0.0, 0.0))[2] > -_LEAST_DOWNWARD:
            return Proposal("by TF, the x axis of its frame does not point down", is_fused=False)
        return Proposal("a range finder that looks down", rank=2)

    def clear(self) -> None:
        super().clear()
        self._pressures, self._first_altitude = _Pressures(), math.nan

    def read(self, message: Any) -> tuple[Any, Any] | None:
        is_pressure = hasattr(message, "fluid_pressure")
        if (found := self._of_pressure(message) if is_pressure else self._of_beam(message)) is None:
            return None
        value, variance = found
        variance = self.channel.settings.stddev**2 or variance or _MEDIA[self.medium].stddev ** 2
        self.lasting, self._is_curved = np.array([variance]), self.host.earth.datum is not None
        return value, variance

    def predict(self, at: SensorState) -> float:
        return self._height(at) * self._gain(at) * self._scale(at)

    def jacobian(self, at: SensorState) -> Mapping[str, Any]:
        """Return the reading's derivatives by the position, the offset and the scale.

        A beam corrects no tilt. Near the vertical it would show only its own linearisation.
        """
        gain, scale, slope = self._gain(at), self._scale(at), self._is_curved / EARTH_RADIUS
        return {
            "position": gain * scale * (at.position * (slope, slope, 0.0) + self.host.config.up),
            "offset": gain * scale,
            "scale_error": gain * self._height(at) * _MEDIA[self.medium].scale,
        }

    def _height(self, at: SensorState) -> float:
        """Return the height over the level surface, with the offset.

        The level surface falls away from the map's plane: by 196 m at 50 km.
        """
        drop = self._is_curved * at.position[:2].dot(at.position[:2]) / (2.0 * EARTH_RADIUS)
        return float(at.position.dot(self.host.config.up) + drop + at.unknowns["offset"].item())

    def _gain(self, at: SensorState) -> float:
        downward = -float(at.rotation[:, 0].dot(self.host.config.up))
        return 1.0 / max(downward, 0.5 * _LEAST_DOWNWARD) if self.medium == "ground" else 1.0

    def _scale(self, at: SensorState) -> float:
        return 1.0 + _MEDIA[self.medium].scale * at.unknowns["scale_error"].item()

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        """Return the calibration without the offset, which goes with the weather or the ground."""
        found = super().calibration(found, learnt)
        found.parameters.pop(f"{self.channel.group}.offset", None)
        return found

    @cached_property
    def estimated(self) -> dict[str, Estimated]:
        name = f"offset of source {self.channel.name}"
        block = Block(name, 1, is_local=True, is_anchored=True)
        return super().estimated | {"offset": Estimated(Unknown(0.05), block, np.zeros(1))}

    def _of_pressure(self, message: Any) -> tuple[float, float] | None:
        pressure, settings, judge = message.fluid_pressure, self.channel.settings, self._pressures
        if not math.isfinite(pressure) or not pressure:
            return None
        judge.see(stamp_of(message), pressure)
        self.medium = settings.medium
        if self.medium == "auto":
            if not judge.is_water and not _LEAST_AIR < pressure < _MOST_AIR:
                return None
            self.medium = "water" if judge.is_water else "air"
        if self.medium == "water":
            slope = -1.0 / (settings.density * (self.host.config.gravity or 9.81))
            value = slope * (pressure - _SEA_LEVEL * (not judge.is_gauge))
        elif _LEAST_AIR < pressure < _MOST_AIR:
            ratio = (pressure / _SEA_LEVEL) ** 0.190263  # The standard atmosphere.
            value, slope = 44_330.8 * (1.0 - ratio), 8434.5 * ratio / pressure
            self._first_altitude = (
                value if math.isnan(self._first_altitude) else self._first_altitude
            )
            value -= self._first_altitude
        else:
            text = f"dropped a pressure of {pressure:.6g}, which is no air's; give it in Pa"
            raise Dropped(self.causes.invalid, text)
        return value, slope**2 * message.variance if message.variance > 0.0 else 0.0

    def _of_beam(self, message: Any) -> tuple[float, float] | None:
        channel, latest, self.medium = self.channel, self.host.history.latest, "ground"
        mount = channel.place(channel.source.frame or frame_of(message))
        pose = mount if latest is None else latest.state.navigation.pose @ channel.on_imu(mount)
        up = self.host.config.up if latest else (0.0, 0.0, 1.0)
        looks_down = np.dot(up, rot.rotate(pose.q_xyzw, (1.0, 0.0, 0.0))) < -_LEAST_DOWNWARD
        channel.warn_if_lasting(
            "beam_not_down",
            "its beam, which is its frame's x axis, does not point down, and is not fused; check"
            " that frame in TF",
            not looks_down,
        )
        return range_in(message) if looks_down else None


class _Pressures:
    """Tells water from air by medians over half seconds, which one bad reading does not move."""

    def __init__(self) -> None:
        self.is_water = self.is_gauge = False
        """The second tells whether the air's own pressure is left out of the readings."""
        self._since_ns, self._last = NEVER, (NEVER, math.nan)
        self._recent: deque[float] = deque(maxlen=1000)

    def see(self, stamp_ns: int, pressure: float) -> None:
        if self._since_ns == NEVER:
            self._since_ns, self.is_gauge = stamp_ns, pressure < 2.0 * _LEAST_AIR
        self._recent.append(pressure)
        if abs(stamp_ns - self._since_ns) < _STEP_NS or len(self._recent) < 3:
            return
        median, (then_ns, before) = float(np.median(self._recent)), self._last
        is_fast = abs(median - before) > _FASTEST_IN_AIR * abs(stamp_ns - then_ns) * 1e-9
        self.is_water |= is_fast or not _LEAST_AIR < median < _MOST_AIR
        self._since_ns, self._last = stamp_ns, (stamp_ns, median)
        self._recent.clear()
