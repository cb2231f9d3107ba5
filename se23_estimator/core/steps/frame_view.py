"""A frame of mapped landmarks, as the estimate of the moment reads it."""

from dataclasses import dataclass

from ..fitting.frame import Frame
from ..fitting.pose_fit import Matches, PoseFit
from ..measurements.measurement import Measurement
from ..measurements.sensor_view import SensorView
from .context import Context
from .filter_state import FilterState
from .noise_scales import learn_feature_noise


@dataclass(slots=True, eq=False)
class FrameView:
    """The sensor's pose by the current map, where the frame fixes it, with the noise as learnt."""

    sensor: SensorView
    inliers: int
    fit: PoseFit | None
    mirror: PoseFit | None = None
    matches: Matches | None = None
    """Of an exact map, with `noise` times their variance."""
    noise: float = 1.0
    direct: Measurement | None = None
    """Of a refined map: the frame's rows about the estimate, if that was near enough."""


def view_of_exact(now: FilterState, frame: Frame, context: Context) -> FrameView | None:
    fitted = frame.fit()
    if fitted is None:
        return None
    sensor, count = context.sensor_view(now.state, frame), len(fitted.matches)
    fit, mirror, ratio = fitted.fit, fitted.mirror, 1.0
    if fit is not None and context.config.calibration.learn_noise:
        freedom = 3 * count - 6
        shown = fitted.noise * fit.cost / freedom
        scale = learn_feature_noise(now, frame, "points", shown, freedom, context.config)
        # A frame that is far noisier than the others keeps the noise that it showed.
        ratio = max(scale / fitted.noise, float(fitted.noise > frame.placement.noise))
        fit, mirror = fit.with_noise(ratio), mirror and mirror.with_noise(ratio)
    return FrameView(sensor, count, fit, mirror, fitted.matches, ratio)
