"""Ranges to anchors, as of UWB: the distance, plus a bias in common and one of each anchor."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.channels.calibration import Learnt
from ..core.channels.channel import Channel
from ..core.channels.dropped import Dropped
from ..core.channels.proposal import Proposal, Recorded, RecordedRig
from ..core.channels.sensor import SensorState, Unknown
from ..core.channels.simple_driver import MOST_ROWS, SimpleDriver
from ..core.channels.simple_model import Matched, SimpleModel
from ..core.ekf.state import State
from ..core.errors import InputError
from ..core.fusion.context import Context
from ..core.fusion.history import Event
from ..core.fusion.model import Observation
from ..core.geometry.rotation import Array, Vec3
from ..core.headers import frame_of, stamp_of
from ..core.parameters import live, parameter
from ..core.types import Calibration
from ..files.maps import load_map
from ..maps.points import PointMap
from ..messages.common import range_in

_ID = re.compile(r"\d{1,18}$")
_ROUND_NS = 100_000_000
"""One antenna's ranges within this time are fused together."""

_COMMON_STDDEV, _OWN_STDDEV = 0.3, 0.08
"""Metres of bias: that of the vehicle's radio, and that of each anchor."""

_P_BLOCKED, _DETOUR_SIGMAS = 0.15, 5.0
"""How often the line of sight is blocked, and the mean detour in declared deviations."""


@dataclass(frozen=True)
class RangeSettings:
    anchors: str = parameter("", "The anchors' positions by id, as in map_file.")
    stddev: float = live(0.1, "Noise, m, where a message gives no variance.", 1e-4, 100.0)


@dataclass(slots=True, eq=False)
class _Round:
    """One antenna's latest ranges, which stand in for a message."""

    header: Any
    rows: dict[int, tuple[int, float, float]] = field(default_factory=dict)
    """The stamp, the distance and the variance, by the anchor's index."""


class _RangeModel(SimpleModel):
    """Each range has its variance again as a lasting error, since multipath goes by the place."""

    lasts_s = 2.0

    def observe(self, state: State, matched: Matched, context: Context) -> Observation | None:
        """Weigh each range by the probability that its path was direct.

        A blocked one reads long by an exponential detour. It is no vote for the estimate.
        """
        found = super().observe(state, matched, context)
        if found is None or found.group > 1:
            return found
        residual, jacobian, _, shared = found.measurement
        variances = state.covariance.through(jacobian).diagonal() + 1.0
        detour, longer = _DETOUR_SIGMAS / math.sqrt(context.noise), residual.clip(0.0)
        direct = (
            (1.0 - _P_BLOCKED)
            * np.exp(-0.5 * longer**2 / variances)
            / np.sqrt(2 * np.pi * variances)
        )
        blocked = _P_BLOCKED * np.exp(-longer / detour) / detour * (1.0 - np.exp(-longer))
        p_direct = np.maximum(direct / (direct + blocked + 1e-300), 1e-4)
        weights = np.sqrt(p_direct / (variances * (1.0 - p_direct) + p_direct))[:, None]
        measurement = found.measurement._replace(
            residual=weights[:, 0] * residual,
            jacobian={part: weights * each for part, each in jacobian.items()},
            shared_noise=None if shared is None else weights * shared,
        )
        matched.observation = found._replace(measurement=measurement, abstaining=p_direct < 0.01)
        return matched.observation


