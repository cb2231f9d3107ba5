"""Rigid transforms."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from . import rotation as rot
from .rotation import Array, Floats, Quat, Vec3


@dataclass(frozen=True, slots=True)
class Pose:
    """A child frame in its parent: `a_T_b @ b_T_c` is `a_T_c`. The quaternion has unit length."""

    q_xyzw: Quat = rot.NO_ROTATION
    position: Vec3 = rot.ZERO

    def __matmul__(self, other: "Pose") -> "Pose":
        return Pose(
            rot.multiply(self.q_xyzw, other.q_xyzw),
            rot.add(self.position, rot.rotate(self.q_xyzw, other.position)),
        )

    def inverse(self) -> "Pose":
        back = rot.conjugate(self.q_xyzw)
        return Pose(back, rot.scaled(rot.rotate(back, self.position), -1.0))

    def apply(self, points: Array) -> Array:
        """Take rows of points from the child frame into the parent."""
        return points @ rot.to_matrix(self.q_xyzw).T + self.position


IDENTITY = Pose()


def checked_pose(q_xyzw: Floats, position: Floats, what: str) -> Pose:
    """Make a pose of numbers from outside, forgiving a quaternion that was rounded."""
    if not all(math.isfinite(value) for value in (*q_xyzw, *position)):
        raise InputError(f"{what} holds NaN or infinity")
    length = math.hypot(*q_xyzw)
    if abs(length - 1.0) > 0.05:
        raise InputError(f"{what} has a quaternion of length {length:.3g}; it must be 1")
    x, y, z = map(float, position)
    return Pose(rot.normalised([float(value) for value in q_xyzw]), (x, y, z))


def pose_from_matrix(matrix: Array, what: str) -> Pose:
    """Make a pose of a homogeneous matrix from outside."""
    turn = matrix[:3, :3]
    if not np.allclose(matrix[3, :3], 0.0, atol=1e-6):
        raise InputError(f"{what} must end with the row 0 0 0 1; is it transposed?")
    if not np.allclose(turn @ turn.T, np.eye(3), atol=1e-2) or np.linalg.det(turn) < 0.0:
        raise InputError(f"{what} is not a rigid transform: its upper left 3x3 is no rotation")
    return checked_pose(rot.from_matrix(turn), matrix[:3, 3], what)


def interpolate(before: Pose, after: Pose, fraction: float) -> Pose:
    turn = rot.scaled(rot.turn_between(before.q_xyzw, after.q_xyzw), fraction)
    return Pose(
        rot.multiply(rot.exp(turn), before.q_xyzw),
        rot.add(before.position, rot.subtract(after.position, before.position), fraction),
    )
