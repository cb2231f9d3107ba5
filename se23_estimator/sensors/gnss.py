"""GNSS fixes: the antenna's position, plus an error that lasts for minutes, plus white noise."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.channels.channel import Channel
from ..core.channels.proposal import Proposal, Recorded, RecordedRig
from ..core.channels.sensor import SensorState
from ..core.channels.simple_driver import SimpleDriver
from ..core.channels.simple_model import Matched, Memory, Sample, SimpleModel
from ..core.ekf.blocks import POSITION
from ..core.ekf.state import State
from ..core.fusion.context import Context
from ..core.fusion.history import Event
from ..core.fusion.model import Location
from ..core.geometry import rotation as rot
from ..core.geometry.geodesy import Datum, geocentric
from ..core.geometry.rotation import Array, Vec3
from ..core.headers import frame_of, stamp_of
from ..core.parameters import live
from ..core.types import Calibration

_NO_FIX, _SBAS, _GBAS = -1, 1, 2
_USUAL_STDDEVS = {_SBAS: (1.5, 1.5, 3.0), _GBAS: (0.5, 0.5, 1.0)}
_STANDALONE_STDDEVS = 2.5, 2.5, 5.0
"""Metres, by the status, for a fix with no covariance. GBAS may be RTK, or merely differential."""

_NOT_MEASURED, _DATUM_STDDEV, _HIGHEST = 9998.0, 20.0, 1e5
_SHARPER_VARIANCE_RATIO, _CONFIRMING_FIXES = 9.0, 2
"""A fix that declares this many times less variance counts once so many before it have, too."""

_DRIFT_S = 10.0

_FASTEST_START_SPEED = 30.0
"""m/s that a vehicle may have at its first fix."""


@dataclass(frozen=True)
class GnssSettings:
    stddev: float = live(0.01, "A floor under the declared error on each axis, m.", 1e-4, 100.0)


class _GnssModel(SimpleModel):
    """Most of the declared error lasts. The white part is learnt, down to a tenth of it."""

    least_noise, lasts_s, is_joint = 0.1, 150.0, True

    def locate(self, sample: Sample, memory: Memory, context: Context) -> Location | None:
        found = super().locate(sample, memory, context)
        return found and found._replace(speed=_FASTEST_START_SPEED)

    def augment(
        self, state: State, sample: Sample, memory: Memory, context: Context
    ) -> tuple[State, Matched]:
        """Add the fix's blocks, and set gravity along the ellipsoid's normal at the fix.

        An estimated error beyond the declared one is as likely the estimate's own drift, as by
        wheels that skid. So the position gets that excess as process noise.
        """
        sensor = sample.reading.sensor
        assert isinstance(sensor, Gnss)
        state = state.with_gravity(rot.scaled(sensor.up, -context.config.gravity))
        state, matched = super().augment(state, sample, memory, context)
        error = state.value(self.lasting_block(sample.reading))
        excess = np.nan_to_num(error**2 - sample.reading.lasting).clip(0.0)
        if excess.any():
            seconds = min(max(state.stamp_ns - memory.stamp_ns, 0) * 1e-9, _DRIFT_S)
            state = state.inflated(POSITION, np.diag(excess * seconds / _DRIFT_S))
        return state, matched


class Gnss(SimpleDriver):
    message_type, samples = "sensor_msgs/msg/NavSatFix", "fixes"
    provides, calibrates = ("position", "height"), ("lever", "clock")
    model_class, settings_class = _GnssModel, GnssSettings
    is_geodetic, usual_delay_s, spacing_ns = True, 0.15, 70_000_000
    rejection_cure = "check the antenna's view of the sky, its place in TF, and the time offset"
    noise_cure = "check for multipath, or raise its stddev"
    up: Vec3 = (0.0, 0.0, 1.0)

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        geocentric()  # Loading PROJ at the first fix would hold up the node.

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal:
        fixes = [each for each in topic.messages if _has_fix(each)]
        if (datum := next(filter(None, map(_datum_at, fixes)), None)) is None:
            return Proposal("it never has a good fix", is_fused=False)
        rows = [(stamp_of(e) * 1e-9, *datum.to_map(*_geodetic(e, datum.height))) for e in fixes]
        stddev = math.sqrt(np.median([_variances(each)[:2].max() for each in fixes]))
        given = {"datum": (datum.latitude, datum.longitude, datum.height)}
        why = f"fixes that declare {stddev:.2g} m"
        return Proposal(why, parameters={} if rig.has_own_map else given, fixes=np.array(rows))

    def clear(self) -> None:
        super().clear()
        self._declared: deque[float] = deque(maxlen=_CONFIRMING_FIXES)

    def take(self, message: Any) -> list[Event]:
        """Return a fix's event.

        Fixes with no altitude leave the height to other sources, and otherwise hold it.
        """
        events, hold = list(super().take(message)), self.host.height_hold
        if events and hold is not None and self.measured:
            events[0].parts = [*events[0].parts, (hold, False)]
        return events

    def read(self, message: Any) -> tuple[Any, Any] | None:
        channel, earth, has_fix = self.channel, self.host.earth, _has_fix(message)
        if has_fix and earth.datum is None:
            first = _datum_at(message)
            earth.first_fix = first and replace(first, yaw=self.host.config.datum_yaw)
        channel.warn_if_lasting(
            "no_fix",
            "the receiver has no fix, or none good enough for a datum; check its antenna, and its"
            " view of the sky",
            not has_fix or earth.datum is None,
        )
        if not has_fix or (datum := earth.datum) is None:
            self.host.health.drops["no_fix"] += 1
            return None
        variances = np.maximum(_variances(message), channel.settings.stddev**2)
        is_confirmed = _SHARPER_VARIANCE_RATIO * variances[0] > max(self._declared, default=0.0)
        self._declared.append(variances[0])
        if not is_confirmed:
            return None
        position = np.array(datum.to_map(*_geodetic(message, datum.height)))
        self.up = rot.rotate(datum.map_q_enu(position), (0.0, 0.0, 1.0))
        earth.antenna, self.measured = channel.source.frame or frame_of(message), None
        if math.isnan(variances[2]):
            position[2], self.measured = math.nan, frozenset({"position"})
        self.lasting = variances
        return position, variances

    def predict(self, at: SensorState) -> Array:
        return at.position

    def jacobian(self, at: SensorState) -> Mapping[str, Any]:
        return {"position": np.eye(3)}

    def findings(self, found: Calibration) -> dict[str, tuple[str, str]]:
        values = found.parameters
        if "own_map" in values:
            keys = ["own_map"]
        elif values.get("datum_yaw", self.host.config.datum_yaw) != self.host.config.datum_yaw:
            keys = ["datum", "datum_yaw"]
        else:
            return {}
        given = " and ".join(f"{key} to {np.array(values[key]).tolist()}" for key in keys)
        return {
            "maps_tied": (
                "the tags, poses or anchors are in a map of their own, now tied to the fixes",
                f"to keep that, use calibration.yaml or state_file, or set {given}",
            )
        }


def _has_fix(message: Any) -> bool:
    """Tell whether a NavSatFix holds a position.

    Drivers that have none may also send NaN, zeros, or a huge variance.
    """
    latitude, longitude = message.latitude, message.longitude
    is_place = abs(latitude) <= 90.0 and abs(longitude) <= 360.0 and (latitude or longitude)
    return bool(is_place and message.status.status != _NO_FIX and _variances(message)[:2].sum() > 0)


def _variances(message: Any) -> Array:
    """Return east's, north's and up's, or NaN where one is not measured.

    Each is raised by its correlations, so that independent axes cover the whole covariance.
    """
    matrix = np.reshape(message.position_covariance, (3, 3))
    usual = np.square(_USUAL_STDDEVS.get(message.status.status, _STANDALONE_STDDEVS))
    variances = np.where(matrix.diagonal() > 0.0, matrix.diagonal(), usual)
    variances[variances > _NOT_MEASURED] = math.nan
    if not abs(message.altitude) < _HIGHEST:
        variances[2] = math.nan
    correlations = np.nan_to_num(np.abs(matrix) / np.sqrt(np.outer(variances, variances)))
    np.fill_diagonal(correlations, 1.0)
    return np.asarray(variances * np.minimum(correlations, 1.0).sum(axis=1))


def _geodetic(message: Any, height: float) -> Vec3:
    altitude = message.altitude if abs(message.altitude) < _HIGHEST else height
    return message.latitude, message.longitude, altitude


def _datum_at(message: Any) -> Datum | None:
    is_good = _variances(message)[:2].max() < _DATUM_STDDEV**2
    return Datum(*_geodetic(message, 0.0)) if is_good else None