class Ranges(SimpleDriver):
    message_type, samples = "sensor_msgs/msg/Range", "ranges"
    provides, calibrates = ("position", "height"), ("clock",)
    model_class, settings_class, reads_subtopics = _RangeModel, RangeSettings, True
    rejection_cure = "check the anchors' map, their ids and the units"
    noise_cure = "check the anchors' map, or raise its stddev"

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        if not isinstance(path := channel.source.own.get("anchors"), str) or not path:
            raise InputError(f"it needs a map of its anchors; set {channel.group}.anchors")
        self._path = Path(path).expanduser().absolute()
        anchors = load_map(self._path)
        if not 2 <= len(anchors) <= MOST_ROWS:
            raise InputError(f"{path} has {len(anchors)} anchors; it must have 2 to {MOST_ROWS}")
        self._ids = sorted(anchors)
        self._anchors = np.array([anchors[key] for key in self._ids])
        surveyed = anchors.stddevs.values() if isinstance(anchors, PointMap) else ()
        self._own_stddev = math.hypot(_OWN_STDDEV, max(surveyed, default=0.0))

    @classmethod
    def propose(cls, topic: Recorded, rig: RecordedRig) -> Proposal | None:
        parent = topic.name.rpartition("/")[0]
        first = topic.messages[0]
        is_beam = 0.0 < first.field_of_view < 0.5 * math.pi and first.max_range < 10.0
        if not (parent.strip("/") and _ID.search(topic.name)) or is_beam:
            return None
        found = sorted(each for each in rig.folder.glob("anchors.*") if each.is_file())
        why = "ranges to anchors" + (f", which are in {found[0].name}" if found else "")
        anchors = str(found[0].absolute()) if found else ""
        return Proposal(why, rank=1, settings={"topic": parent, "anchors": anchors})

    def estimates(self) -> Mapping[str, Unknown]:
        return {
            "common_bias": Unknown(_COMMON_STDDEV),
            "bias": Unknown(self._own_stddev, len(self._ids), walk=0.01),
        }

    def clear(self) -> None:
        super().clear()
        self._rounds: dict[str, _Round] = {}

    def take(self, message: Any) -> Sequence[Event]:
        """Add a range to its round. One that belongs to the next ends that."""
        topic = self.channel.subtopic
        if (digits := _ID.search(topic)) is None or int(digits[0]) not in self._ids:
            raise Dropped(
                "unknown_anchor",
                f"dropped a range on {topic!r}, whose name ends in no id of {self._path.name}; add"
                " that anchor, or rename the topic",
            )
        if (found := range_in(message)) is None:
            return ()
        index, stamp_ns = self._ids.index(int(digits[0])), stamp_of(message)
        frame = self.channel.source.frame or frame_of(message)
        ended = self._rounds.get(frame)
        if ended is None or index in ended.rows or abs(stamp_ns - stamp_of(ended)) > _ROUND_NS:
            self._rounds[frame] = _Round(message.header)
        self._rounds[frame].rows[index] = stamp_ns, *found
        return () if ended in (None, self._rounds[frame]) else super().take(ended)

    def keep_house(self) -> Sequence[Event]:
        """End a round that no range has followed."""
        now_ns = self.host.history.newest_ns - self.channel.imu_time(0)
        for frame, each in self._rounds.items():
            if now_ns - stamp_of(each) > 3 * _ROUND_NS:
                return super().take(self._rounds.pop(frame))
        return ()

    def read(self, message: _Round) -> tuple[Any, Any]:
        table = np.full((len(self._ids), 3), math.nan)
        first_ns = stamp_of(message)
        for index, (stamp_ns, distance, variance) in message.rows.items():
            table[index] = (stamp_ns - first_ns) * 1e-9, distance, variance
        self._later_s = np.nan_to_num(table[:, :1])
        variances = np.where(table[:, 2] > 0.0, table[:, 2], self.channel.settings.stddev**2)
        self.lasting = np.where(np.isnan(table[:, 1]), math.nan, variances)
        return table[:, 1], variances

    def predict(self, at: SensorState) -> Array:
        distances = np.linalg.norm(self._sights(at), axis=1)
        return np.asarray(distances + at.unknowns["common_bias"] + at.unknowns["bias"])

    def jacobian(self, at: SensorState) -> Mapping[str, Any]:
        sights = self._sights(at)
        directions = sights / (np.linalg.norm(sights, axis=1, keepdims=True) + 1e-9)
        return {
            "position": directions,
            "velocity": directions * self._later_s,
            "common_bias": np.ones(len(sights)),
            "bias": np.eye(len(sights)),
        }

    def beacons(self) -> Mapping[int, Vec3]:
        return dict(zip(self._ids, map(tuple, self._anchors.tolist()), strict=True))

    def row_label(self, row: int) -> str:
        return f"anchor {self._ids[row]}"

    def calibration(self, found: Calibration, learnt: Learnt) -> Calibration:
        found, given = (
            super().calibration(found, learnt),
            {f"{self.channel.group}.anchors": str(self._path)},
        )
        is_relative = self.channel.settings.anchors != str(self._path)
        return replace(found, parameters=found.parameters | given) if is_relative else found

    def _sights(self, at: SensorState) -> Array:
        return np.asarray(at.position + self._later_s * at.velocity - self._anchors)
