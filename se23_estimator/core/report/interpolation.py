"""Estimates at the IMU's rate, whose covariance is interpolated between measurements.

The covariance is worked out at the first step after a measurement and for 50 ms later. On the
straight line between the two, standard deviations are within 1% of the exact. The mean is exact.
"""

from dataclasses import dataclass

from ..ekf.prediction import predict
from ..fusion.context import ImuStatistics
from ..fusion.history import Step
from ..fusion.snapshot import Snapshot
from ..geometry.rotation import Array
from ..types import Estimate
from .output import Output

_SPAN_NS = 50_000_000


@dataclass(slots=True, eq=False)
class _Span:
    snapshot: Snapshot | None
    imu: ImuStatistics
    is_unplaced: bool
    start_ns: int
    at_start: Array
    growth: Array | None = None
    """To the span's end. A source that measures at every step never needs it."""


class InterpolatedOutput:
    def __init__(self, output: Output) -> None:
        self._output = output
        self._span: _Span | None = None

    def estimate_at(self, step: Step, rate_hz: float, is_unplaced: bool) -> Estimate:
        output, span, (stamp_ns, _, _, latest, imu) = self._output, self._span, step
        mean = output.mean_at(step)
        if (
            span is None
            or span.snapshot is not latest
            or span.imu is not imu
            or span.is_unplaced != is_unplaced
            or not 0 <= stamp_ns - span.start_ns <= _SPAN_NS
        ):
            covariances = output.covariances_at(step, mean, rate_hz, is_unplaced)
            self._span = _Span(latest, imu, is_unplaced, stamp_ns, covariances)
            return output.assemble(step, mean, covariances)
        if span.growth is None:
            end = _predicted(step, span.start_ns + _SPAN_NS)
            at_end = output.covariances_at(end, output.mean_at(end), rate_hz, is_unplaced)
            span.growth = at_end - span.at_start
        share = (stamp_ns - span.start_ns) / _SPAN_NS
        return output.assemble(step, mean, span.at_start + share * span.growth)


def _predicted(step: Step, until_ns: int) -> Step:
    """Return a later step, as if the IMU's reading stayed as it is."""
    assert step.snapshot is not None
    state, dt = step.snapshot.state, (until_ns - step.stamp_ns) * 1e-9
    biases = state.gyro_bias, state.accel_bias
    predicted = predict(step.predicted, step.reading, *biases, dt, state.gravity)
    return step._replace(stamp_ns=until_ns, predicted=predicted)
