"""A flight straight into an estimator, with no bag between: for the tests and the benchmark."""

from collections.abc import Iterable

from ..core.types import FeatureFrame, ImuSample
from ..datasets.flight import Flight
from ..estimator import Estimator
from ..legacy import PoseSample, WheelSample
from .recording import Recorder, Recording

Event = ImuSample | FeatureFrame | PoseSample | WheelSample


def samples_of(flight: Flight) -> list[ImuSample]:
    rows = zip(flight.stamps_ns.tolist(), flight.gyro.tolist(), flight.accel.tolist(), strict=True)
    return [ImuSample(stamp_ns, tuple(gyro), tuple(accel)) for stamp_ns, gyro, accel in rows]


def arrivals(
    flight: Flight,
    frames: Iterable[FeatureFrame | PoseSample],
    delay_s: float = 0.0,
    wheels: Iterable[WheelSample] = (),
) -> list[Event]:
    """Return samples and frames in a bag's order, in which a frame leads a sample of its stamp."""
    delay_ns = round(delay_s * 1e9)
    events: list[Event] = [*wheels, *frames, *samples_of(flight)]
    late = FeatureFrame, PoseSample
    return sorted(events, key=lambda each: each.stamp_ns + delay_ns * isinstance(each, late))


def feed(estimator: Estimator, events: Iterable[Event]) -> None:
    add_imu, add_frame = estimator.add_imu, estimator.add_frame
    for event in events:
        if isinstance(event, ImuSample):
            add_imu(event)
        elif isinstance(event, FeatureFrame):
            add_frame(event)
        elif isinstance(event, PoseSample):
            estimator.add_pose(event)
        else:
            estimator.add_wheels(event)


def replay(estimator: Estimator, events: Iterable[Event]) -> Recording:
    recorder = Recorder(estimator)
    feed(estimator, events)
    return recorder.finish()
