from dataclasses import replace

import numpy as np
import pytest

from scenes import ground
from scenes.named import entries
from scenes.poses import as_planar, as_position, measured
from se23_estimator import Config, Estimator, FeatureFrame, InputError, Pose, PoseSample
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.evaluation.recording import consistency, integrity
from se23_estimator.evaluation.replay import arrivals, feed
from se23_estimator.sensors.pose.measured import covariance_of, measured_of
from support.flights import OPTICAL, both_estimators, fly, lively_flight, standing
from support.sources import fly_with

FLIGHT = lively_flight(10.0)


def turned(flight, yaw):
    return replace(flight, truth=flight.truth.seen_from(Pose(rot.exp((0.0, 0.0, yaw)))))


def drive(flight, poses, has_wheels=True, **settings):
    events = arrivals(flight, poses, 0.05, ground.wheels(flight) if has_wheels else ())
    return fly(flight, None, events=events, **settings)


def moved(poses, start, end, by):
    return [
        replace(each, map_T_sensor=by @ each.map_T_sensor) if start <= index < end else each
        for index, each in enumerate(poses)
    ]


def outside(result):
    return integrity(result.recording, result.comparison)[0]


@both_estimators
def test_a_pose_is_a_fit_that_the_law_the_funnel_and_the_bound_apply_to(estimator):
    result = fly(FLIGHT, measured(FLIGHT, mount=OPTICAL), delay=0.03, estimator=estimator)
    assert (result.position_error() < 0.006, result.warnings, outside(result)) == (True, {}, 0.0)
    assert (result.stayed_in_funnel(), result.status.trusted) == (True, True)
    assert (result.status.frames_by_law > 85) == (estimator == "ppf")


def test_a_poses_time_offset_and_extrinsics_are_found_and_the_cure_names_their_parameter():
    askew = Pose(rot.exp((0.04, 0.0, -0.03)), (0.03, 0.0, 0.0))
    poses = measured(FLIGHT, 20.0, mount=askew)
    result = fly(FLIGHT, [PoseSample(e.stamp_ns + 30_000_000, e.map_T_sensor) for e in poses])
    sensor = result.estimator.calibration().sensors["pose"]
    assert sensor.time_offset == pytest.approx(-0.03, abs=0.002)
    assert rot.angle_between(sensor.base_T_sensor.q_xyzw, askew.q_xyzw) < 0.01
    assert "poses.time_offset" in result.warnings["time_offset_differs"]
    assert "poses.child_frame" in result.warnings["mount_differs"]


def test_a_glitch_of_the_poses_is_gated_and_a_jump_that_lasts_is_followed():
    poses, jump = measured(FLIGHT), Pose(rot.exp((0.0, 0.0, 0.6)), (2.0, 0.0, 0.0))
    glitch = fly(FLIGHT, moved(poses, 50, 56, jump))
    assert (glitch.status.relocalisations, glitch.worst_after(3.0)[1] < 0.05) == (0, True)
    result = fly(replace(FLIGHT, truth=FLIGHT.truth.seen_from(jump)), moved(poses, 50, 999, jump))
    assert (result.status.relocalisations, result.is_on_track_after(7.0)) == (1, True)
    errors, bounds = result.comparison.position, result.recording.columns("bound_p", 1)[:, 0]
    assert (np.linalg.norm(errors, axis=1) < bounds)[1040:].all()


def test_poses_in_another_map_do_not_overrule_the_landmarks_and_are_named():
    poses = moved(measured(FLIGHT), 0, 999, Pose(position=(1.0, 0.0, 0.0)))[10:]
    result = fly(FLIGHT, [*uniform_frames(FLIGHT), *poses])
    assert (result.position_error() < 0.02, result.status.trusted) == (True, False)
    assert result.status.diagnosis.cause == "sources_disagree"


def test_poses_carry_the_estimate_through_a_blackout_of_the_landmarks():
    result = fly(FLIGHT, [*list(uniform_frames(FLIGHT))[:60], *measured(FLIGHT)])
    assert (result.position_error() < 0.006, result.warnings) == (True, {})


