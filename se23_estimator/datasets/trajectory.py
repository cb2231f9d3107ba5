"""Poses over time."""

from dataclasses import dataclass

import numpy as np

from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One row for each stamp. Velocities are in map axes, and None where the source has none."""

    stamps_ns: Array
    positions: Array
    q_xyzw: Array
    velocities: Array | None = None

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def pose(self, index: int) -> Pose:
        return Pose(tuple(self.q_xyzw[index].tolist()), tuple(self.positions[index].tolist()))

    def select(self, which: Array | slice) -> "Trajectory":
        velocities = None if self.velocities is None else self.velocities[which]
        return Trajectory(
            self.stamps_ns[which], self.positions[which], self.q_xyzw[which], velocities
        )

    def at(self, stamps_ns: Array) -> tuple[Array, "Trajectory"]:
        """Return which stamps this trajectory covers, and its values there. Gaps cover nothing."""
        own = self.stamps_ns
        if len(own) < 2:
            return np.zeros(len(stamps_ns), dtype=bool), self.select(slice(0))
        after = np.clip(own.searchsorted(stamps_ns), 1, len(own) - 1)
        start, end = own[after - 1], own[after]
        longest = 3.5 * np.median(np.diff(own))
        covered = (start <= stamps_ns) & (stamps_ns <= end) & (end - start <= longest)
        covered |= (stamps_ns == start) | (stamps_ns == end)
        after = after[covered]
        share = ((stamps_ns - start) / (end - start))[covered, None]

        def blend(values: Array) -> Array:
            return values[after - 1] + share * (values[after] - values[after - 1])

        # Neighbouring attitudes are close, so a normalised blend is as good as a spherical one.
        q0, q1 = self.q_xyzw[after - 1], self.q_xyzw[after]
        q1 = np.where(np.einsum("ij,ij->i", q0, q1)[:, None] < 0.0, -q1, q1)
        q = q0 + share * (q1 - q0)
        q /= np.linalg.norm(q, axis=1, keepdims=True)
        velocities = None if self.velocities is None else blend(self.velocities)
        return covered, Trajectory(stamps_ns[covered], blend(self.positions), q, velocities)

    def seen_from(self, new_T_map: Pose) -> "Trajectory":
        turn = rot.to_matrix(new_T_map.q_xyzw)
        return Trajectory(
            self.stamps_ns,
            new_T_map.apply(self.positions),
            np.column_stack(rot.multiply(new_T_map.q_xyzw, self.q_xyzw.T)),
            None if self.velocities is None else self.velocities @ turn.T,
        )

    def carrying(self, own_T_other: Pose) -> "Trajectory":
        """Return the trajectory of another frame on the same rigid body."""
        arms = np.column_stack(rot.rotate(self.q_xyzw.T, own_T_other.position))
        velocities = self.velocities
        if velocities is not None and len(self) > 1 and any(own_T_other.position):
            seconds = (self.stamps_ns - self.stamps_ns[0]) * 1e-9
            velocities = velocities + np.gradient(arms, seconds, axis=0)
        q_xyzw = np.column_stack(rot.multiply(self.q_xyzw.T, own_T_other.q_xyzw))
        return Trajectory(self.stamps_ns, self.positions + arms, q_xyzw, velocities)


def trajectory_of(stamps_ns: Array, values: Array) -> Trajectory:
    """Make a trajectory of the rows that `cdr.read_odometry` gives, leaving out unusable ones."""
    lengths = np.linalg.norm(values[:, 3:7], axis=1)
    good = np.flatnonzero(np.isfinite(values).all(axis=1) & (lengths > 0.5))
    stamps_ns, first = np.unique(stamps_ns[good], return_index=True)
    values = values[good[first]]
    q_xyzw = values[:, 3:7] / lengths[good[first], None]
    known = (values[:, 10] >= 0.0).all()
    velocities = np.column_stack(rot.rotate(q_xyzw.T, values[:, 7:10].T)) if known else None
    return Trajectory(stamps_ns, values[:, :3], q_xyzw, velocities)
