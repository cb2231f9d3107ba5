"""Dead reckoning on a level floor."""

import cmath
from typing import NamedTuple

from ...core.geometry import rotation as rot
from ...core.geometry.pose import Pose
from ...core.geometry.rotation import Vec3
from ...core.types import NEVER


class Reckoned(NamedTuple):
    stamp_ns: int = NEVER
    place: complex = 0j
    """x + iy."""
    yaw: float = 0.0

    @property
    def pose(self) -> Pose:
        return Pose(rot.exp((0.0, 0.0, self.yaw)), (self.place.real, self.place.imag, 0.0))

    def after(self, stamp_ns: int, velocity: Vec3, turn_rate: float) -> "Reckoned":
        dt = min((stamp_ns - self.stamp_ns) * 1e-9, 1.0)
        step = complex(*velocity[:2]) * cmath.rect(dt, self.yaw + 0.5 * turn_rate * dt)
        return Reckoned(stamp_ns, self.place + step, self.yaw + turn_rate * dt)
