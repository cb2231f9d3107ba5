import numpy as np
import pytest

from scenes import ground, rigs
from se23_estimator.core.calibration.jitter import GyroFloor, steady_rate
from se23_estimator.core.config import ImuSettings
from se23_estimator.core.state.state import ImuNoiseScale
from se23_estimator.datasets.simulated import ANGLES, PATH, simulated_flight
from support.flights import fly

SECONDS = np.arange(48)[:, None] / 200.0


def mount_miss(result, frames):
    found = result.estimator.calibration().sensors[""].base_T_sensor
    return np.linalg.norm(np.subtract(found.position, frames[0].base_T_sensor.position))


@pytest.mark.parametrize("shaken", [range(0), range(40), range(40, 100)])
def test_the_floor_is_the_noise_at_rest_whether_vibration_comes_before_or_after(shaken):
    random, floor = np.random.default_rng(0), GyroFloor()
    for window in range(100):
        rates = 0.3 * SECONDS**2 + random.normal(0.0, 2e-4 * np.sqrt(200.0), (48, 3))
        floor = floor.after(rates + (window in shaken) * 0.1 * np.sin(50.0 * SECONDS + window))
    assert np.sqrt(floor.variance) == pytest.approx(2e-4, rel=0.15)


def test_a_steady_rate_loses_its_noise_and_a_changing_one_is_not_delayed():
    noises = np.random.default_rng(0).normal(0.0, 0.01, (200, 21, 3))
    newest = noises[:, -2:].mean(axis=1)
    steady = [steady_rate(each[:-1], rate) for each, rate in zip(noises, newest, strict=True)]
    assert np.std(steady) < 0.5 * np.std(newest)
    ramp = np.tile(5.0 * SECONDS[:20], 3)
    assert steady_rate(ramp, ramp[-1]) == pytest.approx(ramp[-1], rel=0.01)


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
    assert mount_miss(result, frames) < 0.04
    assert result.position_error(10.0) < 0.03


@pytest.mark.parametrize(
    ("floor", "learnt", "counted"),
    [(0.1, 1.0, 0.1), (1.5, 1.0, 1.0), (6.0, 4.0, 6.0), (70.0, 4.0, 1.0)],
)
def test_the_floor_counts_as_noise_only_as_far_as_the_frames_bear_it_out(floor, learnt, counted):
    imu = ImuSettings(gyro_noise_density=1.0)
    assert GyroFloor(floor, 10).borne_out(imu, ImuNoiseScale(learnt), 0.0) == counted