def test_poses_of_a_frame_that_is_turned_against_its_tf_are_diagnosed():
    poses = [replace(each, base_T_sensor=Pose()) for each in measured(FLIGHT, mount=OPTICAL)]
    assert fly(FLIGHT, poses).status.diagnosis.cause == "imu_axes"


@pytest.mark.parametrize(("yaw", "blank"), [(2.0, 0.0), (3.1, 1e6)])
def test_positions_alone_find_any_heading_with_the_imu(yaw, blank):
    flight = turned(FLIGHT, yaw)
    result = fly(flight, [as_position(e, 0.02, blank) for e in measured(flight, 10.0, (0.02, 0.0))])
    assert result.comparison.rms(8.0)["attitude_deg"] < 5.0
    assert (consistency(result.recording, result.comparison, 0.0)[:2] < 4.0).all()
    assert "heading_unknown" not in result.status.warnings


def test_noisy_fixes_of_an_antenna_find_the_heading_with_wheels():
    flight = turned(ground.roaming(25.0), 3.0)
    fixes = measured(flight, 2.0, (0.5, 0.0), Pose(position=(0.3, 0.0, 0.5)))
    result = drive(flight, [as_position(each, 0.5) for each in fixes])
    errors = result.comparison.rms(18.0)
    assert (errors["attitude_deg"] < 8.0, errors["position_m"] < 0.5) == (True, True)
    assert outside(result) == 0.0


def test_at_rest_positions_leave_the_heading_unknown_until_landmarks_give_it():
    flight = turned(standing(4.0), 2.5)
    fixes = [as_position(each, 0.02) for each in measured(flight, 5.0, (0.02, 0.0))]
    result = fly(flight, fixes)
    assert ("heading_unknown" in result.status.warnings, outside(result)) == (True, 0.0)
    result = fly(flight, [*fixes, *list(uniform_frames(flight))[20:]])
    assert result.is_on_track_after(1.5)


def test_the_position_goes_along_with_fixes_that_wander_and_the_heading_does_not():
    flight = ground.drive(40.0, ground.between(0.5, 41.0))
    fixes = [as_position(each, 0.8) for each in measured(flight, 2.5, (0.05, 0.0))]
    for index, each in enumerate(fixes):
        wander = Pose(position=(0.0, 0.0, 0.3 * max(index - 40, 0)))
        fixes[index] = replace(each, map_T_sensor=wander @ each.map_T_sensor)
    result = drive(flight, fixes)
    assert abs(result.estimator.estimate().position[2] - fixes[-1].map_T_sensor.position[2]) < 1.5
    assert result.status.sources["positions of pose"].rejections == 0


@pytest.mark.parametrize(("blank", "has_wheels"), [(0.0, True), (1e6, False)])
def test_a_planar_pose_gives_x_y_and_yaw_and_keeps_the_height(blank, has_wheels):
    flight = turned(ground.roaming(15.0), 2.0)
    poses = [as_planar(each, (0.05, 0.02), blank) for each in measured(flight, 2.0, (0.05, 0.02))]
    result = drive(flight, poses, has_wheels)
    assert result.position_error(5.0) < (0.05 if has_wheels else 0.12)
    assert np.abs(result.comparison.position[:, 2]).max() < 0.05
    assert (result.status.state, result.status.position_bound < 1.0) == ("tracking", True)


@pytest.mark.parametrize(
    "change",
    [
        {"map_T_sensor": Pose(position=(np.nan, 0.0, 0.0))},
        {"map_T_sensor": Pose((0.0, 0.0, 3.0, 3.0))},
        {"base_T_sensor": Pose(position=(np.nan, 0.0, 0.0))},
        {"covariance": 1e9 * np.eye(6)},
    ],
)
def test_a_pose_of_no_use_is_dropped_and_said(change):
    poses = measured(FLIGHT)[:20]
    poses[10] = replace(poses[10], **change)
    assert fly(lively_flight(2.0), poses).status.drops == {"invalid_pose": 1}


