"""A sensor's velocity: in east, north and up, as a receiver's, or in its own axes, as a DVL's."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..core.channels.proposal import Proposal, Recorded, RecordedRig
from ..core.channels.sensor import SensorState, Unknown
from ..core.channels.simple_driver import SimpleDriver
from ..core.channels.simple_model import Matched, Memory, Sample, SimpleModel
from ..core.config import Config
from ..core.ekf.state import State
from ..core.fusion.context import Context
from ..core.fusion.model import Location, Observation
from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Array
from ..core.headers import stamp_of
from ..core.integrity.finding import Check, Finding, Passed
from ..core.integrity.imu_units import GROSS
from ..core.integrity.paths import Kind
from ..core.parameters import live, parameter
from ..core.types import NEVER, Diagnosis
from ..core.wording import called
from ..messages.common import TWIST_TYPES, twist_frame, twist_in

_NOT_MEASURED, _FASTEST = 100.0, 1000.0
"""(m/s)² and m/s."""

_UNDECLARED_STDDEVS = {True: 0.2, False: 0.05}
"""m/s where a message has no covariance: of a receiver, and of any other sensor."""

_DECISIVE_SIGMAS = 5.0

_CLIMB_BIAS = Unknown(stddev=0.05, walk=0.005)
"""A receiver's vertical velocity may be off by several cm/s, for minutes."""


@dataclass(frozen=True)
class VelocitySettings:
    stddev: float = live(0.01, "A floor under the declared noise on each axis, m/s.", 1e-4, 100.0)
    axes: str = parameter(
        "auto",
        "The twist's. auto: enu if its frame is map_frame, and otherwise own.",
        choices=("auto", "enu", "own"),
    )


class _VelocityModel(SimpleModel):
    """A velocity toward north means nothing while the heading is only dead reckoning's own.

    A receiver's has its declared variance again as an error that lasts. Its integral would
    otherwise outweigh the fixes.
    """

    lasts_s, is_joint = 10.0, True

    def locate(self, sample: Sample, memory: Memory, context: Context) -> Location | None:
        return None if self.policy.is_geodetic else super().locate(sample, memory, context)

    def observe(self, state: State, matched: Matched, context: Context) -> Observation | None:
        now = context.snapshot
        assert now is not None
        is_turned = now.epochs.on_map or now.provided_ns("heading") != NEVER
        if self.policy.is_geodetic and not is_turned:
            return None
        return super().observe(state, matched, context)


