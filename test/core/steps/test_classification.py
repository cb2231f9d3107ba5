import numpy as np
import pytest

from se23_estimator import Config, Pose
from se23_estimator.core.correction.funnel import FunnelState, open_funnel
from se23_estimator.core.fitting.pose_fit import PoseFit
from se23_estimator.core.geometry.pose import IDENTITY
from se23_estimator.core.measurements.sensor_view import SensorView
from se23_estimator.core.steps.classification import FrameClass, classify
from se23_estimator.core.steps.context import Context
from se23_estimator.core.steps.frame_view import FrameView
from se23_estimator.core.steps.pose_fix import pose_fix
from se23_estimator.core.steps.start import start_at

NOW_NS = 10**10


@pytest.mark.parametrize(
    ("kind", "given"),
    [
        (FrameClass.REGULAR, {}),
        (FrameClass.UNSETTLED, {"reset_ns": NOW_NS - 10**8}),
        (FrameClass.WEAK, {"fit_stddev": 0.03}),
        (FrameClass.FAR, {"metres_off": 0.5, "own_stddev": 1.0}),
        (FrameClass.OUTLIER, {"metres_off": 0.5}),
        (FrameClass.TAKEN, {"metres_off": 0.5, "on_map": False}),
    ],
)
def test_each_class_of_frame(kind, given):
    given, stddev = dict(given), given.get("own_stddev", 0.01)
    config = Config().updated({"initial.position_stddev": stddev, "initial.attitude_stddev": 0.01})
    noise, pivot = (
        given.pop("fit_stddev", 0.005) ** 2 * np.eye(6),
        (given.pop("metres_off", 0), 0, 0),
    )
    given.pop("own_stddev", None)
    now = start_at(NOW_NS, Pose(), config)
    now.fixes = now.fixes._replace(mapped_ns=NOW_NS, **given)
    now.funnel = FunnelState(open_funnel(0, (0.0, 0.0, 0.0, 0.0), config.ppf))
    view = FrameView(SensorView(IDENTITY), 3, PoseFit((0, 0, 0, 1), pivot, (0, 0, 0), noise, 0.0))
    fix = pose_fix(now, view, Context(config, IDENTITY, (0.0,) * 6, (0.0,) * 3, 0.005, tuple))
    assert classify(now, fix, config) is kind
