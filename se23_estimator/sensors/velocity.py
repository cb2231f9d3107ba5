"""A sensor's velocity: in east, north and up, as a receiver's, or in its own axes, as a DVL's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..core.channels.proposal import Proposal, Recorded, RecordedRig
from ..core.channels.sensor import SensorState, Unknown
from ..core.channels.simple_driver import SimpleDriver
from ..core.channels.simple_model import Matched, Memory, Sample, SimpleModel
from ..core.ekf.state import State
from ..core.fusion.context import Context
from ..core.fusion.model import Location, Observation
from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Array
from ..core.headers import stamp_of
from ..core.parameters import live, parameter
from ..core.types import NEVER
from ..messages.common import TWIST_TYPES, twist_frame, twist_in

_NOT_MEASURED, _FASTEST = 100.0, 1000.0
"""(m/s)² and m/s."""

_UNDECLARED_STDDEVS = {True: 0.2, False: 0.05}
"""m/s where a message has no covariance: of a receiver, and of any other sensor."""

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
        if rig.fixes is not None and _follows(times, speeds, rig.fixes):
            why = "its x and y are the fixes' speeds toward east and north"
            return Proposal(why, rank=4, settings={"axes": "enu"})
        return Proposal("a velocity in the sensor's own axes, as a DVL's")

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
        value = np.where(is_measured, linear, 0.0)
        if self.is_geodetic:
            value = np.array(rot.rotate(self.host.earth.datum_q_enu(), value.tolist()))
        variances = np.where(is_measured, np.maximum(variances, settings.stddev**2), math.nan)
        self.lasting = variances if is_enu else None
        return value, variances

    def frame_in(self, message: Any) -> str:
        """A receiver's twist does not say whose it is. It is taken for the antenna's."""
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


def _follows(times: Array, speeds: Array, fixes: Array) -> bool:
    """Tell whether the twist's x and y give the fixes' steps of two seconds, not all along x."""
    ticks = np.arange(max(times[0], fixes[0, 0]), min(times[-1], fixes[-1, 0]), 2.0)
    if len(ticks) < 3:
        return False
    moved = np.diff(np.interp(ticks, fixes[:, 0], fixes[:, 1] + 1j * fixes[:, 2])) / 2.0
    own = np.interp(ticks[1:] - 1.0, times, np.nan_to_num(speeds[:, 0] + 1j * speeds[:, 1]))
    return bool(np.linalg.norm(moved - own) < 0.5 * np.linalg.norm(own.imag))