class Velocity(SimpleDriver):
    message_type, provides, samples = TWIST_TYPES, ("velocity",), "velocities"
    unknowns: ClassVar[Mapping[str, Unknown]] = {
        "climb_bias": _CLIMB_BIAS,
        "scale_error": Unknown(stddev=0.01),
    }
    model_class, settings_class, spacing_ns = _VelocityModel, VelocitySettings, 45_000_000
    rejection_cure = "check its units, its frame and its axes, which may be enu or own"

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal:
        speeds = np.array([twist_in(each)[0] for each in topic.messages])
        if not np.nan_to_num(speeds).any():
            return Proposal("its twist is always zero", is_fused=False)
        if twist_frame(topic.messages[0]) == rig.map_frame:
            return Proposal("a velocity in the map's axes, as a receiver's", rank=4)
        times = np.array([stamp_of(each) * 1e-9 for each in topic.messages])
        steps = None if rig.fixes is None else _steps(times, speeds, rig.fixes)
        if steps is not None and _fits(*steps, steps[1].imag):
            why = "its x and y are the fixes' speeds toward east and north"
            return Proposal(why, rank=4, settings={"axes": "enu"})
        return Proposal("a velocity in the sensor's own axes, as a DVL's")

    def clear(self) -> None:
        super().clear()
        self._speeds: deque[tuple[float, float, float]] = deque(maxlen=500)
        """The time, and the twist's x and y as they came."""
        self._check = Check()

    def read(self, message: Any) -> tuple[Any, Any] | None:
        settings, (linear, _, declared) = self.channel.settings, twist_in(message)
        is_enu = settings.axes == "enu" or (
            settings.axes == "auto" and twist_frame(message) == self.host.config.map_frame
        )
        self.is_geodetic = is_enu and self.host.config.map_axes == "enu"
        self._in_map_axes, self.usual_delay_s = is_enu, 0.15 * is_enu
        self.calibrates = ("lever", "clock") if is_enu else SimpleDriver.calibrates
        variances = np.array(declared, float)
        variances[variances == 0.0] = _UNDECLARED_STDDEVS[is_enu] ** 2
        is_measured = (variances > 0.0) & (variances < _NOT_MEASURED) & (np.abs(linear) < _FASTEST)
        if not is_measured.any():
            return None  # As a DVL's that has lost the bottom.
        value, seconds = np.where(is_measured, linear, 0.0), stamp_of(message) * 1e-9
        if is_measured[:2].all() and (
            not self._speeds or abs(seconds - self._speeds[-1][0]) > 0.05
        ):
            self._speeds.append((seconds, *linear[:2]))
        if self.is_geodetic:
            value = np.array(rot.rotate(self.host.earth.datum_q_enu(), value.tolist()))
        variances = np.where(is_measured, np.maximum(variances, settings.stddev**2), math.nan)
        self.lasting = variances if is_enu else None
        return value, variances

    def frame_in(self, message: Any) -> str:
        """Return the frame whose velocity a message gives.

        A receiver's twist does not say whose it is. It is taken for the antenna's.
        """
        frame = twist_frame(message)
        return self.host.earth.antenna if frame == self.host.config.map_frame else frame

    def predict(self, at: SensorState) -> Array:
        if self._in_map_axes:
            return at.velocity + at.unknowns["climb_bias"] * (0.0, 0.0, 1.0)
        return np.asarray((1.0 + at.unknowns["scale_error"]) * at.velocity.dot(at.rotation))

    def jacobian(self, at: SensorState) -> Mapping[str, Any]:
        if self._in_map_axes:
            return {"velocity": np.eye(3), "climb_bias": (0.0, 0.0, 1.0)}
        by_velocity = (1.0 + at.unknowns["scale_error"]) * at.rotation.T
        return {
            "velocity": by_velocity,
            "rotation": by_velocity.dot(rot.skew(at.velocity)),
            "scale_error": at.velocity.dot(at.rotation),
        }

    def sensor_checks(self, config: Config) -> Iterator[Finding]:
        latest, name = self.host.history.latest, self.channel.name
        record = latest.sources.get(name) if latest else None
        if self.channel.is_left_out or (record and record.status.rejections and self._speeds):
            self._check.run(self._against_positions, self.host.health.elapsed_ns)
        yield self._check.finding

    def forget_diagnosis(self) -> None:
        self._check = Check()

    def _against_positions(self) -> Finding:
        """Look for a twist that is in other axes than declared, or off by a gross factor."""
        speeds, name, group = np.array(self._speeds), self.channel.name, self.channel.group
        for path in self.host.diagnoser.cross_check.paths.values():
            if path.witness.kind is not Kind.ON_MAP or len(path.kept) < 4:
                continue
            rows = np.array(
                [(e.stamp_ns * 1e-9, *(e.pose @ path.mount).position) for e in path.kept]
            )
            if (steps := _steps(speeds[:, 0], speeds[:, 1:], rows)) is None:
                continue
            moved, own = steps
            factor = np.linalg.norm(own) / (np.linalg.norm(moved) + 1e-30)
            if self._in_map_axes and _fits(moved, own):
                return Passed.YES
            if _fits(moved, own) and _fits(moved, own, own.imag):
                what, cure = "toward east and north", f"set {group}.axes to enu"
            elif self._in_map_axes and _fits(moved, 1j * own.conj()):
                what, cure = "toward north and east", "have its driver give east, north and up"
            elif not 1.0 / GROSS < factor < GROSS and _fits(np.abs(moved), np.abs(own) / factor):
                what, cure = f"{factor:.3g} times too large", "have its driver give m/s"
            else:
                continue
            if np.linalg.norm(moved) > _DECISIVE_SIGMAS * path.stddev:
                what = f"the speeds of {called('', name)} are {what}, by {path.witness.called}"
                return Diagnosis("twist", f"{what}; {cure}", (name,))
        return Passed.UNDECIDED


def _steps(times: Array, speeds: Array, positions: Array) -> tuple[Array, Array] | None:
    """Return the mean velocities over two seconds each, as x + iy: by the positions, and its own.

    `positions` are rows of a time, x and y.
    """
    ticks = np.arange(max(times[0], positions[0, 0]), min(times[-1], positions[-1, 0]), 2.0)
    if len(ticks) < 4:
        return None
    moved = np.diff(np.interp(ticks, positions[:, 0], positions[:, 1] + 1j * positions[:, 2]))
    own = np.interp(ticks[1:] - 1.0, times, np.nan_to_num(speeds[:, 0] + 1j * speeds[:, 1]))
    return moved / 2.0, own


def _fits(moved: Array, own: Array, part: Array | None = None) -> bool:
    """Tell whether the two differ by little against the second, or against a part of it."""
    size = 0.25 * np.linalg.norm(own) if part is None else 0.5 * np.linalg.norm(part)
    return bool(np.linalg.norm(moved - own) < size)
