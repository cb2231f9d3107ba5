"""What frames show of the true noise of the features and of the IMU."""

from ..calibration.noise import FeatureNoise
from ..config import Config
from ..correction.update import Innovation
from ..fitting.frame import Frame
from ..state.state import AS_DECLARED
from .calibrating import is_settled
from .filter_state import FilterState


def feature_scale(now: FilterState, frame: Frame, kind: str, config: Config) -> float:
    known = now.learning.feature_noise.get((frame.sensor, kind))
    return known.scale if known and config.calibration.learn_noise else 1.0


def learn_feature_noise(
    now: FilterState, frame: Frame, kind: str, shown: float, freedom: int, config: Config
) -> float:
    """Note the variance that a frame showed, over the declared one. Return the scale to use."""
    if not config.calibration.learn_noise or frame.sensor not in now.learning.sensors:
        return 1.0
    known, key = now.learning.feature_noise, (frame.sensor, kind)
    noise = (known.get(key) or FeatureNoise()).after(shown, freedom)
    now.learning = now.learning._replace(feature_noise={**known, key: noise})
    return noise.scale


def learn_imu_noise(now: FilterState, innovation: Innovation, config: Config) -> None:
    if not config.calibration.learn_noise:
        now.state.imu_noise = AS_DECLARED
    elif now.still is not None or not is_settled(now, config):
        now.state.imu_noise = now.learning.imu_noise.scale(config.imu)
    else:
        noise = now.learning.imu_noise.after(innovation, config.imu)
        now.learning = now.learning._replace(imu_noise=noise)
        if not noise.frames or now.state.imu_noise is AS_DECLARED:
            now.state.imu_noise = noise.scale(config.imu)
