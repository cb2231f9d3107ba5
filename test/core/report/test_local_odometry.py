"""odom -> base: there from power-on, and continuous."""

from dataclasses import replace

import numpy as np
import pytest

from scenes import ground
from scenes.named import entries, local_errors
from scenes.poses import measured
from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot
from support.flights import UPSIDE_DOWN, scene, standing, with_imu_at
from support.sources import fly_with

BOTH = {"odom_frame": "odom", "publish_odom_tf": True}
ELSEWHERE = Pose(rot.exp((0.0, 0.0, 2.0)), (30.0, -8.0, 1.0))
_GO = ground.between(2.0, 17.0)
DRIVE = ground.drive(16.0, lambda t: 0.6 * _GO(t), lambda t: 0.4 * _GO(t) * np.sin(0.7 * t))
DRIVE = replace(DRIVE, truth=DRIVE.truth.seen_from(ELSEWHERE))
WHEELS = {"wheels": ground.wheels(DRIVE, scale=1.0)}


def test_it_is_there_from_power_on_and_the_first_landmark_moves_only_the_map():
    frames = ground.landmarks(DRIVE, ((0.0, 8.0),))
    result = fly_with(DRIVE, frames, WHEELS, BOTH, landmarks={10**6: (0.0, 0.0, 0.0)})
    local = result.recording.local
    assert local.stamps_ns[0] - DRIVE.stamps_ns[0] < 10**8
    assert np.less(local_errors(local, DRIVE.truth), (0.06, 0.001)).all()
    assert result.recording.stamps_ns[0] == frames[0].stamp_ns
    assert result.worst_after(0.0)[1] < 0.15
    assert np.linalg.norm(result.comparison.velocity, axis=1).max() < 0.1
    assert "relocalised" not in result.warnings


def test_a_jump_of_the_poses_a_given_pose_and_a_reset_leave_it_continuous():
    poses = measured(DRIVE)
    jump = Pose(rot.exp((0.0, 0.0, 0.5)), (3.0, 0.0, 0.0))
    poses[50:] = [replace(each, map_T_sensor=jump @ each.map_T_sensor) for each in poses[50:]]
    acts = {
        int(DRIVE.stamps_ns[1801]): lambda e: e.set_pose(Pose()),
        int(DRIVE.stamps_ns[2401]): lambda e: e.reset(),
    }
    act = lambda estimator, stamp_ns: acts.pop(stamp_ns, bool)(estimator)  # noqa: E731
    result = fly_with(DRIVE, [], {"amcl": poses, **WHEELS}, BOTH | entries(amcl="pose"), each=act)
    local = result.recording.local
    assert result.status.relocalisations >= 1
    assert np.linalg.norm(np.diff(local.positions, axis=0), axis=1).max() < 0.005
    assert np.abs(rot.turns_between(local.q_xyzw[:-1], local.q_xyzw[1:])).max() < 0.005


def test_it_is_the_bases_pose_wherever_the_imu_sits_and_it_stays_level():
    flight, frames = scene(8.0)
    flight = with_imu_at(flight, UPSIDE_DOWN)
    local = fly_with(flight, frames, {}, BOTH).recording.local.select(slice(600, None))
    assert local_errors(local, flight.truth)[0] < 0.15
    ups = [rot.matrices_of(each.q_xyzw[-1:])[0, 2] for each in (local, flight.truth)]
    assert np.degrees(rot.angle_of(*ups)) < 1.0


def test_with_the_imu_alone_it_stays_where_it_is_and_gives_no_place_on_the_map():
    result = fly_with(standing(5.0), [], {}, BOTH)
    assert not result.recording.local.positions.any()
    assert (result.estimator.estimate(), result.status.state) == (None, "waiting")
    assert np.linalg.norm(result.estimator.local_estimate().body_velocity) < 0.1


def test_it_does_not_creep_while_parked():
    flight = ground.drive(8.0)
    local = fly_with(flight, [], {"wheels": ground.wheels(flight)}, BOTH).recording.local
    assert not np.ptp(local.positions[400:], axis=0).any()
    assert rot.log(local.q_xyzw[-1])[2] == pytest.approx(rot.log(local.q_xyzw[400])[2], abs=1e-5)
