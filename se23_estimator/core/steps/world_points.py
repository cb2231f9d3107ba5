"""Which placed landmarks are the world: the rigid group that agrees with the IMU, however small."""

from dataclasses import dataclass

import numpy as np

from ..correction.update import NIS_LIMIT, Innovation
from ..fitting.consensus import GATE, Consensus, find_consensus
from ..fitting.leave_one_out import agreeing
from ..fitting.pose_fit import Matches, matches_of, misfits_of
from ..geometry.rotation import Array
from ..measurements.estimated_points import estimated_points, point_innovations, unbiased
from ..measurements.sensor_view import SensorView
from ..state.blocks import PLACED, Members
from ..state.state import State

_FEWEST_PROVEN, _LEAST_SHARE = 6, 0.15
_MOST_MISFIT = 25.0
"""For each row. More is no noise that was declared too small: most of the matches are wrong."""


@dataclass(slots=True, eq=False)
class Group:
    """Points that keep their distances, as linearised, and what they would do to the state."""

    slots: Array
    points: Array
    covariances: Array
    consensus: Consensus
    innovation: Innovation

    def agrees(self) -> bool:
        """The pose's own six numbers are tested apart, or many good points would hide them."""
        if not self.innovation.nis() < 2.0 * self.points.size + NIS_LIMIT:
            return False
        pulls, weights = self.innovation.on_pose()
        ridge = 1e-9 * np.trace(weights) * np.eye(6)
        return bool(np.linalg.solve(weights + ridge, pulls).dot(pulls) < 2.0 * NIS_LIMIT)


class PlacedInView:
    """A frame's points of landmarks that are in the state."""

    def __init__(
        self, state: State, sensor: SensorView, slots: Array, points: Array, covariances: Array
    ) -> None:
        self._state, self._sensor, self._covariances, self.slots = state, sensor, covariances, slots
        self._pose = state.navigation.pose @ sensor.mount
        spreads = point_innovations(state, sensor, Members(PLACED, slots), covariances)
        self.matches: Matches = matches_of(points, state.sets[PLACED].positions[slots], spreads)
        self.near = misfits_of(self.matches, self._pose) < GATE
        """Which are each about where the IMU leads one to expect them."""

    def world(self, may_use_unproven: bool) -> Group | None:
        proven = self.near & (self._state.sets[PLACED].probation[self.slots] == 0)
        chosen = self.near if may_use_unproven and proven.sum() < _FEWEST_PROVEN else proven
        rows = np.flatnonzero(chosen)
        if self.near.sum() < _LEAST_SHARE * len(self.slots):
            return None
        for _ in range(2):
            group = self.rigid_group(rows) if len(rows) else None
            if group is None or group.agrees():
                return group
            rows = rows[~np.isin(self.slots[rows], group.slots)]
            rows = rows[: len(rows) * (len(rows) >= _FEWEST_PROVEN)]
        return None

    def rigid_group(self, rows: Array) -> Group | None:
        """Return the largest rigid group among these rows."""
        consensus = find_consensus(self.matches.select(rows), self._pose)
        if consensus is None:
            return None
        rows = rows if consensus.kept is None else rows[consensus.kept]
        slots, covariances = self.slots[rows], consensus.noise_ratio * self._covariances[rows]
        expected = self._pose.inverse().apply(self.matches.landmarks[rows])
        points, covariances = unbiased(expected, self.matches.points[rows], covariances)
        innovation = self.weighed(slots, points, covariances)
        if not (rigid := _rigid(innovation)).all():
            return self.rigid_group(rows[rigid]) if rigid.sum() >= _FEWEST_PROVEN else None
        return Group(slots, points, covariances, consensus, innovation)

    def weighed(self, slots: Array, points: Array, covariances: Array) -> Innovation:
        state, sensor = self._state, self._sensor
        measurement = estimated_points(
            state, sensor.mount, Members(PLACED, slots), points, covariances
        )
        return Innovation(state, sensor.of(measurement))


def _rigid(innovation: Innovation) -> Array:
    """Tell which points keep their distances, by the whole covariance and with the pose left free.

    Each point's own spread holds the pose's error, which all share. Where that is large, as at the
    start or after a blackout, it lets wrong matches through.
    """
    count = len(innovation.residual) // 3
    if count < _FEWEST_PROVEN or innovation.nis() < 6.0 * count + NIS_LIMIT:
        return np.ones(count, dtype=bool)
    inverse, by_pose = innovation.inverse(), innovation.jacobian[:, :6]
    weighted = inverse.dot(by_pose)
    explained = weighted.dot(np.linalg.pinv(weighted.T.dot(by_pose))).dot(weighted.T)
    free = inverse - explained + 1e-9 * np.eye(len(inverse))
    rigid, square = agreeing(free, innovation.residual, count, rescale=True)
    if square > _MOST_MISFIT * 3 * rigid.sum():
        rigid, _ = agreeing(free, innovation.residual, count, rescale=False)
    return rigid
