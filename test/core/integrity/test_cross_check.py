import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from scenes import ground, liars
from scenes.lies import Fault, lying
from scenes.named import entries, mounted
from scenes.odometry import drifting
from scenes.poses import as_position, measured
from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import uniform_frames
from support.flights import OPTICAL, lively_flight
from support.liars import amcl, diagnosed, fixes, misled, moved, spoilt, weaving
from support.sources import outside

FLIGHT, DRIVE = lively_flight(14.0), weaving(18.0)
BOTH, ONE = entries(amcl="pose", base="wheels"), entries(mine="pose")
MOCAP, WHEELS = measured(FLIGHT, 30.0), ground.wheels(DRIVE)
NED, FRD = Pose((0.5**0.5, 0.5**0.5, 0.0, 0.0)), Pose((1.0, 0.0, 0.0, 0.0))
Y_UP = Pose(rot.exp((-0.5 * np.pi, 0.0, 0.0)))


def transforms_in(result):
    """Return the poses that a diagnosis says to publish."""
    found = re.findall(r"publisher (.*?) --frame-id", result.status.diagnosis.message)
    rows = [[float(word) for word in each.split()[1::2]] for each in found]
    return [Pose(rot.normalised(row[3:]), tuple(row[:3])) for row in rows]


def setting_in(result):
    name, value = re.search(r"set (\S+) to ([\d.]+)", result.status.diagnosis.message).groups()
    return {name: float(value)}


def in_world_axes(flight, wheels):
    turns = Rotation.from_quat(flight.truth.q_xyzw[::4])
    speeds = turns.apply([each.linear for each in wheels]).tolist()
    return [replace(each, linear=tuple(v)) for each, v in zip(wheels, speeds, strict=True)]


@cache
def clean_error():
    result, said = diagnosed(DRIVE, {"amcl": amcl(DRIVE), "base": WHEELS}, BOTH)
    assert (said, result.warnings) == ({}, {})
    return result.position_error(5.0)


@pytest.mark.parametrize(
    ("wheels", "words"),
    [
        (lying(WHEELS, Fault("zeros", 0.0)), "never fill in"),
        (lying(WHEELS, Fault("scale", 0.0, factor=2.0)), "set sources.base.scale to 2"),
        (lying(WHEELS, Fault("sign", 0.0)), "sign"),
        (lying(WHEELS, Fault("frame", 0.0, yaw=0.5 * np.pi)), "turned by"),
        (in_world_axes(DRIVE, WHEELS), "the world's axes"),
    ],
    ids=["empty", "doubled", "backward", "sideways", "world"],
)
def test_a_bad_twist_is_named_and_the_poses_carry_on(wheels, words):
    result, said = diagnosed(DRIVE, {"amcl": amcl(DRIVE), "base": wheels}, BOTH)
    assert (list(said), words in result.status.diagnosis.message) == ([("twist", "base")], True)
    assert said["twist", "base"] < 11.0
    assert result.position_error(said["twist", "base"]) < 0.1
    assert result.status.warnings.keys() == {"twist"}
    assert not any(each.differs for each in result.estimator.calibration().by_name.values())


def test_the_printed_scale_cures_the_wheels():
    streams = {"amcl": amcl(DRIVE), "base": lying(WHEELS, Fault("scale", 0.0, factor=0.4))}
    cured, said = diagnosed(DRIVE, streams, BOTH | setting_in(diagnosed(DRIVE, streams, BOTH)[0]))
    assert (said, cured.position_error(5.0) < 1.5 * clean_error()) == ({}, True)


def test_a_speed_with_no_sign_is_named():
    flight = weaving(14.0, -0.15)
    wheels = [replace(e, linear=(abs(e.linear[0]), 0.0, 0.0)) for e in ground.wheels(flight)]
    result, said = diagnosed(flight, {"amcl": amcl(flight), "base": wheels}, BOTH)
    assert list(said) == [("twist", "base")]
    assert "give the speed its sign" in result.status.diagnosis.message


def test_wheels_that_break_away_at_a_steady_speed_get_the_blame():
    flight = ground.drive(18.0, lambda t: np.full_like(t, 0.5))
    wheels = lying(ground.wheels(flight), Fault("scale", 8.0, factor=2.0))
    said = diagnosed(flight, {"amcl": measured(flight), "base": wheels}, BOTH)[1]
    assert list(said) == [("twist", "base")]


def test_poses_that_jump_away_and_back_get_no_diagnosis():
    poses = lying(MOCAP, Fault("frame", 8.0, 12.0, yaw=1.0))
    assert diagnosed(FLIGHT, {"mine": poses}, ONE, list(uniform_frames(FLIGHT)))[1] == {}


