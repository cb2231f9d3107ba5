"""What the steps need besides the filter's state and the frame."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..calibration.excitation import AVERAGING_S
from ..calibration.jitter import steady_rate
from ..config import Config
from ..fitting.frame import Frame
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Floats
from ..measurements.sensor_view import SensorView, sensor_view
from ..motion.prediction import Reading
from ..state.blocks import sensor_blocks
from ..state.state import State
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
    rates: Callable[[float], Array] = lambda _: np.empty((0, 3))
    """Gives the gyro's readings of the last so many seconds."""
    _steady_gyro: Floats | None = None

    def sensor_view(self, state: State, frame: Frame) -> SensorView:
        if sensor_blocks(frame.sensor)[0] not in state.values:
            return SensorView(frame.mount)
        if self._steady_gyro is None:
            self._steady_gyro = steady_rate(self.rates(AVERAGING_S), self.gyro)
        return sensor_view(state, frame, self._steady_gyro)

    def vertical(self) -> Vertical:
        return Vertical(self.recent()[3:], self.config.up)
