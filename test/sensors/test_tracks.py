from dataclasses import replace

import numpy as np
import pytest

from scenes import faults
from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import without_map
from se23_estimator.evaluation.replay import arrivals
from support.flights import both_estimators, fly, scene


def ids_only(frames):
    return [replace(frame, map_points=None) for frame in frames]


@both_estimators
def test_with_no_map_it_starts_at_the_origin_in_motion_and_finds_the_level(estimator):
    flight, frames = scene(15.0, "stereo")
    result = fly(flight, list(without_map(frames)), align=True, estimator=estimator)
    assert np.allclose(result.recording.table[0, :3], 0.0, atol=1e-6)
    assert result.position_error(0.0) < 0.08
    ups = [
        Pose(tuple(each.q_xyzw[-1])).inverse().apply(np.array([0.0, 0.0, 1.0]))
        for each in (result.recording.trajectory, flight.truth)
    ]
    assert np.degrees(np.linalg.norm(ups[0] - ups[1])) < 1.0
    assert result.stayed_in_funnel()


def test_odometry_says_that_it_drifts_and_its_covariance_grows():
    flight, frames = scene(20.0, "stereo")
    result = fly(flight, list(without_map(frames)))
    assert (result.status.mode, result.status.state) == ("odometry", "tracking")
    assert "drift" in result.status.warnings["odometry"]
    heading = result.recording.columns("sd_rx")[:, 2]
    assert heading[-1] > 1.2 * heading[1000] > 0.0


@pytest.mark.parametrize("speed_error", [0.0, 5.0])
def test_a_heading_that_was_never_known_stays_unknown_through_iteration_and_calibration(
    speed_error,
):
    flight, frames = scene(2.0, "stereo")
    tilted = flight.truth.pose(0) @ Pose(rot.exp((0.2, 0.0, 0.0)))
    start = {
        "init": "configured",
        "initial.orientation_xyzw": tilted.q_xyzw,
        "initial.velocity": flight.truth.velocities[0] + (speed_error, 0.0, 0.0),
        "initial.velocity_stddev": 20.0,
        "initial.attitude_stddev": 0.3,
    }
    heading = fly(flight, list(without_map(frames)), **start).recording.columns("sd_rx")[:, 2]
    assert heading[-1] == pytest.approx(0.3, rel=0.02)


@pytest.mark.long
def test_odometry_rides_out_wrong_matches_a_shock_and_a_nonsense_frame():
    flight, frames = scene(12.0, "stereo")
    frames = faults.with_wrong_matches(list(without_map(frames)), 0.1)
    flight.accel[1200:1203] += 100.0
    frames[170] = replace(frames[170], points=frames[170].points + 1.0)
    assert fly(flight, frames, align=True).position_error(0.0) < 0.15


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("share", [0.2, 0.3])
@pytest.mark.long
def test_wrong_matches_do_not_pass_for_motion_while_the_velocity_is_unknown(share, seed):
    flight, frames = scene(6.0, "stereo", seed=seed)
    frames = faults.with_wrong_matches(list(without_map(frames[::4])), share, seed)
    result = fly(flight, frames, align=True)
    assert result.status.state == "tracking"
    assert result.position_error(2.0) < 0.1
    assert "feature_noise" not in result.warnings


def test_late_frames_place_the_same_landmarks():
    flight, frames = scene(3.0, "stereo")
    frames = list(without_map(frames))[:40]
    events = arrivals(flight, frames[::2] + frames[1::2])
    delays = {id(frame): 120_000_000 for frame in frames[1::2]}
    events.sort(key=lambda event: event.stamp_ns + delays.get(id(event), 0))
    late, punctual = fly(flight, frames, events=events), fly(flight, frames)
    assert np.allclose(late.recording.table[-1], punctual.recording.table[-1], atol=1e-9)


def test_the_oldest_landmarks_are_forgotten_beyond_the_limit():
    flight, frames = scene(10.0, "stereo")
    frames = list(without_map(frames))
    kept = fly(flight, frames, {"landmarks.max_placed": 50}).estimator.landmarks()
    assert len(kept) == 50 < frames[-1].ids.max()
    assert set(frames[-1].ids.tolist()) <= kept.keys()


@both_estimators
def test_placed_landmarks_carry_on_where_mapped_ones_go_out_of_view(estimator):
    flight, frames = scene(14.0)
    everything = frames[0].map_points
    frames = ids_only(frames)
    frames[100:] = [replace(f, points=f.points[10:], ids=f.ids[10:]) for f in frames[100:]]
    result = fly(flight, frames, landmarks=dict(enumerate(everything[:10])), estimator=estimator)
    assert result.position_error() < 0.025
    assert result.status.mode == "odometry"
    assert "check map_file" in result.warnings["placing"]
    found = result.estimator.landmarks()
    assert np.allclose([found[key] for key in range(30)], everything, atol=0.04)


def test_a_map_whose_ids_are_all_mistyped_never_becomes_odometry():
    flight, frames = scene(2.0)
    mistyped = dict(enumerate(frames[0].map_points, 100))
    result = fly(flight, ids_only(frames), landmarks=mistyped)
    assert result.status.state == "waiting"
    assert "check map_file" in result.warnings["unknown_id"]


@pytest.mark.parametrize(("place", "state"), [("always", "tracking"), ("never", "coasting")])
def test_tracks_from_a_second_sensor_are_placed_only_on_request(place, state):
    flight, mapped = scene(6.0)
    tracks = [replace(f, ids=f.ids + 1000) for f in without_map(scene(6.0, "stereo")[1])]
    result = fly(flight, mapped[:60] + tracks, {"landmarks.place": place})
    assert result.status.state == state


def test_odometry_moves_onto_the_map_when_mapped_landmarks_appear():
    flight, mapped = scene(8.0)
    tracks = [replace(f, ids=f.ids + 1000) for f in without_map(scene(8.0, "stereo")[1])]
    result = fly(flight, tracks + mapped[60:])
    assert result.worst_after(4.5)[1] < 0.05
    assert (result.status.mode, result.status.relocalisations) == ("localisation", 1)


def test_triangulation_noise_does_not_shrink_the_path():
    flight, frames = scene(20.0, "stereo")
    comparison = fly(flight, list(without_map(frames)), align=True).comparison
    sizes = [each.positions.std(axis=0).sum() for each in (comparison.estimate, comparison.truth)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.004)
