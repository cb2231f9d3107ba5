"""Votes for a standstill, by points that stay where they are."""

import math
from typing import NamedTuple

import numpy as np

from ...core.channels.host import Host
from ...core.channels.rest import Vote
from ...core.ekf.gate import chi2
from ...core.fusion.history import Event
from ...core.fusion.snapshot import Snapshot
from ...core.geometry.pose import IDENTITY
from ...core.geometry.pose_fit import fit_pose, matches_of, misfits_of
from ...core.geometry.rotation import Array
from ...core.types import NEVER
from .frame import Frame
from .rays.bearings import ACROSS, DIRECTION

_PERIOD_NS = 240_000_000

_SETTLED_NS, _LONGEST_HIDDEN_NS = 5 * 10**9, 30 * 10**9
"""How long new points must stay to become the scene, and how long the IMU alone holds rest."""

_SLOWEST_CRUISE = 0.08
"""m/s. Distant points hardly move, so the scene cannot overrule an estimate that is faster."""

_FEWEST_POINTS, _LEAST_SHARE, _MOST_POINTS, _LEAST_S = 6, 0.15, 200, 0.9
_CREEP_SPEED, _CREEP_SPEED_ON_MAP = 0.009, 0.002
"""The points must show the speed to so many m/s. With a map there is no hurry."""

_RAY_RANGE, _SWAY = 5.0, 0.002
"""Metres at which a ray's point is taken to be, and radians by which a parked camera rocks."""


class _Scene(NamedTuple):
    sensor: str
    stamp_ns: int
    ids: Array
    points: Array
    covariances: Array


class SceneVoter:
    def __init__(self, host: Host) -> None:
        self._history, self._ballot = host.history, host.rest
        self._scene: _Scene | None = None
        self._screen: _Scene | None = None
        """The points that hide the scene, as of when they last moved."""
        self._seen_ns = self._rays_ns = NEVER
        self._retractions = host.rest.retractions

    def votes(self, frame: Frame) -> list[Event]:
        latest, stamp_ns, ballot = self._history.latest, frame.stamp_ns, self._ballot
        if self._retractions != ballot.retractions:
            self._scene, self._retractions = None, ballot.retractions
        if frame.rays is not None:
            self._rays_ns = stamp_ns
        elif abs(stamp_ns - self._rays_ns) < 4 * _PERIOD_NS:
            return []  # Rays are many, and tags of the same camera would only displace them.
        old = self._scene
        if latest is None or stamp_ns < max(ballot.next_ns, ballot.speed_ns + 4 * _PERIOD_NS):
            return []
        is_other = old is not None and old.sensor != frame.nominal.sensor
        if is_other and stamp_ns < ballot.next_ns + 3 * _PERIOD_NS:
            return []
        at_rest, self._scene = False, None
        if ballot.is_open and math.hypot(*latest.state.navigation.velocity) < 2.0 * _SLOWEST_CRUISE:
            new = self._scene = _scene_of(frame)
            if old and new and not is_other:
                if ballot.at_rest and len(np.intersect1d(old.ids, new.ids, True)) < _FEWEST_POINTS:
                    at_rest = self._while_hidden(old, new, latest)
                elif (found := self._compare(old, new, latest)) is not None:
                    at_rest, self._scene, self._screen, self._seen_ns = found, old, None, stamp_ns
        return ballot.cast(stamp_ns, Vote(at_rest, _SLOWEST_CRUISE), _PERIOD_NS)

    def _while_hidden(self, old: _Scene, new: _Scene, latest: Snapshot) -> bool:
        """Tell whether a standstill goes on while other points hide the scene.

        They were never seen to stay, so their motion does not end it. The IMU keeps its veto. If
        they do stay, they become the scene.
        """
        screen, self._scene = self._screen, old
        if screen is None or self._compare(screen, new, latest) is None:
            self._screen = new
        elif new.stamp_ns - screen.stamp_ns > _SETTLED_NS:
            self._scene, self._screen = screen, None
        return new.stamp_ns - self._seen_ns < _LONGEST_HIDDEN_NS

    def _compare(self, old: _Scene, new: _Scene, latest: Snapshot) -> bool | None:
        """Tell whether the points show rest, or None if they have moved."""
        _, before, after = np.intersect1d(old.ids, new.ids, True, True)
        if len(before) < _FEWEST_POINTS:
            return None
        noise = max([1.0, *(status.learnt.scale.value for status, _ in latest.sources.values())])
        covariances = noise * (old.covariances[before] + new.covariances[after])
        matches = matches_of(new.points[after], old.points[before], covariances)
        misfits = misfits_of(matches, IDENTITY)
        stays = misfits < chi2(3, 3e-3)
        if stays.sum() < max(_FEWEST_POINTS, _LEAST_SHARE * len(stays)):
            return None
        if self._ballot.at_rest or (fitted := fit_pose(matches.select(stays))) is None:
            return self._ballot.at_rest
        if misfits[stays].sum() - fitted[0].cost > chi2(6, 3e-3):
            return None
        resolution = math.sqrt(fitted[0].pose_covariance().diagonal()[3:].max())
        has_map = latest.epochs.saw_map
        if new.stamp_ns == self._rays_ns:  # Between tags, rays hold a parked camera only loosely.
            has_map &= new.stamp_ns - latest.epochs.mapped_ns < 2 * _PERIOD_NS
        creep = _CREEP_SPEED_ON_MAP if has_map else _CREEP_SPEED
        return (new.stamp_ns - old.stamp_ns) * 1e-9 > max(_LEAST_S, resolution / creep)


def _scene_of(frame: Frame) -> _Scene | None:
    cloud = frame.tracks or frame.mapped
    if frame.rays is not None:
        ids, sightings = (each[:_MOST_POINTS] for each in frame.rays)
        variances = _RAY_RANGE**2 * (2.0 / (sightings[:, ACROSS] ** 2).sum(axis=1) + _SWAY**2)
        points, noise = _RAY_RANGE * sightings[:, DIRECTION], variances[:, None, None] * np.eye(3)
        return _Scene(frame.nominal.sensor, frame.stamp_ns, ids, points, noise)
    if cloud is None or cloud.ids is None:
        return None
    order = cloud.ids.argsort()[:_MOST_POINTS]
    columns = cloud.ids[order], cloud.points[order], cloud.noise(frame.stddev)[order]
    return _Scene(frame.nominal.sensor, frame.stamp_ns, *columns)
