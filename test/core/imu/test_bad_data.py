from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from se23_estimator import Config, Estimator, FeatureFrame, ImuSample, InputError
from se23_estimator.core.ekf.covariance import Covariance
from se23_estimator.core.ekf.state import State
from se23_estimator.datasets.made_features import without_map
from se23_estimator.evaluation.replay import arrivals, feed
from support.flights import UPSIDE_DOWN, both_estimators, first_points, fly, scene, with_imu_at


@both_estimators
@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300])
def test_a_bad_sample_or_point_is_dropped_and_counted(estimator, bad):
    flight, frames = scene(5.0, "stereo")
    flight.gyro[300, 1] = flight.accel[400, 2] = bad
    frames[30].points[0, 0] = frames[31].covariances[0, 1, 1] = bad
    frames[32] = replace(frames[32], weights=np.r_[bad, np.ones(len(frames[32].ids) - 1)])
    frames[33].covariances[0] = 0.0
    result = fly(flight, frames, estimator=estimator)
    assert (result.status.drops["invalid_imu"], result.status.drops["invalid_point"]) == (2, 4)
    assert np.isfinite(result.recording.table).all()
    assert result.position_error() < 0.02


@settings(max_examples=60)
@given(
    st.sampled_from(["ppf", "ppf_kalman", "paper"]),
    st.booleans(),
    st.lists(
        st.tuples(
            st.sampled_from(["gyro", "accel", "points", "point", "map_points", "covariances"]),
            st.integers(0, 19),
            st.one_of(st.floats(), st.floats(-1e4, 1e4), st.floats(-1e-6, 1e-6)),
        ),
        max_size=6,
    ),
)
def test_no_number_in_the_input_makes_the_state_infinite(estimator, mapped, damage):
    flight, frames = scene(1.0, "stereo")
    with np.errstate(all="ignore"):
        for column, index, value in damage:
            if column in ("gyro", "accel"):
                getattr(flight, column)[10 * index] = value
            elif column == "point":
                frames[index].points[0] = value
            else:
                getattr(frames[index], column)[:] *= value
    result = fly(flight, frames if mapped else list(without_map(frames)), estimator=estimator)
    assert len(result.recording.table) > 100 or (estimator == "paper" and (damage or not mapped))
    no_bound = -4 if estimator == "paper" else None
    assert np.isfinite(result.recording.table[:, :no_bound]).all()


@pytest.mark.parametrize(
    ("column", "factor", "cause", "cure"),
    [
        ("accel", 1 / 9.80665, "accel_units", "imu.accel_scale"),
        ("accel", 1000 / 9.80665, "accel_units", "imu.accel_scale"),
        ("gyro", 180 / np.pi, "gyro_units", "imu.gyro_scale"),
    ],
)
def test_wrong_units_are_said_and_the_named_parameter_cures_them(column, factor, cause, cure):
    flight, frames = scene(5.0)
    flight = replace(flight, **{column: getattr(flight, column) * factor})
    assert cure in fly(flight, frames).warnings[cause]
    cured = fly(flight, frames, {cure: 1 / factor})
    assert (cured.warnings, cured.status.state) == ({}, "tracking")


def test_an_accelerometer_without_gravity_is_said():
    flight, frames = scene(5.0)
    up = np.array(
        [flight.truth.pose(i).inverse().apply(np.array([0, 0, 9.81])) for i in range(1000)]
    )
    up -= [flight.truth.pose(i).inverse().position for i in range(1000)]
    warnings = fly(replace(flight, accel=flight.accel - up), frames).warnings
    assert "raw acceleration" in warnings["gravity_removed"]


def test_an_imu_upside_down_without_a_word_of_it_in_tf_is_said():
    flight, frames = scene(4.0)
    undeclared = replace(with_imu_at(flight, UPSIDE_DOWN), base_T_imu=flight.base_T_imu)
    assert "turned by 180 degrees" in fly(undeclared, frames).warnings["imu_axes"]


def in_a_line(flight, frame):
    landmarks = np.outer(np.arange(30), (0.2, 0.1, 0.05))
    pose = flight.truth.pose(int(flight.stamps_ns.searchsorted(frame.stamp_ns)))
    return replace(frame, points=pose.inverse().apply(landmarks), map_points=landmarks)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda _, frame: first_points(frame, 0), "coasting"),
        (lambda _, frame: first_points(frame, 1), "too_few_points"),
        (lambda _, frame: first_points(frame, 2), "too_few_points"),
        (in_a_line, "too_few_points"),
        (lambda _, frame: replace(frame, ids=frame.ids + 500, map_points=None), "unknown_id"),
        (lambda _, frame: replace(frame, ids=frame.ids % 2), "repeated_id"),
    ],
)
def test_frames_that_fix_no_pose_leave_ppf_coasting_with_a_covariance_that_covers_it(spoil, cause):
    flight, frames = scene(7.3)
    landmarks = dict(enumerate(frames[0].map_points))
    frames[100:] = [spoil(flight, frame) for frame in frames[100:]]
    result = fly(flight, frames, landmarks=landmarks)
    assert result.status.state == "coasting"
    assert cause in result.status.warnings
    stddevs = result.recording.columns("sd_px")
    assert np.linalg.norm(stddevs[-1]) > 1.3 * np.linalg.norm(stddevs[1000])
    assert (np.abs(result.comparison.position) < 4.0 * stddevs)[1000:].all()