@pytest.mark.parametrize("covariance", [np.ones((6, 6)) * 1e-4, -np.eye(36)[0], 1e-30 * np.eye(6)])
def test_a_singular_unknown_or_tiny_covariance_does_no_harm(covariance):
    poses = [replace(each, covariance=covariance) for each in measured(FLIGHT)[:40]]
    result = fly(lively_flight(4.0), poses)
    assert (result.status.restarts, result.position_error(2.0) < 0.02) == (0, True)


def test_a_covariance_of_another_size_is_an_error():
    with pytest.raises(InputError, match="6 x 6"):
        Estimator().add_pose(PoseSample(0, Pose(), np.eye(3)))


def test_the_bound_covers_an_error_that_all_poses_share():
    flight = ground.roaming(12.0)
    poses = [as_planar(each, (0.3, 0.02)) for each in measured(flight, 20.0)]
    result = drive(flight, moved(poses, 0, 999, Pose(position=(0.6, 0.0, 0.0))))
    assert (result.position_error() > 0.5, outside(result)) == (True, 0.0)


def parked_at(x, seconds=6.0):
    flight = ground.drive(seconds)
    return replace(flight, truth=flight.truth.seen_from(Pose(rot.exp((0, 0, 1.0)), (x, 0.0, 0.0))))


def as_amcl(flight, age_s=0.0, variances=(-2e-13, 3e-14, 0.0, 0.0, 0.0, -1e-13)):
    stamp_ns = int(flight.stamps_ns[0]) - round(1e9 * age_s)
    return PoseSample(stamp_ns, flight.truth.pose(0), np.diag(variances))


@pytest.mark.parametrize("arrival", [0, 400])
def test_a_latched_pose_places_a_parked_robot_whose_silence_is_then_normal(arrival):
    flight = parked_at(4.0)
    events = arrivals(flight, [], wheels=ground.wheels(flight))
    events.insert(arrival, as_amcl(flight, 600.0))
    status = (result := fly(flight, None, events=events)).status
    assert np.allclose(result.estimator.estimate().position, (4.0, 0.0, 0.0), atol=0.02)
    assert (status.state, status.trusted, status.position_bound > 0.25) == ("tracking", True, True)
    assert not status.warnings


def test_an_old_pose_does_not_place_a_robot_that_drives():
    flight = ground.drive(4.0, lambda t: np.full_like(t, 0.5))
    events = arrivals(flight, [], wheels=ground.wheels(flight))
    events.insert(400, as_amcl(parked_at(4.0), 600.0))
    assert fly(flight, None, events=events).status.frames == 0


def test_poses_on_another_clock_are_not_taken_for_a_latch():
    flight = parked_at(4.0, 3.0)
    events = [
        replace(each, stamp_ns=each.stamp_ns - 10**11) if isinstance(each, PoseSample) else each
        for each in arrivals(flight, measured(flight))
    ]
    result = fly(flight, None, events=events)
    assert (result.estimator.estimate(), "frame_too_late" in result.warnings) == (None, True)


def test_silence_is_a_fault_once_the_robot_drives():
    flight = ground.drive(10.0, ground.between(5.0, 11.0))
    streams = {"amcl": measured(flight)[:1], "wheels": ground.wheels(flight)}
    said = []
    listen = lambda estimator, _: said.append("source_silent" in estimator.health.messages)  # noqa: E731
    result = fly_with(flight, [], streams, entries(amcl="pose"), each=listen)
    assert 0.75 < said.index(True) / len(said) < 0.9
    assert {"source_silent", "coasting"} <= result.status.warnings.keys()


