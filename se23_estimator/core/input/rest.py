"""Votes for a standstill: by wheels that read zero, or else by points that stay where they are."""

import math
from typing import NamedTuple

import numpy as np

from ..ekf.gate import chi2
from ..geometry import rotation as rot
from ..geometry.pose import IDENTITY
from ..geometry.rotation import Array
from ..landmarks.frame import Frame
from ..landmarks.pose_fit import fit_pose, matches_of, misfits_of
from ..sources.snapshot import Snapshot
from ..sources.standstill import Standstill, Vote
from ..sources.wheels import WheelReading
from ..types import NEVER
from .history import Event, History

_STANDSTILL, _MOVING = Standstill(), Vote(False)
_WHEEL_PERIOD_NS, _SCENE_PERIOD_NS = 45_000_000, 240_000_000

_RETRACTED_NS = 500_000_000
"""A gentle start shows late. So much of a refuted standstill is undone, and no vote follows."""

_EXACTLY_ZERO, _NEARLY_ZERO, _NEARLY_NO_TURN = 1e-4, 0.003, 0.006
_EXACT_NS, _NEAR_NS = 200_000_000, 1_500_000_000

_SLOWEST_CRUISE = 0.08
"""m/s. Distant points hardly move, so the scene cannot overrule an estimate that is faster."""

_FEWEST, _LEAST_SHARE, _MOST_POINTS, _LEAST_S = 6, 0.15, 200, 0.9
_CREEP, _CREEP_ON_MAP = 0.009, 0.002
"""The points must show the speed to so many m/s. With a map there is no hurry."""


class _Scene(NamedTuple):
    sensor: str
    stamp_ns: int
    ids: Array
    points: Array
    covariances: Array


class RestDetector:
    def __init__(self, history: History) -> None:
        self._history = history
        self.clear()

    def clear(self) -> None:
        self._at_rest, self._next_ns, self._wheels_ns = False, NEVER, NEVER
        self._mean, self._is_exact, self._resting_ns = rot.ZERO, False, -NEVER
        self._scene: _Scene | None = None

    def wheels_rest(self, reading: WheelReading) -> bool:
        """Wheels that read exactly zero rest soon, and noisy ones once their mean has long been."""
        (x, y, _), stamp_ns = reading.velocity, reading.stamp_ns
        twist = x, y, max(min(reading.turn_rate, 1.0), -1.0)
        share, self._wheels_ns = min(abs(stamp_ns - self._wheels_ns) * 1e-9, 0.2), stamp_ns
        mean = rot.add(self._mean, rot.subtract(twist, self._mean), share)
        if is_zero := max(map(abs, twist)) < _EXACTLY_ZERO:
            mean, self._resting_ns = rot.ZERO, min(self._resting_ns, stamp_ns + _EXACT_NS)
        elif (
            math.hypot(*mean[:2]) > _NEARLY_ZERO or abs(mean[2]) > _NEARLY_NO_TURN or self._is_exact
        ):
            self._resting_ns = -NEVER
        else:
            self._resting_ns = min(self._resting_ns, stamp_ns + _NEAR_NS)
        self._mean = mean
        self._is_exact = is_zero or (self._is_exact and math.hypot(*mean) < _NEARLY_NO_TURN)
        return stamp_ns >= self._resting_ns and self._history.config.hold_still

    def wheel_votes(self, stamp_ns: int, at_rest: bool) -> list[Event]:
        if at_rest and stamp_ns < self._next_ns:
            return []
        return self._votes(stamp_ns, Vote(at_rest), _WHEEL_PERIOD_NS * at_rest)

    def scene_votes(self, frame: Frame) -> list[Event]:
        latest, stamp_ns, old = self._history.latest, frame.stamp_ns, self._scene
        if (
            latest is None
            or stamp_ns < self._next_ns
            or stamp_ns - self._wheels_ns < 4 * _SCENE_PERIOD_NS
        ):
            return []
        if (
            old
            and old.sensor != frame.nominal.sensor
            and stamp_ns < self._next_ns + 3 * _SCENE_PERIOD_NS
        ):
            return []
        at_rest, self._scene = False, None
        if (
            self._history.config.hold_still
            and math.hypot(*latest.state.navigation.velocity) < 2.0 * _SLOWEST_CRUISE
        ):
            new = self._scene = _scene_of(frame)
            if (
                old
                and new
                and old.sensor == new.sensor
                and (found := self._compare(old, new, latest)) is not None
            ):
                at_rest, self._scene = found, old
        return self._votes(stamp_ns, Vote(at_rest, _SLOWEST_CRUISE), _SCENE_PERIOD_NS)

    def retract(self, stamp_ns: int) -> None:
        """The IMU has refuted the standstill at this stamp."""
        since_ns, self._at_rest, self._scene = stamp_ns - _RETRACTED_NS, False, None
        self._next_ns = stamp_ns + _RETRACTED_NS
        ending = Event(since_ns, [(_STANDSTILL, _MOVING)], 0)
        self._history.rewrite(since_ns, lambda each: each.parts[0][0] is _STANDSTILL, [ending])

    def _votes(self, stamp_ns: int, vote: Vote, pause_ns: int) -> list[Event]:
        was_at_rest, self._at_rest = self._at_rest, vote.at_rest
        self._next_ns = max(self._next_ns, stamp_ns + pause_ns)
        return [Event(stamp_ns, [(_STANDSTILL, vote)], 0)] if vote.at_rest or was_at_rest else []

    def _compare(self, old: _Scene, new: _Scene, latest: Snapshot) -> bool | None:
        """Tell whether the points show rest, or None if they have moved."""
        _, before, after = np.intersect1d(old.ids, new.ids, True, True)
        if len(before) < _FEWEST:
            return None
        noise = max([1.0, *(status.learnt.scale.value for status, _ in latest.sources.values())])
        spreads = noise * (old.covariances[before] + new.covariances[after])
        matches = matches_of(new.points[after], old.points[before], spreads)
        misfits = misfits_of(matches, IDENTITY)
        stays = misfits < chi2(3, 3e-3)
        if stays.sum() < max(_FEWEST, _LEAST_SHARE * len(stays)):
            return None
        if self._at_rest or (fitted := fit_pose(matches.select(stays))) is None:
            return self._at_rest
        if misfits[stays].sum() - fitted[0].cost > chi2(6, 3e-3):
            return None
        resolution = math.sqrt(fitted[0].pose_covariance().diagonal()[3:].max())
        creep = _CREEP_ON_MAP if latest.epochs.saw_map else _CREEP
        return (new.stamp_ns - old.stamp_ns) * 1e-9 > max(_LEAST_S, resolution / creep)


def _scene_of(frame: Frame) -> _Scene | None:
    cloud = frame.tracks or frame.mapped
    if cloud is None or cloud.ids is None:
        return None
    order = cloud.ids.argsort()[:_MOST_POINTS]
    columns = cloud.ids[order], cloud.points[order], cloud.noise(frame.stddev)[order]
    return _Scene(frame.nominal.sensor, frame.stamp_ns, *columns)
