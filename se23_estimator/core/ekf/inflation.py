"""The one inflation of the covariance, for measurements that go on contradicting it."""

import math

import numpy as np

from ..config import InitialSettings
from .blocks import NAVIGATION
from .innovation import Innovation
from .state import State

_GROWTH_S = 0.2
"""Otherwise the position's error is taken to have grown in this time."""


def inflated(
    state: State, innovation: Innovation, speed: float | None, vague: InitialSettings
) -> State:
    """Add variances as large as the errors of pose and velocity that explain the residual.

    The biases and the calibration then take no blame for it. `vague` shares the blame out where
    the measurement leaves that open. `speed` is the velocity's error, where that is known.
    """
    stddevs = vague.attitude_stddev, vague.position_stddev, vague.velocity_stddev
    information = innovation.information(9) + np.diag(np.repeat(stddevs, 3) ** -2.0)
    errors = np.linalg.solve(information, innovation.gradient[:9])
    turn, move, seen = np.linalg.norm(errors.reshape(3, 3), axis=1).tolist()
    variances = (
        np.repeat([turn, move, math.hypot(seen, move / _GROWTH_S if speed is None else speed)], 3)
        ** 2
    )
    return state.inflated(NAVIGATION, np.diag(variances))
