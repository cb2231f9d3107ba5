from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from scenes import ground
from scenes.lies import Fault, lying
from scenes.named import entries
from scenes.poses import as_position, measured
from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import uniform_frames
from support.flights import lively_flight
from support.liars import amcl, fixes, misled, moved, spoilt, weaving, without
from support.sources import fly_with, outside

FLIGHT, DRIVE = lively_flight(10.0), weaving(22.0)
MOCAP, GPS, ONE = measured(FLIGHT, 30.0), fixes(DRIVE), entries(mine="pose")


def flown(poses, **settings):
    return fly_with(FLIGHT, [], {"mine": poses}, ONE | settings)


def driven(poses, flight=DRIVE):
    return fly_with(flight, [], {"mine": poses, "wheels": ground.wheels(flight)}, ONE)


@cache
def worst_in_a_gap():
    return flown(without(MOCAP, 5.0, 7.0)).worst_after(4.0)[1]


def as_zeros(variance):
    covariance = variance * np.eye(6)
    return lambda each: replace(each, map_T_sensor=Pose((0.0,) * 4), covariance=covariance)


@pytest.mark.parametrize(
    "poses",
    [
        pytest.param(lying(MOCAP, Fault("freeze", 5.0, 7.0)), id="frozen"),
        pytest.param(lying(MOCAP, Fault("zeros", 5.0, 7.0)), id="at the origin"),
        pytest.param(spoilt(MOCAP, 5.0, 7.0, as_zeros(0.0)), id="seven zeros"),
        pytest.param(spoilt(MOCAP, 5.0, 7.0, as_zeros(9999.0)), id="seven zeros, 9999"),
        pytest.param(spoilt(MOCAP, 5.0, 7.0, moved(Pose(), Pose((1, 0, 0, 0)))), id="upside down"),
        pytest.param(spoilt(MOCAP, 5.0, 7.0, moved(Pose(), Pose((0, 0, 1, 0)))), id="reversed"),
    ],
)
def test_poses_that_have_lost_track_are_as_good_as_a_gap(poses):
    result = flown(poses)
    assert result.worst_after(4.0)[1] < 1.2 * worst_in_a_gap()
    assert (misled(result), result.status.trusted, result.status.diagnosis) == (0.0, True, None)
    assert "imu_disagrees" not in result.warnings


def test_gravity_rules_a_flipped_attitude_out_of_the_bound():
    result = flown(spoilt(MOCAP, 5.0, 7.0, moved(Pose(), Pose((1, 0, 0, 0)))))
    assert result.recording.columns("bound_r", 1)[800:].max() < 0.3


def test_a_frozen_source_is_named_and_a_parked_robot_may_repeat_its_pose():
    assert "'mine'" in flown(lying(MOCAP, Fault("freeze", 5.0))).status.warnings["source_frozen"]
    parked = ground.drive(4.0)
    result = fly_with(parked, [], {"mine": measured(parked, stddevs=(0.0, 0.0))}, ONE)
    assert (result.status.drops, result.status.sources["mine"].state) == ({}, "fused")


def test_a_frozen_vague_source_does_not_hold_a_robot_back():
    result = driven(lying(fixes(DRIVE, 0.3), Fault("freeze", 14.0)))
    assert result.status.drops["source_frozen"] > 35
    assert result.worst_after(14.0)[1] < 0.5


@pytest.mark.parametrize(("metres", "variances"), [(16.0, (0.36,) * 3), (2.0, (0.01, 0.01, 1.0))])
@pytest.mark.long
def test_a_glitch_of_three_positions_is_ignored(metres, variances):
    covariance = np.diag([*variances, 1e6, 1e6, 1e6])
    sound = [replace(each, covariance=covariance) for each in fixes(FLIGHT, 0.1, 25.0)]
    result = flown(spoilt(sound, 7.0, 7.11, moved(Pose(position=(metres, 0.0, 0.0)))))
    assert result.worst_after(6.0)[1] < 1.1 * flown(without(sound, 7.0, 7.11)).worst_after(6.0)[1]
    assert (result.status.relocalisations, result.status.inflations) == (0, 0)


