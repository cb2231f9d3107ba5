import numpy as np
import pytest

from scenes import ground, rigs
from se23_estimator.datasets.flight import with_paper_noise
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.datasets.simulated import ANGLES, PATH, simulated_flight
from support.flights import fly


def mount_miss(result, frames):
    found = result.estimator.calibration().sensors[""].base_T_sensor
    return np.linalg.norm(np.subtract(found.position, frames[0].base_T_sensor.position))


@pytest.mark.parametrize(("estimator", "late_s"), [("ppf", 0.0), ("ppf_kalman", 0.03)])
def test_a_quiet_gyro_on_a_gentle_drive_drags_neither_mount_nor_offset(estimator, late_s):
    flight = ground.circling(30.0, stop=(20.0, 26.0))
    frames = ground.among_tags(flight)
    result = fly(flight, rigs.with_wrong_rig(frames, 0, 0.0, 0.0, late_s), estimator=estimator)
    assert mount_miss(result, frames) < 0.03
    sensor = result.estimator.calibration().sensors[""]
    assert abs(sensor.time_offset + late_s) < 3.0 * sensor.time_offset_stddev < 0.01
    assert result.position_error(10.0) < 0.015
    assert "mount_differs" not in result.warnings


def test_what_a_noisy_gyro_would_drag_further_than_the_motion_holds_it_is_not_learnt():
    slow = [[1.0], [1.0], [0.3], [1.0]]
    flight = simulated_flight(25.0, imperfection=0.7, path=PATH * slow, angles=ANGLES * slow)
    frames = ground.among_tags(flight)
    result = fly(flight, frames, estimator="ppf_kalman")
    sensor = result.estimator.calibration().sensors[""]
    assert mount_miss(result, frames) < min(sensor.position_stddev)
    assert "mount" not in sensor.differs
    assert result.position_error(10.0) < 0.015


def test_a_noisy_gyro_does_not_drag_the_time_offset():
    slow = [[1.0], [1.0], [0.5], [1.0]]
    flight = simulated_flight(30.0, imperfection=0.35, path=PATH * slow, angles=ANGLES * slow)
    frames, settings = list(uniform_frames(flight)), {"imu.gyro_noise_density": 0.008}
    sensor = fly(with_paper_noise(flight, 0), frames, settings).estimator.calibration().sensors[""]
    assert abs(sensor.time_offset) < 2.0 * sensor.time_offset_stddev < 0.015


@pytest.fixture(scope="module")
def circled():
    flight = ground.circling(30.0, seed=1)
    return fly(flight, ground.among_tags(flight, 1), estimator="ppf_kalman")


def test_corrections_of_the_velocity_do_not_pass_for_motion_that_shows_the_time_offset(circled):
    sensor = circled.estimator.calibration().sensors[""]
    assert abs(sensor.time_offset) < 1.5 * sensor.time_offset_stddev < 0.003


def test_true_extrinsics_that_the_motion_hardly_shows_cost_little(circled):
    assert circled.position_error(5.0) < 0.008
