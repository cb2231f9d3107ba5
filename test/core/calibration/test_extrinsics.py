from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from scenes import rigs
from se23_estimator import Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.evaluation.recording import consistency
from se23_estimator.evaluation.replay import arrivals, feed
from support.flights import OPTICAL, both_estimators, fly, lively_flight, seen_from, standing

FLIGHT = lively_flight(20.0)


@cache
def true_frames():
    return [replace(f, sensor="camera") for f in seen_from(list(uniform_frames(FLIGHT)), OPTICAL)]


def sensor_of(result, name="camera"):
    return result.estimator.calibration().sensors[name]


def miss(pose, true):
    turn = np.degrees(rot.angle_between(pose.q_xyzw, true.q_xyzw))
    return turn, np.linalg.norm(np.subtract(pose.position, true.position))


@both_estimators
def test_a_wrong_rig_is_found_and_said_with_its_cure(estimator):
    result = fly(FLIGHT, rigs.with_wrong_rig(true_frames()), estimator=estimator)
    sensor = sensor_of(result)
    assert sensor.time_offset == pytest.approx(-0.03, abs=1e-3)
    assert np.less(miss(sensor.base_T_sensor, OPTICAL), (0.15, 0.012)).all()
    assert result.position_error(12.0) < 0.018
    assert (consistency(result.recording, result.comparison, 12.0)[:2] < 3.0).all()
    assert "--frame-id base_link --child-frame-id camera" in result.warnings["mount_differs"]
    assert "features.time_offset to -0.0" in result.warnings["time_offset_differs"]
    assert result.stayed_in_funnel()
    assert result.status.gain == ("ppf" if estimator == "ppf" else "kalman")


@both_estimators
def test_a_true_rig_costs_nothing_and_gives_no_warning(estimator):
    result = fly(FLIGHT, true_frames(), estimator=estimator)
    told = fly(FLIGHT, true_frames(), rigs.AS_DECLARED, estimator=estimator)
    assert result.position_error(5.0) < 1.1 * told.position_error(5.0)
    assert not result.warnings


def test_the_published_pose_makes_no_step_as_the_declared_mount_is_given_up():
    result = fly(FLIGHT, rigs.with_wrong_rig(true_frames(), degrees=6.0, late_s=0.0))
    errors = np.degrees(result.comparison.attitude)
    assert np.linalg.norm(errors[0]) > 5.0 > 0.5 > np.linalg.norm(errors[-1])
    assert np.linalg.norm(np.diff(errors[400:], axis=0), axis=1).max() < 1.0


@pytest.mark.parametrize("late_s", [-0.12, 0.12, 0.3])
def test_a_long_time_offset_is_found_also_in_a_wobble(late_s):
    flight = lively_flight(14.0, pace=3.0)
    frames = rigs.with_wrong_rig(list(uniform_frames(flight)), 0, 0.0, 0.0, late_s)
    result = fly(flight, frames, delay=max(-late_s, 0.0) - max(late_s, 0.0))
    assert sensor_of(result, "").time_offset == pytest.approx(-late_s, abs=2e-3)
    assert result.worst_after(12.0)[0] < 1.0


def test_each_sensor_is_calibrated_on_its_own():
    wrong = [replace(f, sensor="other") for f in rigs.with_wrong_rig(true_frames()[1::2])]
    result = fly(FLIGHT, true_frames()[::2] + wrong)
    assert sensor_of(result).differs == ()
    assert sensor_of(result, "other").differs == ("mount", "time offset")


def test_a_deviation_of_zero_holds_a_quantity_fixed():
    fixed = {"calibration.mount_position_stddev": 0.0, "calibration.time_offset_stddev": 0.0}
    sensor = sensor_of(fly(FLIGHT, rigs.with_wrong_rig(true_frames(), 0, 2.0, 0.0, 0.0), fixed))
    assert (sensor.time_offset, sensor.position_stddev) == (0.0, (0.0, 0.0, 0.0))
    assert np.less(miss(sensor.base_T_sensor, OPTICAL), (0.15, 1e-9)).all()


@both_estimators
def test_standing_still_shows_nothing_and_the_covariance_says_so(estimator):
    flight = standing(20.0)
    frames = rigs.with_wrong_rig(list(uniform_frames(flight)))
    result = fly(flight, frames, estimator=estimator)
    sensor = sensor_of(result, "")
    assert sensor.base_T_sensor == sensor.declared_base_T_sensor
    assert (sensor.time_offset, sensor.time_offset_stddev) == (0.0, pytest.approx(0.05))
    assert len(sensor.not_observed) == 7
    assert (consistency(result.recording, result.comparison)[:2] < 4.0).all()


def test_driving_on_a_plane_leaves_the_height_of_the_mount_alone():
    flight = lively_flight(30.0, planar=True)
    sensor = sensor_of(fly(flight, list(uniform_frames(flight))), "")
    assert "position z" in sensor.not_observed
    assert abs(sensor.base_T_sensor.position[2]) < 2e-3
    assert sensor.position_stddev[2] > 0.048