@both_estimators
@pytest.mark.parametrize("count", [1, 2])
def test_one_or_two_points_count(estimator, count):
    flight, frames = scene(16.0)
    few = frames[:100] + [first_points(frame, count) for frame in frames[100:]]
    used, blind = (fly(flight, each, estimator=estimator) for each in (few, frames[:100]))
    assert used.position_error(10.0) < 0.25 * blind.position_error(10.0)
    assert (used.status.state, used.status.frames_used) == ("coasting", len(frames))


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (FeatureFrame(5, np.zeros((4, 2)), np.arange(4)), "points have shape"),
        (FeatureFrame(5, np.zeros((4, 3)), np.arange(3)), "ids have shape"),
        (FeatureFrame(5, np.zeros((4, 3))), "needs ids"),
        (FeatureFrame(5.0, np.zeros((4, 3)), np.arange(4)), "integer nanoseconds"),
        (FeatureFrame(5, np.zeros((100_001, 3)), np.arange(100_001)), "limit is 100000"),
    ],
)
def test_a_malformed_frame_is_refused_by_its_cause(frame, cause):
    estimator = Estimator()
    estimator.add_imu(ImuSample(1, (0, 0, 0), (0, 0, 9.81)))
    with pytest.raises(InputError, match=cause):
        estimator.add_frame(frame)


def test_a_refused_change_leaves_the_filter_as_it_was_and_a_good_one_acts():
    flight, frames = scene(3.0)
    events = arrivals(flight, frames)
    plain, refused, changed = Estimator(), Estimator(), Estimator()
    for each in (plain, refused, changed):
        feed(each, events[:300])
    for change in ({"ppf.position_start": 0.01}, {"gains.k_v": -1}, {"base_frame": "other"}):
        with pytest.raises(InputError, match=next(iter(change))):
            refused.configure({"gains.k_w": 50, **change})
    changed.configure({"gains.k_w": 50})
    for each in (plain, refused, changed):
        feed(each, events[300:])
    assert refused.config == Config()
    assert refused.estimate().q_xyzw == plain.estimate().q_xyzw != changed.estimate().q_xyzw


def test_the_callers_arrays_are_neither_changed_nor_kept():
    flight, frames = scene(1.0, "stereo")
    expected, estimator = fly(flight, frames).estimator.estimate(), Estimator()
    for event in arrivals(flight, frames):
        feed(estimator, [event])
        if isinstance(event, FeatureFrame):
            event.points[:] = event.map_points[:] = event.covariances[:] = np.nan
    assert estimator.estimate().position == expected.position


def test_absurdly_distant_points_are_not_placed():
    flight, frames = scene(3.0)
    frames = list(without_map(frames))
    frames[0].points[:5] *= 1e8
    result = fly(flight, frames, align=True)
    assert result.status.drops["invalid_point"] == 5
    assert result.position_error(1.0) < 0.05


def test_a_breakdown_of_the_arithmetic_restarts_the_filter_and_is_said(monkeypatch):
    flight, frames = scene(3.0)
    propagated, factors = Covariance.propagated, [np.nan] + [1.0] * 20

    def fail_once(covariance, transition, *more):
        return propagated(covariance, transition * (factors.pop() if factors else 1.0), *more)

    monkeypatch.setattr(Covariance, "propagated", fail_once)
    result = fly(flight, frames, estimator="ppf_kalman")
    assert "breakdown" in result.warnings
    assert np.isfinite(result.recording.table).all()
    assert result.position_error(2.0) < 0.03


def test_an_exception_in_a_query_is_counted_and_the_filter_starts_anew(monkeypatch):
    flight, frames = scene(3.0)
    events, estimator = arrivals(flight, frames), Estimator()
    feed(estimator, events[:300])
    with monkeypatch.context() as patch:
        patch.setattr(State, "value", lambda *_: 1 / 0)
        assert estimator.calibration().sensors == {}
    assert "ZeroDivisionError" in estimator.status().warnings["breakdown"]
    feed(estimator, events[300:])
    assert (estimator.status().state, estimator.status().restarts) == ("tracking", 1)


@pytest.mark.parametrize("fault", ["nan", "one stamp"])
def test_the_pose_is_not_trusted_while_every_imu_sample_is_dropped(fault):
    flight, frames = scene(3.0)
    estimator = fly(flight, frames).estimator
    assert estimator.status().trusted
    stamp_ns = int(flight.stamps_ns[-1])
    for step in range(1, 150):
        if fault == "nan":
            estimator.add_imu(ImuSample(stamp_ns + 5_000_000 * step, (np.nan,) * 3, (0, 0, 9.8)))
        else:
            estimator.add_imu(ImuSample(stamp_ns, (1e-3 * step, 0.0, 0.0), (0.0, 0.0, 9.8)))
    assert not estimator.status().trusted