def test_dead_reckoning_is_no_place_on_the_map_while_a_source_of_poses_is_awaited():
    flight = parked_at(4.0, 3.0)
    streams = {"wheels": ground.wheels(flight)}
    assert fly_with(flight, [], streams, {}).status.trusted
    result = fly_with(flight, [], streams, entries(amcl="pose"))
    assert (result.status.trusted, result.status.position_bound > 100.0) == (False, True)
    assert result.recording.columns("sd_px").min() > 100.0
    assert "'amcl'" in result.status.warnings["not_on_map"]


@pytest.mark.parametrize("variances", [(-2e-13,) * 6, (1.0, 1.0, 0.0, 0.0, 0.0, 1.0)])
def test_the_first_pose_of_amcl_or_slam_toolbox_gives_the_place_and_the_heading(variances):
    flight = parked_at(4.0, 0.2)
    result = fly(flight, [as_amcl(flight, -0.05, variances)])
    assert (result.status.drops, list(result.status.sources)) == ({}, ["poses of pose", "floor"])
    assert np.less(result.worst_after(0.0), (2.0, 0.02)).all()


@pytest.mark.parametrize("has_map", [False, True])
def test_planar_poses_hold_the_height_while_no_landmark_is_in_view(has_map):
    flight = ground.roaming(12.0)
    poses = [as_planar(each, (0.05, 0.02)) for each in measured(flight, 2.0, (0.05, 0.02))]
    empty = FeatureFrame(int(flight.stamps_ns[5]), np.empty((0, 3)))
    result = fly(flight, [*poses, empty], landmarks={1: (0, 0, 0)} if has_map else None)
    assert np.abs(result.comparison.position[:, 2]).max() < 0.05


def test_a_held_height_gives_way_to_landmarks_and_is_then_held_where_they_left_it():
    flight = ground.roaming(12.0)
    flight = replace(flight, truth=flight.truth.seen_from(Pose(position=(0.0, 0.0, -1.2))))
    poses = [as_planar(each, (0.05, 0.02)) for each in measured(flight, 2.0, (0.05, 0.02))]
    result = fly(flight, [*poses, *ground.landmarks(flight, ((0.0, 3.0), (6.0, 12.0)))])
    assert np.abs(result.comparison.position[700:, 2]).max() < 0.08


@pytest.mark.parametrize("earlier", ["pose", "frame"])
def test_wheels_start_the_filter_after_a_reset_whatever_came_before(earlier):
    flight = ground.roaming(4.0)
    first = measured(flight)[0] if earlier == "pose" else FeatureFrame(5, np.empty((0, 3)))
    events, estimator = arrivals(flight, [], wheels=ground.wheels(flight)), Estimator()
    feed(estimator, [*events[:4], first, *events[4:300]])
    estimator.reset()
    feed(estimator, events[300:])
    assert estimator.estimate() is not None
    assert ("not_on_map" in estimator.status().warnings) == (earlier == "pose")


def test_a_planar_pose_is_the_same_through_a_transform_that_tilts_a_little():
    covariance = covariance_of(np.diag([0.05**2] * 2 + [1e6] * 3 + [0.02**2]))
    given, tilted = Pose(rot.exp((0, 0, 1.0)), (3.0, 2.0, 0.0)), Pose(rot.exp((0.002, 0.0, 0.0)))
    level, leaning = (
        measured_of(given, covariance, each, Config().poses) for each in (None, tilted)
    )
    assert (leaning.axes.tolist(), leaning.is_planar) == ([2, 3, 4], True)
    assert np.allclose(leaning.covariance, level.covariance, atol=1e-7)


def test_without_wheels_a_parked_robot_coasts_and_does_not_blame_the_publisher():
    flight = parked_at(4.0)
    assert fly(flight, measured(flight)[:5]).status.warnings.keys() == {"coasting"}


def test_poses_show_the_scale_that_the_wheels_own_updates_leave_frozen():
    flight = ground.roaming(10.0)
    events = arrivals(flight, measured(flight), wheels=ground.wheels(flight, scale=0.96))
    scale = fly(flight, None, events=events).estimator.calibration().wheel_scale
    assert scale == pytest.approx(0.96, abs=0.01)
