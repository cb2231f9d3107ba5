"""What the sensors differ by from what was declared."""

from typing import NamedTuple

from ..geometry import rotation as rot
from ..geometry.pose import IDENTITY, Pose
from ..geometry.rotation import Array


class Mount(NamedTuple):
    """The true sensor in the declared one's frame. Its error is a turn and a move in its axes."""

    correction: Pose = IDENTITY

    def corrected(self, error: Array) -> "Mount":
        a, b, c, x, y, z = error.tolist()
        return Mount(self.correction @ Pose(rot.exp((a, b, c)), (x, y, z)))

    def error_if_declared(self) -> tuple[float, ...]:
        back = self.correction.inverse()
        return rot.log(back.q_xyzw) + back.position


class TimeOffset(NamedTuple):
    """What must be added to a sensor's stamps besides the declared offset."""

    seconds: float = 0.0

    def corrected(self, error: Array) -> "TimeOffset":
        return TimeOffset(self.seconds + error.item())

    def error_if_declared(self) -> tuple[float, ...]:
        return (-self.seconds,)


class EdgeBias(NamedTuple):
    """How far outside a tag a detector finds its edges, on the plane z = 1.

    Blur and exposure make this a fraction of a pixel, which would otherwise read as distance.
    """

    outward: float = 0.0

    def corrected(self, error: Array) -> "EdgeBias":
        return EdgeBias(self.outward + error.item())


class WheelModel(NamedTuple):
    """The wheels read too much by the share `scale`. `wheel_speed` explains the others."""

    scale: float = 0.0
    yaw: float = 0.0
    pitch: float = 0.0
    lever: float = 0.0

    def corrected(self, error: Array) -> "WheelModel":
        return WheelModel(*(error + self).tolist())