def test_a_jump_does_not_hide_a_wrong_scale():
    poses = lying(
        lying(MOCAP, Fault("scale", 0.0, factor=0.3)), Fault("step", 2.0, offset=(9, 0, 0))
    )
    assert diagnosed(FLIGHT, {"mine": poses}, ONE)[1]["pose_scale", "mine"] < 11.0


def test_a_turn_that_all_poses_may_share_is_not_saved_as_their_mount():
    poses = list(map(moved(Pose(), Pose(rot.exp((0.025, 0.0, 0.0)))), MOCAP))
    result = diagnosed(FLIGHT, {"mine": poses}, ONE)[0]
    assert (result.warnings, result.estimator.calibration().parameters) == ({}, {})


def test_wheels_that_are_sound_again_are_fused_again():
    flight = weaving(30.0)
    wheels = lying(ground.wheels(flight), Fault("scale", 0.0, 12.0, factor=2.0))
    result, said = diagnosed(flight, {"amcl": amcl(flight), "base": wheels}, BOTH)
    assert (list(said), result.status.diagnosis) == ([("twist", "base")], None)
    assert result.status.sources["base"].state == "fused"


def test_the_accelerometer_blames_the_poses_where_their_scale_is_wrong_and_not_the_wheels():
    poses = lying(amcl(DRIVE), Fault("scale", 0.0, factor=0.5))
    result, said = diagnosed(DRIVE, {"amcl": poses, "base": WHEELS}, BOTH)
    assert result.status.diagnosis.sources == ("amcl",)
    assert (("pose_scale", "amcl") in said, ("twist", "base") in said) == (True, False)


def test_at_a_steady_speed_both_sides_are_named_and_a_third_source_decides():
    flight = ground.drive(12.0, lambda t: np.full_like(t, 0.5))
    streams = {"amcl": amcl(flight), "base": ground.wheels(flight, scale=2.0)}
    result, said = diagnosed(flight, streams, BOTH)
    assert list(said) == [("sources_disagree", "base", "amcl")]
    assert " set " not in result.status.diagnosis.message
    streams["lidar"] = drifting(flight, 10.0)
    assert list(diagnosed(flight, streams, BOTH | entries(lidar="odometry"))[1]) == [
        ("twist", "base")
    ]


@pytest.mark.parametrize("kind", ["pose", "odometry"])
def test_poses_at_another_scale_are_named_with_their_factor(kind):
    poses = lying(MOCAP, Fault("scale", 0.0, factor=0.3))
    result, said = diagnosed(FLIGHT, {"mine": poses}, entries(mine=kind))
    assert (list(said), said["pose_scale", "mine"] < 10.0) == ([("pose_scale", "mine")], True)
    assert setting_in(result) == {"sources.mine.scale": pytest.approx(1 / 0.3, rel=0.03)}
    assert diagnosed(FLIGHT, {"mine": poses}, entries(mine=kind) | setting_in(result))[1] == {}


@pytest.mark.parametrize(
    ("world", "body"),
    [(Y_UP, Pose()), (Y_UP, Y_UP.inverse()), (NED, Pose()), (NED, FRD)],
    ids=["y up", "y up in the body too", "NED", "NED and FRD"],
)
def test_poses_in_other_axes_are_named_with_the_transforms_that_cure_them(world, body):
    result, said = diagnosed(FLIGHT, {"mine": list(map(moved(world, body), MOCAP))}, ONE)
    assert (list(said), said["pose_axes", "mine"] < 10.0) == ([("pose_axes", "mine")], True)
    map_T_world, mount = (*transforms_in(result), Pose())[:2]
    assert rot.angle_between((map_T_world @ world).q_xyzw, rot.NO_ROTATION) < 1e-3
    assert rot.angle_between(mount.q_xyzw, body.q_xyzw) < 1e-3


@pytest.mark.parametrize("lever", [(0.5, 0.0, 0.0), (0.0, 0.5, 0.0)])
def test_an_antenna_that_is_far_from_its_tf_is_named_with_its_place(lever):
    streams, settings = {"gps": fixes(DRIVE, lever=lever), "wheels": WHEELS}, entries(gps="pose")
    result, said = diagnosed(DRIVE, streams, settings)
    assert (list(said), said["extrinsics", "gps"] < 12.0) == ([("extrinsics", "gps")], True)
    (mount,) = transforms_in(result)
    assert np.allclose(mount.position, lever, atol=0.05)
    assert diagnosed(DRIVE, streams, settings | mounted("gps", mount))[1] == {}


def test_once_the_heading_is_known_the_imu_shows_an_antenna_that_is_far_from_its_tf():
    flight = lively_flight(18.0)
    first = list(uniform_frames(flight))[:1]
    said = diagnosed(flight, {"mine": fixes(flight, lever=(0.0, 0.6, 0.0))}, ONE, first)[1]
    assert list(said) == [("extrinsics", "mine")]


