from dataclasses import replace

import numpy as np
import pytest

from se23_estimator import FeatureFrame
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.evaluation.replay import arrivals, samples_of
from support.flights import both_estimators, fly, scene


def shifted(frames, seconds):
    return [replace(frame, stamp_ns=frame.stamp_ns + round(seconds * 1e9)) for frame in frames]


def restamped(events, seconds):
    """Keep the order of arrival, and move only the frames' stamps."""
    return [shifted([e], seconds)[0] if isinstance(e, FeatureFrame) else e for e in events]


@pytest.mark.parametrize("estimator", ["ppf", "ppf_kalman", "paper"])
def test_late_and_shuffled_frames_end_in_the_same_state_as_punctual_ones(estimator):
    flight, frames = scene(4.0)
    frames, random = frames[:60], np.random.default_rng(0)
    delays = {id(frame): int(random.uniform(0.0, 0.5) * 1e9) for frame in frames}
    events = sorted(arrivals(flight, frames), key=lambda e: e.stamp_ns + delays.get(id(e), 0))
    gentle = {"gains.k_w": 0.5}  # Keeps the paper's explicit steps stable.
    punctual = fly(flight, frames, gentle, estimator=estimator).recording.table[-1]
    late = fly(flight, frames, gentle, events=events, estimator=estimator)
    assert np.allclose(late.recording.table[-1], punctual, atol=1e-9)
    assert late.status.frames_used == 60


@both_estimators
def test_rows_hold_no_hindsight(estimator):
    flight, frames = scene(4.0)
    whole, early = (
        fly(flight, each, delay=0.1, estimator=estimator) for each in (frames[:70], frames[:40])
    )
    before = whole.recording.stamps_ns < frames[40].stamp_ns + 100_000_000
    assert np.array_equal(whole.recording.table[before], early.recording.table[before])
    assert whole.status.frame_latency_s == pytest.approx(0.1, abs=0.006)


def test_a_frame_between_samples_is_applied_at_its_own_stamp():
    flight = simulated_flight(8.0, rate=50.0, imperfection=0.0)
    between = simulated_flight(8.0, start_s=0.009)
    frames = list(uniform_frames(between, 10.0))
    for index, frame in enumerate(frames):
        frame.points[:] = between.truth.pose(20 * index).inverse().apply(frame.map_points)
    assert fly(flight, frames, estimator="ppf_kalman").position_error(5.0) < 5e-4


def test_frames_older_than_the_history_are_counted_and_dropped():
    flight, frames = scene(4.0)
    result = fly(flight, frames[:40], {"features.history": 0.5}, delay=0.7)
    assert result.status.drops == {"frame_too_late": 40}


@pytest.mark.parametrize("offset", [-0.03, 0.03, 37.0])
def test_a_known_time_offset_is_undone(offset):
    flight, frames = scene(3.0)
    events = restamped(arrivals(flight, frames), -offset)
    result = fly(flight, frames, {"features.time_offset": offset}, events=events)
    assert np.array_equal(result.recording.table, fly(flight, frames).recording.table)


@pytest.mark.parametrize("offset", [-37.0, -2.0, 0.3, 2.0, 37.0])
def test_frames_on_another_clock_are_said_with_the_offset(offset):
    flight, frames = scene(3.0)
    result = fly(flight, frames, events=restamped(arrivals(flight, frames), offset))
    message = result.warnings["frame_ahead" if offset > 0 else "frame_too_late"]
    assert f"{abs(offset + 0.005):.3f} s" in message
    assert "features.time_offset" in message


def test_zero_stamps_are_said():
    flight, frames = scene(1.0)
    events = arrivals(flight, frames)
    for kind, cause in ((True, "frame_zero_stamp"), (False, "imu_zero_stamp")):
        zeroed = [
            replace(e, stamp_ns=0) if isinstance(e, FeatureFrame) == kind else e for e in events
        ]
        assert "are zero" in fly(flight, frames, events=zeroed).warnings[cause]


@pytest.mark.parametrize("seconds", [0.0, -0.02, -3.0, 0.4, 1e6])
def test_one_stray_stamp_is_dropped_and_is_no_jump(seconds):
    flight, frames = scene(3.0)
    events = arrivals(flight, frames)
    events.insert(306, replace(events[305], stamp_ns=events[305].stamp_ns + round(seconds * 1e9)))
    result = fly(flight, frames, events=events)
    assert (result.status.drops["imu_out_of_order"], result.status.restarts) == (1, 0)
    assert np.array_equal(result.recording.table, fly(flight, frames).recording.table)


def test_a_repeated_frame_counts_once():
    flight, frames = scene(2.0)
    result = fly(flight, frames + frames[5:])
    assert result.status.drops["frame_repeated"] == 35
    assert np.array_equal(result.recording.table, fly(flight, frames).recording.table)


def test_a_looping_bag_restarts_cleanly():
    flight, frames = scene(4.0)
    result = fly(flight, frames, events=arrivals(flight, frames) * 2)
    assert result.status.restarts == 1
    assert "bag loops" in result.warnings["time_jump"]
    assert np.allclose(result.estimator.estimate().position, flight.truth.positions[-1], atol=0.04)


def test_frames_for_a_silent_imu_do_not_pile_up():
    flight = simulated_flight(5.0)
    frames = list(uniform_frames(flight, 200.0))
    result = fly(flight, frames, events=[samples_of(flight)[0], *frames[1:]])
    assert result.status.drops["imu_stalled"] == len(frames) - 1 - 256


def test_frames_that_overtake_a_backlog_of_samples_are_no_fault():
    flight, frames = scene(6.0)
    samples = samples_of(flight)
    overtaking = [
        each for pair in zip(frames[20:50], samples[200:230], strict=True) for each in pair
    ]
    rest = sorted(frames[50:] + samples[230:], key=lambda event: event.stamp_ns)
    result = fly(flight, frames, events=arrivals(flight, frames)[:220] + overtaking + rest)
    assert (result.warnings, result.status.frames_used) == ({}, len(frames))
