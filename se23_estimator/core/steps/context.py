"""What the steps need besides the filter's state and the frame."""

from collections.abc import Callable
from dataclasses import dataclass

from ..config import Config
from ..geometry.pose import Pose
from ..geometry.rotation import Floats
from ..motion.prediction import Reading
from .mirror_test import Vertical


@dataclass(slots=True, eq=False)
class Context:
    config: Config
    base_T_imu: Pose
    reading: Reading
    """The IMU's last sample before the frame."""
    gyro: Floats
    """The mean over the IMU's step that holds the frame."""
    dt: float
    """That step's length."""
    recent: Callable[[], Reading]
    """Gives the mean of the last tenth of a second."""
    jolt: Callable[[], float] = float
    """Gives the largest recent change of the specific force from one sample to the next."""

    def vertical(self) -> Vertical:
        return Vertical(self.recent()[3:], self.config.up)