def test_wheels_whose_frame_is_ahead_of_the_axle_do_not_get_the_antenna_blamed():
    ahead = Pose(position=(-0.6, 0.0, 0.0))
    wheels = [replace(each, base_T_wheels=ahead) for each in WHEELS]
    assert diagnosed(DRIVE, {"mine": fixes(DRIVE), "wheels": wheels}, ONE)[1] == {}


@pytest.mark.parametrize("has_fixes", [False, True])
def test_a_camera_that_is_knocked_is_named_and_its_new_mount_is_found(has_fixes):
    frames = lying(list(uniform_frames(FLIGHT)), Fault("frame", 7.0, yaw=0.9))
    streams = {"mine": fixes(FLIGHT)} if has_fixes else {}
    result, said = diagnosed(FLIGHT, streams, ONE if has_fixes else {}, frames)
    assert list(said) == [("extrinsics", "features")]
    assert (result.worst_after(11.0)[0] < 0.7, misled(result) < 0.01) == (True, True)


@pytest.mark.parametrize("start_s", [0.0, 1.0])
@pytest.mark.parametrize("has_heading", [True, False])
def test_sources_in_two_maps_are_both_named_with_the_transform_that_ties_them(start_s, has_heading):
    apart = Pose(rot.exp((0.0, 0.0, 0.7)), (40.0, 1.0, 0.0))
    poses = MOCAP if has_heading else fixes(FLIGHT)
    poses = spoilt(list(map(moved(apart), poses)), 0.0, start_s, lambda _: None)
    if not has_heading:
        poses = [
            e and replace(e, map_T_sensor=Pose(position=e.map_T_sensor.position)) for e in poses
        ]
    frames = list(uniform_frames(FLIGHT))[0 if start_s else 10 : 200]
    result, said = diagnosed(FLIGHT, {"mine": list(filter(None, poses))}, ONE, frames)
    assert list(said) == [("sources_disagree", "mine", "features")]
    left = transforms_in(result)[0] @ apart
    assert (
        rot.angle_between(left.q_xyzw, rot.NO_ROTATION) < 0.02,
        np.linalg.norm(left.position) < 0.05,
    ) == (True, True)
    assert (result.worst_after(5.0)[1] < 1.0, result.status.position_bound > 30.0) == (True, True)
    assert result.status.warnings.keys() == {"sources_disagree"}


def test_two_localisers_a_metre_apart_have_both_sides_in_the_bound():
    other = list(map(moved(Pose(position=(1.0, 0.0, 0.0))), measured(DRIVE, seed=1)))
    streams = {"a": other, "b": measured(DRIVE)[1:], "wheels": WHEELS}
    result, said = diagnosed(DRIVE, streams, entries(a="pose", b="pose"))
    assert (list(said), outside(result) < 0.01) == ([("sources_disagree", "b", "a")], True)
    assert result.status.sources["b"].noise_scale < 1.1


@pytest.mark.parametrize(("speed", "stddev"), [(0.0, 0.05), (0.3, 1.0)])
def test_fixes_that_wander_do_not_convict_wheels_that_rest_or_crawl(speed, stddev):
    flight = ground.drive(14.0, lambda t: np.full_like(t, speed))
    poses = [as_position(each, stddev) for each in measured(flight, 5.0, (0.005, 0.0))]
    poses = lying(poses, Fault("drift", 0.0, offset=(1.0, 0.0, 0.0)))
    assert diagnosed(flight, {"mine": poses, "wheels": ground.wheels(flight)}, ONE)[1] == {}


def test_odometry_in_a_frame_that_is_not_level_is_no_mistake():
    streams = {"vio": drifting(DRIVE, mount=OPTICAL), "base": WHEELS, "amcl": amcl(DRIVE)}
    result, said = diagnosed(DRIVE, streams, BOTH | entries(vio="odometry"))
    assert (said, result.warnings) == ({}, {})
    streams["vio"] = lying(streams["vio"], Fault("scale", 0.0, factor=2.0))
    assert list(diagnosed(DRIVE, streams, BOTH | entries(vio="odometry"))[1]) == [
        ("pose_scale", "vio")
    ]


def test_a_base_that_skids_does_not_convict_the_gyro():
    wheels = [replace(each, angular=rot.scaled(each.angular, 3.5)) for each in WHEELS]
    assert diagnosed(DRIVE, {"wheels": wheels}, {})[1] == {}


@pytest.mark.parametrize("seed", [2, 14, 20, 31])
def test_a_robot_with_a_fault_drawn_at_random_is_not_trusted_while_wrong(seed):
    robot = liars.liar(seed)
    outcome = liars.outcome_of(robot, robot.told())
    assert (outcome.misleading, outcome.false_calibration) == (0.0, False)
    assert all(robot.faulty in sources for _, sources in outcome.diagnoses)
    assert outcome.worst_m < 2.0 * liars.outcome_of(robot, robot.without_the_lies()).worst_m
