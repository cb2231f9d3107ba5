from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from se23_estimator import Config, InputError, load_config
from se23_estimator.datasets.made_features import stereo_frames
from se23_estimator.datasets.simulated import ANGLES, simulated_flight
from se23_estimator.files.calibration_files import calibration_as_yaml
from support.flights import fly, standing

TUMBLING = ANGLES * [[1.0] * 3, [1.0, 3.0, 3.0], [2.0] * 3, [1.0] * 3]
PERFECT = simulated_flight(16.0, imperfection=0.1, angles=TUMBLING)
GYRO = np.array([[1.018, 0.006, 0.0], [0.006, 0.99, 0.0], [0.0, 0.0, 1.04]])
ACCEL = np.diag([0.985, 1.0, 1.015])
CHEAP = replace(PERFECT, gyro=PERFECT.gyro @ GYRO.T, accel=PERFECT.accel @ ACCEL.T)
HELD = {f"calibration.{a}_{b}_stddev": 0.0 for a in ("gyro", "accel") for b in ("scale", "skew")}


def flown(settings=None, config=None):
    frames = [each for each in stereo_frames(CHEAP) if each.stamp_ns < CHEAP.stamps_ns[-400]]
    return fly(CHEAP, frames, settings, config=config)


estimated = cache(flown)


def after_the_blackout(result):
    return np.linalg.norm(result.comparison.position[-1])


def test_the_imus_scale_and_skew_are_found_and_bridge_a_blackout():
    scales = estimated().estimator.calibration().scales
    for name, true in (("gyro_matrix", GYRO), ("accel_matrix", ACCEL)):
        found = scales[name]
        assert (np.abs(found.value - true.ravel()) < 3.0 * np.array(found.stddev)).all()
        assert (found.observed, found.differs) == (True, True)
    assert "gyro_matrix_differs" in estimated().warnings
    assert after_the_blackout(estimated()) < 0.3 * after_the_blackout(flown(HELD))


def test_the_published_biases_do_not_hold_the_error_of_scale():
    result, true = estimated(), PERFECT.true_biases[0]
    assert np.allclose(result.recording.columns("bgx")[-1000:], true[:3], atol=1.5e-3)
    assert np.allclose(result.estimator.estimate().gyro_bias, true[:3], atol=1.5e-3)
    assert np.allclose(result.status.gyro_bias, true[:3], atol=1.5e-3)


def test_saved_matrices_correct_the_readings(tmp_path):
    first = estimated().estimator
    (tmp_path / "c.yaml").write_text(calibration_as_yaml(first.calibration(), first.config))
    result = flown(HELD, load_config(tmp_path / "c.yaml"))
    assert after_the_blackout(result) < 0.4 * after_the_blackout(flown(HELD))


def test_an_imu_that_only_vibrates_keeps_its_scale():
    flight = standing(10.0)
    noise = np.random.default_rng(0).normal(0.0, [[[0.02]], [[0.6]]], (2, len(flight.gyro), 3))
    flight = replace(flight, gyro=flight.gyro + noise[0], accel=flight.accel + noise[1])
    for found in fly(flight, list(stereo_frames(flight))).estimator.calibration().scales.values():
        assert found.value == pytest.approx(found.declared, abs=2e-4)
        assert not found.observed


def test_a_singular_matrix_is_refused():
    with pytest.raises(InputError, match="gyro_matrix is singular"):
        Config().updated({"calibration.gyro_matrix": [0.0] * 9})
