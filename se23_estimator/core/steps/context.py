"""What the steps need besides the filter's state and the frame."""

from collections.abc import Callable
from dataclasses import dataclass

from ..config import Config
from ..geometry.pose import Pose
from ..geometry.rotation import Vec3
from ..motion.prediction import Reading


@dataclass(slots=True, eq=False)
class Context:
    config: Config
    base_T_imu: Pose
    reading: Reading
    """The IMU's last sample before the frame."""
    dt: float
    """The length of the IMU's step that holds the frame."""
    force: Callable[[], Vec3]
    """Gives the recent specific force, which roughly points up."""
