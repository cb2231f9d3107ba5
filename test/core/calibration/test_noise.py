"""Errors that are not white, or were not declared at all."""

from dataclasses import replace

import numpy as np
import pytest

from scenes import ground, rigs
from se23_estimator import Estimator
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.evaluation.recording import consistency
from se23_estimator.evaluation.replay import arrivals, feed
from support.flights import both_estimators, first_points, fly, lively_flight

FLIGHT = lively_flight(16.0)


@both_estimators
def test_an_undeclared_error_of_the_map_is_learnt_and_nothing_else_is_blamed(estimator):
    frames = rigs.with_rough_map(list(uniform_frames(FLIGHT)), 0.05)
    result = fly(FLIGHT, frames, estimator=estimator)
    assert result.estimator.calibration().map_stddev == pytest.approx(0.05, rel=0.25)
    assert (consistency(result.recording, result.comparison, 4.0)[:2] < 3.0).all()
    assert result.warnings.keys() == {"map_error"}


def test_errors_that_last_from_frame_to_frame_do_not_average_out():
    random, frames, errors = np.random.default_rng(0), [], np.zeros((4, 3))
    for index, frame in enumerate(first_points(each, 4) for each in uniform_frames(FLIGHT)):
        errors = 0.8 * errors + 0.6 * random.normal(0.0, 0.02, (4, 3))
        points = FLIGHT.truth.pose(10 * index).inverse().apply(frame.map_points) + errors
        frames.append(replace(frame, points=points))
    settings = {"features.stddev": 0.02, "landmarks.map_stddev": 0.002}
    result = fly(FLIGHT, frames, settings, estimator="ppf_kalman")
    assert consistency(result.recording, result.comparison, 5.0)[1] < 1.2


def test_jitter_in_the_frames_stamps_is_learnt_and_gates_no_frame():
    flight = lively_flight(14.0, pace=3.0)
    frames = ground.among_tags(flight)
    delays = np.random.default_rng(0).normal(0.0, 4e6, len(frames)).astype(int).tolist()
    late = [replace(f, stamp_ns=f.stamp_ns + ns) for f, ns in zip(frames, delays, strict=True)]
    result = fly(flight, late, estimator="ppf_kalman")
    assert result.estimator.calibration().sensors[""].stamp_jitter == pytest.approx(0.004, rel=0.3)
    assert result.estimator.calibration().gyro_noise_scale < 2.0
    assert result.position_error(6.0) < 0.015


def test_a_gyro_whose_scale_is_off_and_held_is_trusted_less():
    result = fly(
        replace(FLIGHT, gyro=1.05 * FLIGHT.gyro),
        list(uniform_frames(FLIGHT)),
        {"calibration.gyro_scale_stddev": 0.0, "calibration.gyro_skew_stddev": 0.0},
        estimator="ppf_kalman",
    )
    assert result.estimator.calibration().gyro_noise_scale > 3.0
    assert consistency(result.recording, result.comparison, 8.0)[0] < 4.0


def test_the_angular_rates_covariance_holds_the_noise_that_was_learnt():
    noise = np.random.default_rng(0).normal(0.0, 0.06, FLIGHT.gyro.shape)
    events = arrivals(replace(FLIGHT, gyro=FLIGHT.gyro + noise), uniform_frames(FLIGHT))
    estimator, variances = Estimator(), []
    for start in range(0, 2200, 110):
        feed(estimator, events[start : start + 110])
        variances.append(estimator.estimate().twist_covariance.diagonal()[3:])
    assert np.sqrt(np.mean(variances[4:])) == pytest.approx(0.06, rel=0.3)
