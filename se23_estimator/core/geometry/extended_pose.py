"""The group SE2(3): an attitude, a position and a velocity."""

from typing import Any, NamedTuple

import numpy as np

from . import rotation as rot
from .pose import Pose
from .rotation import Array, Floats, Quat, Vec3


class ExtendedPose(NamedTuple):
    """The matrix [[R, P, V], [0, 1, 0], [0, 0, 1]]. `a @ b` is the product of two such."""

    q_xyzw: Quat = rot.NO_ROTATION
    position: Vec3 = rot.ZERO
    velocity: Vec3 = rot.ZERO

    @classmethod
    def exp(cls, dtheta: Floats, dp: Floats, dv: Floats) -> "ExtendedPose":
        """Return the exponential of [[[dtheta]x, dp, dv], [0, 0, 0], [0, 0, 0]]."""
        position, velocity = (rot.integrals(dtheta)[0] @ np.transpose([dp, dv])).T.tolist()
        return cls(rot.exp(dtheta), tuple(position), tuple(velocity))

    @classmethod
    def from_matrix(cls, matrix: Array) -> "ExtendedPose":
        position, velocity = matrix[:3, 3:].T.tolist()
        return cls(rot.from_matrix(matrix[:3, :3]), tuple(position), tuple(velocity))

    def matrix(self) -> Array:
        matrix = np.eye(5)
        matrix[:3] = np.column_stack([rot.to_matrix(self.q_xyzw), self.position, self.velocity])
        return matrix

    @property
    def pose(self) -> Pose:
        return Pose(self.q_xyzw, self.position)

    def __matmul__(self, other: "ExtendedPose") -> "ExtendedPose":
        return ExtendedPose(
            rot.multiply(self.q_xyzw, other.q_xyzw),
            rot.add(self.position, rot.rotate(self.q_xyzw, other.position)),
            rot.add(self.velocity, rot.rotate(self.q_xyzw, other.velocity)),
        )

    def inverse(self) -> "ExtendedPose":
        back = rot.conjugate(self.q_xyzw)
        position, velocity = (rot.scaled(rot.rotate(back, each), -1.0) for each in self[1:])
        return ExtendedPose(back, position, velocity)

    def boxplus(self, dtheta: Floats, dp: Floats, dv: Floats) -> "ExtendedPose":
        """Add an error as the filter defines it: exp([dtheta]x) R, P + dp, V + dv."""
        q_xyzw, (px, py, pz), (vx, vy, vz) = self
        return ExtendedPose(
            rot.multiply(rot.exp(dtheta), q_xyzw),
            (px + dp[0], py + dp[1], pz + dp[2]),
            (vx + dv[0], vy + dv[1], vz + dv[2]),
        )

    def falling(self, dt: float, gravity: Vec3) -> "ExtendedPose":
        """Return where a body is after dt if its IMU reads zero.

        Any other motion is this times an increment that depends on the readings alone.
        """
        position = rot.add(rot.add(self.position, self.velocity, dt), gravity, 0.5 * dt * dt)
        return ExtendedPose(self.q_xyzw, position, rot.add(self.velocity, gravity, dt))


def force_increment(
    start: ExtendedPose, end: ExtendedPose, dt: Any, gravity: Floats
) -> tuple[Vec3, Vec3]:
    """Return what the specific force added to the position and the velocity in dt, in map axes.

    It takes an array for each number too.
    """
    (_, (px, py, pz), (vx, vy, vz)), (_, (qx, qy, qz), (wx, wy, wz)) = start, end
    (gx, gy, gz), h = gravity, 0.5 * dt * dt
    return (
        (qx - px - vx * dt - gx * h, qy - py - vy * dt - gy * h, qz - pz - vz * dt - gz * h),
        (wx - vx - gx * dt, wy - vy - gy * dt, wz - vz - gz * dt),
    )