def test_of_a_bunch_of_poses_the_last_is_taken():
    poses = measured(FLIGHT, 50.0)
    for start in range(150, 480, 25):
        for index in range(10):
            stamp_ns = poses[start + 9].stamp_ns + 1000 * index
            poses[start + index] = replace(poses[start + index], stamp_ns=stamp_ns)
    result = flown(poses)
    assert (result.worst_after(3.0)[1] < 0.03, result.status.sources["mine"].rejections) == (
        True,
        0,
    )


@pytest.mark.parametrize("metres", [0.3, 5.0])
@pytest.mark.long
def test_a_wrong_fix_is_ridden_out_with_both_sides_in_the_bound(metres):
    result = driven(spoilt(GPS, 13.0, 19.0, moved(Pose(position=(metres, 0.0, 0.0)))))
    assert result.worst_after(12.0)[1] < 1.1 * driven(without(GPS, 13.0, 19.0)).worst_after(12.0)[1]
    assert result.recording.columns("bound_p", 1)[2700:3700].min() > metres
    assert (misled(result), result.status.trusted) == (0.0, True)
    assert result.status.sources["mine"].noise_scale < 1.2


def test_a_jump_stays_out_though_coasting_has_widened_the_gate():
    poses = spoilt(MOCAP, 6.0, 8.5, moved(Pose(position=(0.3, 0.0, 0.0))))
    result = flown(poses, **{"sources.mine.relocalises": False})
    assert result.worst_after(5.0)[1] < 1.1 * flown(without(MOCAP, 6.0, 8.5)).worst_after(5.0)[1]


@pytest.mark.parametrize("metres", [40.0, 4e4, 4e6])
def test_a_jump_to_a_new_datum_moves_the_position_and_not_the_heading(metres):
    result = driven(spoilt(GPS, 0.0, 2.0, moved(Pose(position=(metres, 0.0, 0.0)))))
    degrees, off = result.worst_after(10.0)
    assert (degrees < 3.0, off < 0.06, result.status.trusted) == (True, True, True)


def test_a_localiser_is_followed_and_its_old_side_stays_in_the_bound_until_it_returns():
    jump = moved(Pose(rot.exp((0.0, 0.0, 0.5)), (3.0, 0.0, 0.0)))
    stays = driven(spoilt(amcl(DRIVE), 10.0, 99.0, jump))
    assert (stays.status.relocalisations, outside(stays), stays.status.trusted) == (1, 0.0, False)
    assert "'mine'" in stays.status.warnings["jump_unconfirmed"]
    returns = driven(spoilt(amcl(DRIVE), 10.0, 15.0, jump))
    assert (returns.status.relocalisations, returns.worst_after(11.2)[1] > 1.0) == (2, True)
    assert (returns.worst_after(14.7)[1] < 0.15, returns.status.trusted) == (True, True)


def test_a_localisers_jump_is_final_once_it_has_held_far_longer_than_the_old_side():
    result = driven(spoilt(amcl(DRIVE), 0.0, 3.0, moved(Pose(position=(3.0, 0.0, 0.0)))))
    assert (result.recording.trusted[2400], result.status.trusted) == (False, True)


def test_a_localisers_jump_is_final_once_a_second_source_confirms_it():
    poses = spoilt(amcl(DRIVE), 0.0, 8.0, moved(Pose(position=(3.0, 0.0, 0.0))))
    streams = {"mine": poses, "other": without(GPS, 0.0, 16.0), "wheels": ground.wheels(DRIVE)}
    result = fly_with(DRIVE, [], streams, entries(mine="pose", other="pose"))
    assert (result.recording.trusted[2900], result.status.trusted) == (False, True)
    assert result.worst_after(17.0)[1] < 0.15


def test_a_localisers_jump_that_is_not_rigid_is_ridden_out():
    result = driven(lying(amcl(DRIVE), Fault("scale", 10.0, 13.5, factor=2.0)))
    assert (result.worst_after(9.0)[1] < 0.2, result.status.relocalisations) == (True, 0)


def test_a_frozen_twist_is_a_gap_and_does_not_get_the_landmarks_gated():
    wheels = lying(ground.wheels(DRIVE), Fault("freeze", 12.0, 17.0))
    result = fly_with(DRIVE, ground.landmarks(DRIVE), {"wheels": wheels}, {})
    assert result.status.drops["source_frozen"] > 60
    assert (result.worst_after(10.0)[1] < 0.03, "frame_far" in result.warnings) == (True, False)