def test_a_right_rotation_does_not_vouch_for_a_height_that_no_motion_shows():
    flight = lively_flight(12.0, planar=True)
    raised = Pose(position=(0.0, 0.0, 0.04))
    result = fly(flight, [replace(f, base_T_sensor=raised) for f in uniform_frames(flight)])
    assert abs(result.comparison.position[-1, 2]) > 0.03
    assert result.recording.columns("sd_px")[-1, 2] > 0.04 / 3.0


def test_declaring_what_was_found_while_running_is_not_counted_twice():
    wrong, estimator = rigs.with_wrong_rig(true_frames()), Estimator()
    frames = wrong[:300] + [replace(f, base_T_sensor=OPTICAL) for f in wrong[300:]]
    events = arrivals(FLIGHT, frames)
    feed(estimator, events[:3300])
    estimator.configure({"features.time_offset": -0.03})
    feed(estimator, events[3300:])
    sensor = estimator.calibration().sensors["camera"]
    assert sensor.time_offset == pytest.approx(-0.03, abs=1e-3)
    assert miss(sensor.base_T_sensor, OPTICAL)[0] < 0.2
    assert not {"imu_disagrees", "time_offset_differs"} & estimator.status().warnings.keys()


def test_a_given_pose_keeps_the_calibration():
    estimator = Estimator()
    feed(estimator, arrivals(FLIGHT, rigs.with_wrong_rig(true_frames()))[:2000])
    before = estimator.calibration().sensors["camera"]
    estimator.set_pose(Pose())
    assert estimator.calibration().sensors["camera"] == before


@both_estimators
def test_a_leaning_map_is_found_and_said(estimator):
    flight, frames = rigs.in_turned_map(FLIGHT, true_frames(), rot.exp((0.06, -0.063, 0.0)))
    result = fly(flight, frames, estimator=estimator)
    assert result.estimator.calibration().map_tilt_deg == pytest.approx(5.0, abs=0.5)
    assert result.position_error(8.0) < 0.013
    assert "calibration.map_up_xy" in result.warnings["map_tilted"]


def test_a_north_east_down_map_is_taken_by_its_parameter_which_the_warning_names():
    flight, frames = rigs.in_turned_map(FLIGHT, true_frames()[:120], (0.5**0.5, 0.5**0.5, 0.0, 0.0))
    assert "map_axes" in fly(flight, frames).warnings["gravity_direction"]
    events = arrivals(flight, frames)[:1300]
    result = fly(flight, frames, events=events, map_axes="ned")
    assert (result.position_error() < 0.015, result.warnings) == (True, {})


@both_estimators
def test_noise_that_is_declared_far_too_small_is_learnt(estimator):
    small = {**rigs.imu_noise(0.1), "features.stddev": 0.01}
    result = fly(FLIGHT, true_frames(), small, estimator=estimator)
    right = fly(FLIGHT, true_frames(), estimator=estimator)
    assert result.position_error(10.0) < 1.2 * right.position_error(10.0)
    assert (consistency(result.recording, result.comparison) < 3.0).all()
    assert sensor_of(result).noise_scales["points"] == pytest.approx(5.0, rel=0.05)
    assert {"feature_noise", "imu_noise"} <= result.warnings.keys()


def test_an_imu_that_loses_samples_does_not_lose_to_single_frames():
    flight = lively_flight(10.0, pace=3.0)
    frames = [
        replace(f, points=flight.truth.pose(10 * i).inverse().apply(f.map_points) + 0.02 * noise)
        for i, (f, noise) in enumerate(
            zip(
                uniform_frames(flight),
                np.random.default_rng(0).normal(size=(200, 30, 3)),
                strict=True,
            )
        )
    ]
    kept = np.arange(2000) % 50 < 25
    lossy = replace(flight, **{k: getattr(flight, k)[kept] for k in ("stamps_ns", "gyro", "accel")})
    result = fly(lossy, frames, {"features.stddev": 0.02}, estimator="ppf_kalman")
    assert result.position_error() < 0.02 * np.sqrt(3 / 30)


def test_a_late_burst_of_noise_does_not_undo_what_was_learnt_long_before():
    gyro = FLIGHT.gyro.copy()
    gyro[3600:] += np.random.default_rng(0).normal(0.0, 0.2, (len(gyro) - 3600, 3))
    frames = rigs.with_wrong_rig(true_frames())
    rough, quiet = fly(replace(FLIGHT, gyro=gyro), frames), fly(FLIGHT, frames)
    assert rough.estimator.calibration().gyro_noise_scale > 4.0
    assert max(sensor_of(rough).rotation_stddev) < 2.0 * max(sensor_of(quiet).rotation_stddev)
