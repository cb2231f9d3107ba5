from dataclasses import replace

import numpy as np
import pytest

from scenes import ground
from scenes.named import entries
from scenes.odometry import drifting
from scenes.poses import as_planar
from se23_estimator import Pose
from se23_estimator.core.ekf.blocks import NAVIGATION
from se23_estimator.core.ekf.clones import DriftingClone, pose_of, with_clone
from se23_estimator.core.ekf.recentring import recentring
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.evaluation.recording import consistency
from support.flights import OPTICAL, lively_flight
from support.sources import fly_with, outside
from support.states import random_state

FLIGHT = lively_flight(14.0)
FRAMES = list(uniform_frames(FLIGHT))
VIO = entries(vio="odometry")


def in_the_dark(poses, frames=80, **settings):
    return fly_with(FLIGHT, FRAMES[:frames], {"vio": poses}, VIO | settings, 0.03)


def test_it_carries_a_blackout_through_its_reset():
    result = in_the_dark(drifting(FLIGHT, mount=OPTICAL, resets_s=[9.0]))
    assert (result.worst_after(4.0)[1] < 0.12, outside(result)) == (True, 0.0)
    assert (consistency(result.recording, result.comparison, 4.0)[:2] < 3.0).all()
    assert (result.status.drops["odometry_jumped"], result.status.mode) == (1, "odometry")
    assert result.warnings.keys() == {"coasting"}


def test_alone_it_starts_the_filter_and_never_grows_sure_of_the_heading():
    result = fly_with(FLIGHT, [], {"vio": drifting(FLIGHT)}, VIO, align=True)
    assert result.position_error() < 0.06
    yaw = result.recording.columns("sd_rx")[:, 2]
    assert yaw[-1] > 1.2 * yaw[len(yaw) // 3]


def test_jitter_does_not_add_up_as_drift_and_is_learnt():
    result = in_the_dark(drifting(FLIGHT, jitter=0.02, drift=0.0), 120)
    assert result.worst_after(6.0)[1] < 0.15
    assert result.status.sources["vio"].noise_scale > 3.0


def test_its_scale_and_its_clock_are_found_among_landmarks():
    poses = drifting(FLIGHT, scale=1.025, drift=0.003)
    late = [replace(each, stamp_ns=each.stamp_ns + 40_000_000) for each in poses]
    found = in_the_dark(late, 280).estimator.calibration().sources["vio"]
    assert found.unknowns["scale"].value[0] == pytest.approx(1.025, abs=0.008)
    assert found.time_offset == pytest.approx(-0.04, abs=0.004)


def shifted(poses, first, by):
    return poses[:first] + [replace(e, map_T_sensor=by @ e.map_T_sensor) for e in poses[first:]]


@pytest.mark.parametrize("loss", ["gap", "null", "9999"])
def test_a_small_jump_is_no_motion_after_a_gap_or_after_it_was_lost(loss):
    poses = drifting(FLIGHT, drift=0.0)
    jumped = shifted(poses, 160, Pose(position=(0.04, 0.0, 0.0)))
    change = {"null": {"map_T_sensor": Pose((0.0,) * 4)}, "9999": {"covariance": 9999 * np.eye(6)}}

    def end(stream):
        lost = [replace(each, **change[loss]) for each in stream[150:160]] if loss != "gap" else []
        kept = stream[: 150 if lost else 130] + lost + stream[160:200]
        return in_the_dark(kept).recording.trajectory.positions[1990]

    assert np.allclose(end(poses), end(jumped), atol=1e-6)


def test_a_restart_near_its_origin_is_no_motion():
    flight = ground.drive(6.0, lambda t: np.full_like(t, 0.004))
    poses = drifting(flight, resets_s=[3.0], jitter=0.0, drift=0.0)
    result = fly_with(flight, [], {"vio": poses}, VIO)
    assert result.estimator.estimate().position[0] == pytest.approx(0.004 * 6.0, abs=0.003)


def test_planar_odometry_does_not_hold_the_tilt_on_a_rolling_deck():
    flight = lively_flight(8.0, planar=True)
    lean = rot.exp_each(np.outer(0.1 * np.sin(np.arange(1600) / 150.0), (1.0, 0.0, 0.0)))
    q_xyzw = np.transpose(rot.multiply(flight.truth.q_xyzw.T, lean.T))
    turn = rot.matrices_of(lean).swapaxes(1, 2)
    gyro, accel = (np.einsum("nij,nj->ni", turn, each) for each in (flight.gyro, flight.accel))
    gyro[:, 0] += 0.1 * np.cos(np.arange(1600) / 150.0) / 0.75
    rolling = replace(flight, gyro=gyro, accel=accel, truth=replace(flight.truth, q_xyzw=q_xyzw))
    poses = [as_planar(each, (0.0, 0.0)) for each in drifting(flight, drift=0.0, jitter=0.0)]
    result = fly_with(rolling, list(uniform_frames(rolling))[:60], {"vio": poses}, VIO)
    assert (result.worst_after(3.0)[0] < 1.5, result.status.sources["vio"].rejections) == (True, 0)


def test_a_covariance_that_grows_is_taken_for_drift():
    poses = drifting(FLIGHT)
    vague = [
        replace(e, covariance=np.diag([1e-3 * i] * 3 + [0.0] * 3)) for i, e in enumerate(poses)
    ]
    bounds = [in_the_dark(each).status.position_bound for each in (poses, vague)]
    assert bounds[1] > 3.0 * bounds[0]


def test_it_overrules_an_imu_that_has_had_a_shock():
    accel = FLIGHT.accel.copy()
    accel[1600:1604, 0] += 100.0
    result = fly_with(replace(FLIGHT, accel=accel), FRAMES[:80], {"vio": drifting(FLIGHT)}, VIO)
    assert np.linalg.norm(result.comparison.velocity[2200:], axis=1).max() < 0.1
    errors, bounds = result.comparison.position, result.recording.columns("bound_p", 1)[:, 0]
    assert (np.linalg.norm(errors, axis=1) < bounds)[1700:].all()


def test_jitter_that_is_larger_than_the_steps_does_not_drag_the_scale():
    flight = ground.drive(12.0, lambda t: np.full_like(t, 0.1))
    poses = drifting(flight, jitter=0.01, drift=0.0)
    settings = VIO | {"sources.vio.scale_stddev": 0.1, "sources.vio.position_stddev": 0.01}
    found = fly_with(flight, ground.landmarks(flight), {"vio": poses}, settings).estimator
    assert found.calibration().sources["vio"].unknowns["scale"].value[0] == pytest.approx(
        1, abs=0.06
    )


def test_a_turn_of_the_vehicle_with_its_clone_stays_one_after_a_correction():
    block, random = DriftingClone("clone", 6), np.random.default_rng(0)
    state = with_clone(random_state(random), block, OPTICAL, {})

    def turn_of_all(each):
        layout, (_, position, velocity), up = each.covariance.layout, each.navigation, np.eye(3)[2]
        direction = np.zeros(layout.size)
        direction[layout[NAVIGATION]] = np.r_[up, np.cross(up, position), np.cross(up, velocity)]
        direction[layout[block]] = np.r_[up, np.cross(up, pose_of(each, block).position)]
        return direction

    layout, turn = state.covariance.layout, turn_of_all(state)
    after = state.corrected(random.normal(0.0, 0.3, layout.size))
    for part, by, jacobian in recentring(state, after):
        turn[layout[part]] += jacobian @ turn[layout[by]]
    assert np.allclose(turn, turn_of_all(after))
