"""What `paper` does with a frame."""

import numpy as np

from ..correction.algorithm_1 import PaperFrame, algorithm_1
from ..fitting.frame import Frame
from ..measurements.sensor_view import SensorView
from .context import Context
from .filter_state import FilterState
from .frame_view import FrameView
from .result import FrameResult


def paper_steps(now: FilterState, frame: Frame, context: Context) -> FrameResult:
    """Where frames are rarer than samples, a correction stands for the interval between them."""
    config, points, fitted = context.config, frame.check(), frame.fit()
    unplaced = 0 if points.tracks is None else len(points.tracks.ids)
    view = FrameView(SensorView(frame.mount), len(fitted.matches), fitted.fit) if fitted else None
    if points.mapped is None or fitted is None or fitted.fit is None:
        return FrameResult(unplaced=unplaced, view=view)
    matches, weights = fitted.matches, points.mapped.weights
    weights = np.ones(len(matches)) if weights is None else weights
    if config.paper.normalise_weights:
        weights = weights / weights.sum()
    if now.funnel is None:
        now.fixes = now.fixes._replace(interval=context.dt)
    now.fixes = now.fixes.after_fix(now.state.stamp_ns, mapped=True)

    seen = PaperFrame(frame.mount.apply(matches.points), matches.landmarks, weights)
    found = algorithm_1(now.state, now.funnel, seen, context.dt, now.fixes.interval, config)
    if found is None:
        return FrameResult(diverged=True)
    now.funnel, bounds = found
    return FrameResult(
        "paper", now.funnel.errors, bounds, len(matches), unplaced=unplaced, view=view
    )
