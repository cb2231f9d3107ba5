"""IMUs as cheap robots have them: slow, vibrating, in bursts, or frozen."""

from dataclasses import replace

import numpy as np
import pytest

from scenes import ground
from se23_estimator.core.calibration.white_noise import white_noise
from se23_estimator.evaluation.recording import consistency
from se23_estimator.evaluation.replay import arrivals
from support.flights import both_estimators, fly, lively_flight


def only(flight, kept):
    return replace(flight, **{k: getattr(flight, k)[kept] for k in ("stamps_ns", "gyro", "accel")})


def short_drive(step):
    """Park, drive 2 m in a curve, and park. Under way, the accelerometer shakes by 1 m/s²."""
    go = ground.between(6.0, 18.0)
    true = ground.drive(22.0, lambda t: 0.18 * go(t), lambda t: 0.2 * go(t) * np.sin(0.5 * t))
    shaking = np.random.default_rng(1).normal(size=true.accel.shape)
    shaking *= go(np.arange(len(shaking)) / 200.0)[:, None]
    flight = replace(true, accel=true.accel + shaking + (0.0, 0.0, 0.4))
    return only(flight, slice(None, None, step)), ground.wheels(true, scale=1.0)[::2]


def on_wheels(flight, wheels, **settings):
    return fly(flight, [], settings, events=arrivals(flight, [], wheels=wheels))


def test_white_noise_is_measured_beside_motion_and_vibration():
    seconds, random = np.arange(256)[:, None] / 200.0, np.random.default_rng(0)
    smooth = np.sin(3.0 * seconds + np.arange(6)) + 0.5 * np.sin(
        2.0 * np.pi * 100.0 * seconds + 1.0
    )
    noises = random.normal(size=(40, 256, 6)) * np.repeat([0.002, 0.03], 3) * np.sqrt(200.0)
    found = np.mean([white_noise(smooth + noise, 0.005) for noise in noises], axis=0)
    assert np.sqrt(found) == pytest.approx([0.002, 0.03], rel=0.1)


@both_estimators
@pytest.mark.parametrize("rate", [10, 20])
def test_a_slow_imu_that_vibrates_does_not_pass_for_wheel_slip(estimator, rate):
    result = on_wheels(*short_drive(200 // rate), estimator=estimator)
    assert result.position_error(0.0) < 0.08
    assert result.status.drops.get("wheel_slip", 0) < 15
    assert "imu_noise" not in result.warnings


@pytest.mark.parametrize("density", [0.022, 0.2])
def test_a_parked_robot_with_a_biased_accelerometer_neither_creeps_nor_climbs(density):
    true = ground.drive(15.0)
    flight = only(replace(true, accel=true.accel + np.array([0.1, 0.0, 0.44])), slice(0, None, 10))
    result = on_wheels(flight, ground.wheels(true), **{"imu.accel_noise_density": density})
    assert result.worst_after(0.0)[1] < 0.02


@both_estimators
def test_with_the_imu_frozen_the_estimate_rides_on_the_wheels_and_says_so(estimator):
    flight, wheels = short_drive(10)
    flight.gyro[180:], flight.accel[180:] = flight.gyro[180], flight.accel[180]
    result = on_wheels(flight, wheels, estimator=estimator)
    assert result.worst_after(0.0)[1] < 0.15
    assert "imu_frozen" in result.status.warnings


def test_gaps_between_bursts_of_samples_add_to_the_covariance():
    flight = lively_flight(14.0, pace=3.0)
    lengths = np.random.default_rng(0).integers((10, 6), (40, 61), (200, 2)).ravel()
    kept = (np.arange(len(lengths)) % 2 == 0).repeat(lengths)[: len(flight.stamps_ns)]
    result = fly(only(flight, kept), ground.among_tags(flight), estimator="ppf_kalman")
    assert result.position_error(4.0) < 0.03
    assert (consistency(result.recording, result.comparison, 4.0) < 3.0).all()
    assert not {"relocalised", "imu_disagrees", "misplaced_tags"} & result.warnings.keys()


def test_with_the_imu_frozen_a_spike_in_the_wheels_turn_rate_turns_nothing():
    flight, wheels = short_drive(10)
    flight.gyro[180:], flight.accel[180:] = flight.gyro[180], flight.accel[180]
    wheels[300] = replace(wheels[300], angular=(0.0, 0.0, 2.0 * np.pi / 0.04))
    degrees, metres = on_wheels(flight, wheels).worst_after(0.0)
    assert (degrees < 5.0, metres < 0.15) == (True, True)


def test_vibration_that_sets_in_is_allowed_for_from_its_start():
    true, errors = ground.circling(7.0), []
    for shaking in np.random.default_rng(1).normal(0.0, 5.0, (6, *true.accel.shape)):
        shaking[:1000] = 0.0
        flight = replace(true, accel=true.accel + shaking)
        errors.append(on_wheels(flight, ground.wheels(true, scale=1.0)).worst_after(0.0)[1])
    assert np.median(errors) < 0.035
