from dataclasses import replace

from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.evaluation.replay import arrivals
from support.flights import first_points, fly, scene


def second(frames, later_ns=0):
    return [replace(each, sensor="rear", stamp_ns=each.stamp_ns + later_ns) for each in frames]


def test_the_law_acts_on_both_of_two_sensors_5_ms_apart():
    flight, _ = scene(6.0)
    frames = list(uniform_frames(flight, 200.0))
    result = fly(flight, frames[::10] + second(frames[1::10]))
    assert result.status.frames_by_law > 0.85 * result.status.frames
    assert result.estimator.history.latest.observer.navigation is not None
    assert result.status.sources.keys() == {"points", "points of rear"}


def test_a_sensor_on_a_wrong_clock_is_noticed_beside_a_good_one():
    flight, frames = scene(5.0)
    events = arrivals(flight, frames)
    mixed = [
        each
        for event in events
        for each in (
            [event, *second([event], 500_000_000)] if hasattr(event, "points") else [event]
        )
    ]
    assert "ahead of the IMU" in fly(flight, frames, events=mixed).warnings["frame_ahead"]


def test_two_synchronised_cameras_that_see_nothing_are_no_second_publisher():
    flight, frames = scene(3.0)
    empty = [first_points(each, 0) for each in frames[30:]]
    assert "frame_repeated" not in fly(flight, frames[:30] + empty + second(empty)).warnings
