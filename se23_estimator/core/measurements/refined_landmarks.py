"""A frame of landmarks that are in the state, parted into their shape and the sensor's pose.

The shape is what no pose of the sensor can explain, and tells of the map alone. The pose fit takes
the other six numbers. The two have independent noise, so each is a measurement of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Vec3
from ..state.blocks import EDGE_BIAS, POSE, Members
from ..state.covariance import Covariance, Jacobian
from ..state.rig import EdgeBias
from ..state.state import State
from .estimated_points import block_diagonal
from .fitted_pose import lever_jacobian
from .measurement import Measurement
from .sightings import Sightings

_DAMPING = np.diag([0.3**-2] * 3 + [0.0] * 3)
"""Keeps a fit finite where the frame leaves the attitude open, as a small tag seen head-on does."""


@dataclass(slots=True, eq=False)
class Linearised:
    """Whitened rows about a pose of the sensor. `by_pose` is by a turn and the pivot's move.

    `by_map` is by the members, and then by the edges' bias where that is estimated.
    """

    members: Members
    map_T_sensor: Pose
    pivot: Vec3
    residual: Array
    by_pose: Array
    by_map: Array

    @property
    def freedom(self) -> int:
        return len(self.residual) - 6

    def jacobian(self, by_map: Array) -> Jacobian:
        own = len(self.members.indices) * self.members.block.width
        if by_map.shape[1] == own:
            return {self.members: by_map}
        return {self.members: by_map[:, :own], EDGE_BIAS: by_map[:, own:]}

    def whole(self, state: State) -> Measurement:
        """Return every row, for a sensor's pose that is the state's."""
        lever = lever_jacobian(rot.subtract(self.pivot, state.navigation.position))
        jacobian: Jacobian = {POSE: self.by_pose.dot(lever), **self.jacobian(self.by_map)}
        return Measurement(self.residual, jacobian, np.eye(len(self.residual)))

    def about(self, nearby: Pose) -> "Linearised":
        """Return the same rows about a pose of the sensor that is only slightly different."""
        held = nearby @ self.map_T_sensor.inverse()
        move = rot.subtract(rot.add(held.position, rot.rotate(held.q_xyzw, self.pivot)), self.pivot)
        residual = self.residual - self.by_pose.dot(rot.log(held.q_xyzw) + move)
        return replace(self, map_T_sensor=nearby, residual=residual)

    def parted(self) -> tuple["Linearised", Measurement]:
        """Return six rows that hold all there is on the pose, and the shape in the fewest rows."""
        system = np.concatenate([self.by_pose, self.by_map, self.residual[:, None]], axis=1)
        reduced = np.asarray(np.linalg.qr(system, mode="r"))
        pose, shape = reduced[:6], reduced[6:, 6:]
        six = replace(self, residual=pose[:, -1], by_pose=pose[:, :6], by_map=pose[:, 6:-1])
        return six, Measurement(shape[:, -1], self.jacobian(shape[:, :-1]), np.eye(len(shape)))

    def of_pose(self) -> "Linearised":
        """Return the first of `parted` alone."""
        basis, root = np.linalg.qr(self.by_pose)
        residual, by_map = self.residual.dot(basis), basis.T.dot(self.by_map)
        return replace(self, residual=residual, by_pose=root, by_map=by_map)

    def fit(self, covariance: Covariance | None = None) -> PoseFit:
        """Take one Gauss-Newton step. Given the state's covariance, allow for the map's errors."""
        residual = self.residual
        weighted = np.concatenate([self.by_pose, residual[:, None]], axis=1)
        if covariance is not None:
            spread = covariance.through(self.jacobian(self.by_map)) + np.eye(len(residual))
            weighted = np.linalg.solve(spread, weighted)
        inverse = np.linalg.inv(weighted[:, :6].T @ self.by_pose + _DAMPING)
        solver = inverse @ weighted[:, :6].T
        step = solver @ residual
        cost = float(weighted[:, 6] @ (residual - self.by_pose @ step))
        pose, (a, b, c, x, y, z) = self.map_T_sensor, step.tolist()
        return PoseFit(
            rot.multiply(rot.exp((a, b, c)), pose.q_xyzw),
            rot.add(self.pivot, (x, y, z)),
            rot.rotate(rot.conjugate(pose.q_xyzw), rot.subtract(self.pivot, pose.position)),
            solver @ solver.T + inverse @ _DAMPING @ inverse,
            cost,
            self.jacobian(solver @ self.by_map),
        )


def linearised(state: State, seen: Sightings, slots: Array, map_T_sensor: Pose) -> Linearised:
    """Moving the sensor is moving all the landmarks the other way, which gives its Jacobian."""
    values = state.sets[seen.block].values[slots]
    residuals, by_own = seen.rows(values, map_T_sensor, state.values.get(EDGE_BIAS, EdgeBias()))
    by_move = by_own[..., :3]
    weights = np.einsum("ijk,ijk->i", by_move, by_move)
    pivot = weights @ values[:, :3] / weights.sum()
    by_turn = by_move @ rot.skew(values[:, :3] - pivot)
    if seen.block.width > 3:
        by_turn -= by_own[..., 3:6]
    by_pose = np.concatenate([by_turn, -by_move], axis=2).reshape(-1, 6)
    x, y, z = pivot.tolist()
    by_map = block_diagonal(by_own[..., : seen.block.width])
    if by_own.shape[2] > seen.block.width and EDGE_BIAS in state.values:
        by_map = np.concatenate([by_map, by_own[..., 6:].reshape(-1, 1)], axis=1)
    members = Members(seen.block, slots)
    return Linearised(members, map_T_sensor, (x, y, z), residuals.ravel(), by_pose, by_map)