def test_a_base_that_echoes_its_commands_may_repeat_them_until_they_fail_the_gate():
    flight = ground.drive(10.0, ground.between(1.0, 7.0, 1.5))
    speeds = flight.truth.velocities[::4, 0].round(6).tolist()
    wheels = [
        replace(e, linear=(x, 0, 0)) for e, x in zip(ground.wheels(flight), speeds, strict=True)
    ]
    assert fly_with(flight, [], {"wheels": wheels}, {}).status.drops == {}
    stuck = spoilt(wheels, 3.0, 99.0, lambda each: replace(each, linear=(1.7, 0, 0)))
    status = fly_with(flight, [], {"wheels": stuck}, {}).status
    assert (status.drops["source_frozen"] > 100, status.inflations) == (True, 0)


def test_a_second_source_refutes_a_jump_and_the_pose_stays_trusted():
    poses = spoilt(MOCAP, 5.0, 99.0, moved(Pose(position=(2.0, 0.0, 0.0))))
    result = fly_with(FLIGHT, list(uniform_frames(FLIGHT)), {"mine": poses}, ONE)
    assert (result.position_error() < 0.02, result.recording.trusted[600:].all()) == (True, True)
    assert result.status.warnings.keys() == {"pose_rejected"}


def test_the_wheels_and_the_imu_outvote_poses_that_run_off():
    poses = lying(measured(DRIVE), Fault("drift", 12.0, 15.0, (3.0, 0.0, 0.0)))
    result = driven(poses)
    assert (result.worst_after(10.0)[1] < 0.25, misled(result) < 0.01) == (True, True)


def test_a_slow_drift_beside_a_vaguer_source_is_in_the_bound():
    flight = lively_flight(14.0)
    poses = lying(measured(flight, 30.0), Fault("drift", 6.0, np.inf, (0.15, 0.0, 0.0)))
    streams = {"mine": poses, "gps": fixes(flight, 0.06, 10.0)}
    result = fly_with(flight, [], streams, entries(mine="pose", gps="pose"))
    assert np.linalg.norm(result.comparison.position[-1]) > 0.2
    assert result.status.position_bound > np.linalg.norm(result.comparison.position[-1])


def test_noise_far_beyond_the_declared_is_white_and_is_learnt():
    result = flown(measured(FLIGHT, 30.0, (0.2, 0.004)))
    assert (result.position_error(6.0) < 0.2, result.status.sources["mine"].state) == (
        True,
        "fused",
    )
    assert result.status.sources["mine"].noise_scale > 15.0


def test_rejected_samples_count_for_the_noise_where_they_are_white():
    result = flown(MOCAP[:6] + measured(FLIGHT, 30.0, (0.3, 0.004), seed=1)[6:])
    assert (result.position_error() < 0.3, result.status.relocalisations) == (True, 0)


def test_a_bias_that_lasts_is_not_learnt_as_noise():
    poses = [moved(Pose(position=(0.08, 0.0, 0.0)))(as_position(each, 0.02)) for each in MOCAP]
    result = fly_with(FLIGHT, list(uniform_frames(FLIGHT)), {"mine": poses[30:]}, ONE)
    assert result.status.sources["mine"].noise_scale < 1.5


def test_fixes_start_the_filter_at_the_speed_of_a_highway():
    flight = ground.drive(12.0, lambda t: np.full_like(t, 30.0), lambda t: 0.05 * np.sin(0.5 * t))
    result = fly_with(flight, [], {"mine": fixes(flight, rate=10.0)}, ONE)
    assert (result.worst_after(2.0)[1] < 0.2, "feature_noise" in result.warnings) == (True, False)


def test_a_camera_that_falls_behind_wins_but_the_wheels_side_stays_in_the_bound():
    flight = ground.circling(20.0)
    late = spoilt(
        ground.among_tags(flight), 12.0, 20.0, lambda e: replace(e, stamp_ns=e.stamp_ns + 6 * 10**8)
    )
    result = fly_with(flight, late, {"wheels": ground.wheels(flight)}, {})
    assert result.worst_after(13.0)[1] > 0.15
    assert misled(result) < 0.03
    assert "jump_unconfirmed" in result.warnings
