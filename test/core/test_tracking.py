from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from scenes import faults, ground
from se23_estimator import Config, Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.evaluation.replay import arrivals, feed
from support.flights import both_estimators, fly, scene, without_samples


@both_estimators
@pytest.mark.parametrize("features", ["uniform", "stereo"])
@pytest.mark.long
def test_errors_are_small_and_the_covariance_is_honest(estimator, features):
    noise = {
        "imu.gyro_noise_density": 1.5e-3,
        "imu.gyro_turn_noise": 0,
        "imu.accel_noise_density": 0.03,
    }
    flight, frames = scene(50.0, features)
    result = fly(flight, frames, noise, estimator=estimator)
    assert result.position_error(10.0) < 0.015
    assert result.status.state == "tracking"
    assert np.allclose(result.status.gyro_bias, flight.true_biases[0, :3], atol=3e-3)
    for name, column in (("attitude", "sd_rx"), ("position", "sd_px"), ("velocity", "sd_vx")):
        ratios = getattr(result.comparison, name) / result.recording.columns(column)
        assert 0.5 < np.mean(ratios[2000:] ** 2) < 2.0


@both_estimators
@pytest.mark.parametrize("seed", range(8))
def test_converges_inside_the_funnel_from_half_a_turn_and_100_m_off(estimator, seed):
    flight, frames = scene(7.0, seed=seed)
    random = np.random.default_rng(seed)
    axis, direction = (each / np.linalg.norm(each) for each in random.normal(size=(2, 3)))
    fitted = fly(faults.cut(flight, 0.0, 0.01), frames[:1]).recording.trajectory.q_xyzw[0]
    start = {
        "initial.orientation_xyzw": rot.multiply(rot.exp(np.pi * axis), fitted),
        "initial.position": flight.truth.positions[0] + 100.0 * direction,
    }
    result = fly(flight, frames, start, init="configured", estimator=estimator)
    assert result.is_on_track_after(5.0)
    assert result.stayed_in_funnel()
    assert len(result.recording.errors) == len(frames)


@both_estimators
@pytest.mark.parametrize("features", ["uniform", "stereo"])
@pytest.mark.long
def test_40_percent_of_wrong_matches_cost_little(estimator, features):
    flight, frames = scene(20.0, features)
    clean = fly(flight, frames, estimator=estimator)
    spoiled = fly(flight, faults.with_wrong_matches(frames, 0.4), estimator=estimator)
    assert spoiled.position_error() < 1.5 * clean.position_error()
    assert spoiled.status.drops["wrong_match"] > 0.35 * sum(len(each.ids) for each in frames)


@both_estimators
def test_weights_and_covariances_discount_poor_points(estimator):
    flight, frames = scene(10.0)
    stddevs = np.where(np.arange(30) < 20, 0.25, 0.05)
    for frame in frames:
        frame.points[:20] += np.random.default_rng(frame.stamp_ns).normal(0.0, 0.245, (20, 3))
    weighted = [replace(frame, weights=stddevs**-2) for frame in frames]
    covered = [replace(f, covariances=stddevs[:, None, None] ** 2 * np.eye(3)) for f in frames]
    by_weight, by_covariance = (
        fly(flight, each, estimator=estimator) for each in (weighted, covered)
    )
    assert by_weight.position_error() == pytest.approx(by_covariance.position_error(), rel=0.02)
    assert by_weight.position_error() < 0.025
    assert by_weight.status.inliers >= 29


@both_estimators
def test_relocalises_after_a_blackout(estimator):
    flight, frames = scene(18.0)
    result = fly(flight, faults.with_blackout(flight, frames, 5.0, 15.0), estimator=estimator)
    assert result.worst_after(14.0)[1] > 0.5
    assert result.is_on_track_after(16.0)
    assert "coasting" in result.warnings


@both_estimators
def test_relocalises_after_a_kidnapping_and_keeps_the_biases(estimator):
    flight, frames = faults.kidnapped(*scene(13.0), 10.0, 140.0, 5.0)
    result = fly(flight, frames, estimator=estimator)
    assert result.is_on_track_after(11.0)
    assert result.status.relocalisations == 1
    assert np.allclose(result.status.gyro_bias, flight.true_biases[0, :3], atol=5e-3)


@both_estimators
@pytest.mark.parametrize(
    "jump", [Pose(position=(0.3, 0, 0)), Pose(rot.exp((0, 0, 2.4)), (5.0, 0, 0))]
)
def test_one_rigid_frame_of_nonsense_moves_nothing(estimator, jump):
    flight, frames = scene()
    frames[100] = replace(frames[100], points=jump.apply(frames[100].points))
    result = fly(flight, frames, estimator=estimator)
    assert result.worst_after(4.0)[1] < 0.04
    assert (result.status.relocalisations, result.status.drops["frame_far"]) == (0, 1)


