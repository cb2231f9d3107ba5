"""Estimates at the IMU's rate, whose covariance is interpolated between measurements.

The covariance and the bounds are worked out at the first step after a measurement and for 50 ms
later. On the straight line between the two, they are within 1% of the exact. The mean is exact.
"""

import math
from typing import NamedTuple

from ..ekf.prediction import predict
from ..fusion.history import Step
from ..geometry.rotation import Array
from ..types import Estimate
from .output import Mean, Output

_SPAN_NS = 50_000_000


class _Span(NamedTuple):
    """The covariances and the bounds at a step, and what they gain until the span's end."""

    first: Step
    is_unplaced: bool
    covariances: Array
    growth: Array
    bounds: list[tuple[float, float]]


class InterpolatedOutput:
    def __init__(self, output: Output) -> None:
        self._output = output
        self._span: _Span | None = None

    def estimate_at(self, step: Step, rate_hz: float, is_unplaced: bool) -> Estimate:
        output, span = self._output, self._span
        mean = output.mean_at(step)
        if (
            span is None
            or span.first.snapshot is not step.snapshot
            or span.first.imu is not step.imu
            or span.is_unplaced != is_unplaced
            or not 0 <= step.stamp_ns - span.first.stamp_ns <= _SPAN_NS
        ):
            span = self._span = self._span_from(step, mean, rate_hz, is_unplaced)
        share = (step.stamp_ns - span.first.stamp_ns) / _SPAN_NS
        bounds = [first + share * gain for first, gain in span.bounds]
        return output.assemble(step, mean, span.covariances + share * span.growth, bounds)

    def _span_from(self, first: Step, mean: Mean, rate_hz: float, is_unplaced: bool) -> _Span:
        output, last = self._output, _predicted(first, first.stamp_ns + _SPAN_NS)
        last_mean = output.mean_at(last)
        start = output.covariances_at(first, mean, rate_hz, is_unplaced)
        end = output.covariances_at(last, last_mean, rate_hz, is_unplaced)
        ends = zip(output.bounds_of(mean, start), output.bounds_of(last_mean, end), strict=True)
        bounds = [(a, b - a if math.isfinite(b) else 0.0) for a, b in ends]
        return _Span(first, is_unplaced, start, end - start, bounds)


def _predicted(step: Step, until_ns: int) -> Step:
    """Return a later step, as if the IMU's reading stayed as it is."""
    assert step.snapshot is not None
    state, dt = step.snapshot.state, (until_ns - step.stamp_ns) * 1e-9
    biases = state.gyro_bias, state.accel_bias
    predicted = predict(step.predicted, step.reading, *biases, dt, state.gravity)
    return step._replace(stamp_ns=until_ns, predicted=predicted)
