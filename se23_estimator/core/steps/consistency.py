"""Keeping the covariance honest when frames contradict it, as after a shock."""

import math

from ..config import Config
from ..correction.update import NIS_LIMIT, Innovation
from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..measurements.fitted_pose import FitError
from ..measurements.measurement import Measurement
from .filter_state import FilterState
from .noise_scales import learn_imu_noise
from .result import FrameResult


def tested(
    now: FilterState, measurement: Measurement, error: FitError, result: FrameResult, config: Config
) -> Innovation:
    """Weigh a measurement of the pose. A second failure running widens the covariance first."""
    innovation = Innovation(now.state, measurement)
    learn_imu_noise(now, innovation, config)
    now.nis_failures = now.nis_failures + 1 if innovation.nis() > NIS_LIMIT else 0
    if now.nis_failures < 2:
        return innovation
    widen_by(now, error, result)
    return Innovation(now.state, measurement)


def is_within_noise(fit: PoseFit, error: FitError) -> bool:
    """Tell whether the fit's own noise explains the error, which needs no matrix inverted."""
    a, b, c, d, e, f = fit.variances
    (u, v, w), (x, y, z) = error.turn, error.shift
    return u * u / a + v * v / b + w * w / c + x * x / d + y * y / e + z * z / f < NIS_LIMIT


def widen_by(now: FilterState, error: FitError, result: FrameResult) -> None:
    """Let pose and velocity take the blame for a contradiction, so that the biases do not."""
    shift = math.hypot(*error.shift)
    moved = math.hypot(*rot.subtract(error.shift, rot.cross(error.turn, error.arm)))
    speed = min(shift, moved) / max(2.0 * now.fixes.interval, 0.1)
    now.state.widen(0.6 * error.angle, 0.6 * moved, 0.6 * speed)
    result.covariance_widened = True