@both_estimators
@pytest.mark.parametrize("fault", ["spike", "clipping", "runaway gyro", "gap"])
def test_is_back_within_a_second_of_an_imu_fault_and_says_so(estimator, fault):
    flight, frames = scene(9.0)
    if fault == "spike":
        flight.accel[1195:1200] += 160.0
    elif fault == "clipping":
        flight = faults.with_clipped_gyro(flight, 5.0, 6.0, 0.02)
    elif fault == "runaway gyro":
        flight.gyro[1000:1200] += (2.0, -3.0, 1.0)
    else:
        flight = without_samples(flight, 1000, 1200)
    result = fly(flight, frames, estimator=estimator)
    assert result.is_on_track_after(7.0)
    assert result.stayed_in_funnel()
    assert {"imu_disagrees", "relocalised", "imu_gap"} & result.warnings.keys()


@pytest.mark.parametrize("stddev", [0.05, 0.0005])
def test_kalman_stays_in_its_funnel_with_noise_figures_100_times_too_small(stddev):
    flight, frames = scene(20.0)
    names = ("gyro_noise_density", "gyro_turn_noise", "accel_noise_density", "accel_bias_walk")
    small = {f"imu.{name}": getattr(Config().imu, name) / 100.0 for name in names}
    result = fly(flight, frames, {**small, "features.stddev": stddev}, estimator="ppf_kalman")
    assert result.stayed_in_funnel()
    assert len(result.recording.errors) == len(frames)
    assert result.is_on_track_after(1.0)


@both_estimators
def test_a_bound_tighter_than_the_frames_gives_way_and_says_so(estimator):
    result = fly(*scene(), {"ppf.position_final": 0.002}, estimator=estimator)
    assert "bound_widened" in result.status.warnings
    assert result.position_error() < 0.02


@both_estimators
def test_a_map_in_utm_coordinates_is_as_accurate_as_one_at_the_origin(estimator):
    flight, frames = scene(features="stereo")
    utm = Pose(position=(500_000.0, 5_400_000.0, 400.0))
    far = [replace(frame, map_points=utm.apply(frame.map_points)) for frame in frames]
    moved = fly(replace(flight, truth=flight.truth.seen_from(utm)), far, estimator=estimator)
    near = fly(flight, frames, estimator=estimator)
    assert moved.position_error() == pytest.approx(near.position_error(), rel=1e-3)


@both_estimators
def test_set_pose_is_taken_at_once_and_the_frames_then_mend_it(estimator):
    flight, frames = scene(12.0)
    events, ours = arrivals(flight, frames), Estimator(Config(estimator=estimator))
    feed(ours, events[:1000])
    ours.set_pose(Pose(position=(20.0, 0.0, 0.0)))
    assert ours.estimate().position == pytest.approx((20.0, 0.0, 0.0))
    feed(ours, events[1000:])
    assert np.allclose(ours.estimate().position, flight.truth.positions[-1], atol=0.05)


@pytest.mark.long
def test_an_hour_leaves_the_rotation_orthonormal_and_the_covariance_definite():
    """At a tenth of the usual rates, to be quick; the benchmark flies ten at the full ones."""
    ours = Estimator()
    for half in range(2):
        flight = simulated_flight(1800.0, rate=10.0, seed=half, start_s=1800.0 * half)
        feed(ours, arrivals(flight, uniform_frames(flight, 1.0, half)))
        estimate = ours.estimate()
        matrix = rot.to_matrix(estimate.q_xyzw)
        assert np.abs(matrix @ matrix.T - np.eye(3)).max() < 1e-12
        assert np.linalg.eigvalsh(estimate.covariance)[0] > 0.0
        true_attitude = Rotation.from_quat(flight.truth.q_xyzw[-1])
        assert (Rotation.from_matrix(matrix) * true_attitude.inv()).magnitude() < 0.05


def test_the_observer_does_not_trail_the_first_corrections_of_the_calibration():
    errors = [fly(*scene(2.5, seed=seed)).comparison.rms(0.5)["attitude_deg"] for seed in range(3)]
    assert np.mean(errors) < 0.3


def test_a_start_at_speed_is_left_to_the_filter_until_the_velocity_is_known():
    flight = ground.drive(2.0, lambda t: np.full_like(t, 1.5))
    comparison = fly(flight, ground.landmarks(flight)).comparison
    assert comparison.rms(0.3)["velocity_m_s"] < 0.1


def test_frames_that_are_each_wrong_in_another_way_do_not_add_up_to_a_relocalisation():
    flight, frames = scene(5.0)
    for index, shift in enumerate([(2.0, 0.0, 0.0), (0.0, 2.0, 0.0), (-2.0, 0.0, 0.0)] * 2, 60):
        frames = [
            *frames[:index],
            replace(frames[index], points=frames[index].points + shift),
            *frames[index + 1 :],
        ]
    result = fly(flight, frames)
    assert (result.status.relocalisations, result.is_on_track_after(2.0)) == (0, True)


def test_calibration_is_less_certain_after_a_restart_than_before():
    before = fly(*scene(6.0)).estimator
    after, events = Estimator(), arrivals(*scene(0.02))
    after.resume(before.remembered())
    feed(after, events)
    old, new = (each.remembered().blocks for each in (before, after))
    assert min(new[k].covariance.trace() / old[k].covariance.trace() for k in old) > 1.001
