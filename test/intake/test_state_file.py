"""A restart keeps what was learnt."""

import json
import os
from dataclasses import replace

import numpy as np
import pytest

from scenes import ground, rigs
from scenes.named import entries
from se23_estimator import Config, Estimator, InputError, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.evaluation.replay import arrivals, feed
from se23_estimator.intake.state_keeper import StateKeeper
from support.flights import lively_flight

DRIVE, PARKED = ground.roaming(14.0), ground.drive(3.0)


def booted(path, flight, frames=(), wheels=(), imu="imu0", **settings):
    estimator = Estimator(Config().updated({"state_file": str(path), **settings}))
    keeper = StateKeeper(estimator)
    keeper.see_imu(imu)
    feed(estimator, arrivals(flight, frames, wheels=wheels))
    keeper.save()
    return estimator


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    path = tmp_path_factory.mktemp("state") / "state.json"
    booted(path, DRIVE, ground.landmarks(DRIVE), ground.wheels(DRIVE, scale=0.96))
    return path.read_bytes()


@pytest.fixture
def path(learnt, tmp_path):
    (tmp_path / "state.json").write_bytes(learnt)
    return tmp_path / "state.json"


def test_the_scale_the_biases_and_the_pose_are_kept_and_the_pose_is_not_trusted(path):
    flight = ground.drive(4.0, lambda t: np.full_like(t, 0.5))
    estimator = booted(path, flight, wheels=ground.wheels(flight, scale=0.96))
    found, status = estimator.calibration(), estimator.status()
    assert found.wheel_scale == pytest.approx(0.96, abs=0.005)
    assert found.wheel_scale_stddev < 0.012
    assert status.gyro_bias[2] == pytest.approx(ground.GYRO_BIAS[2], abs=5e-4)
    expected = DRIVE.truth.pose(-1) @ flight.truth.pose(-1)
    assert np.allclose(estimator.estimate().position, expected.position, atol=0.06)
    assert (status.trusted, "may have been moved" in status.warnings["not_on_map"]) == (False, True)


def test_a_robot_that_was_moved_while_off_is_placed_by_its_first_frame(path):
    moved = replace(PARKED, truth=PARKED.truth.seen_from(Pose(rot.exp((0, 0, 2)), (0.2, 0, 0))))
    estimator = booted(path, moved, ground.landmarks(moved, ((0.0, 1.5),)))
    assert np.allclose(estimator.estimate().position, (0.2, 0.0, 0.0), atol=0.03)
    assert estimator.status().trusted


def test_restarts_in_which_no_source_is_heard_lose_nothing(path):
    for _ in range(2):
        estimator = booted(path, PARKED)
    assert np.allclose(estimator.estimate().position, DRIVE.truth.positions[-1], atol=0.03)
    scale = booted(path, PARKED, wheels=ground.wheels(PARKED)).calibration().wheel_scale
    assert scale == pytest.approx(0.96, abs=0.005)


def test_a_cameras_calibration_is_kept(tmp_path):
    flight = lively_flight(8.0)
    frames = rigs.with_wrong_rig(ground.landmarks(flight), 0)
    before = booted(tmp_path / "state", flight, frames).calibration().sensors[""]
    after = booted(tmp_path / "state", lively_flight(0.2), frames[:3]).calibration().sensors[""]
    assert after.differs == before.differs == ("mount", "time offset")
    assert after.time_offset == pytest.approx(before.time_offset, abs=1e-3)
    assert rot.angle_between(after.base_T_sensor.q_xyzw, before.base_T_sensor.q_xyzw) < 1e-3


def test_what_has_been_declared_since_is_not_counted_twice(path):
    estimator = booted(path, PARKED, wheels=ground.wheels(PARKED), **{"wheels.scale": 0.96})
    assert estimator.calibration().wheel_scale == 0.96


def test_nothing_that_was_learnt_under_a_diagnosis_is_kept(path, learnt):
    in_g = replace(DRIVE, accel=DRIVE.accel / 9.81)
    assert booted(path, in_g, ground.landmarks(DRIVE)[:80]).status().diagnosis
    kept, first = (json.loads(each)["state"] for each in (path.read_bytes(), learnt))
    assert (kept["calibration"], kept["accel_bias"]) == (first["calibration"], first["accel_bias"])


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"",
        lambda data: bytes(len(data)),
        lambda data: data.replace(b"0.0", b"0.1", 1),
        lambda data: b"[1, 2]",
        lambda data: b"[" * 100_000,
        lambda data: data.replace(b'"format_version": 1', b'"format_version": 7'),
    ],
)
def test_a_damaged_file_is_named_and_set_aside(path, learnt, damage):
    path.write_bytes(damage(learnt))
    estimator = booted(path, ground.drive(0.3))
    assert str(path) in estimator.status().warnings["state_file_damaged"]
    assert path.with_name("state.json.damaged").read_bytes() == damage(learnt)
    assert estimator.estimate() is None


@pytest.mark.parametrize("other", [{"imu": "imu_link"}, {"base_frame": "body"}])
def test_another_robots_file_is_named_and_set_aside(path, learnt, other):
    estimator = booted(path, ground.drive(0.3), **other)
    assert "another robot's" in estimator.status().warnings["state_file_foreign"]
    assert path.with_name("state.json.foreign").read_bytes() == learnt
    assert estimator.estimate() is None


def test_a_source_that_is_added_keeps_the_file_and_one_that_is_gone_does_not(path):
    assert not booted(path, PARKED, **entries(base="wheels")).health.counts["state_file_foreign"]
    assert "'base'" in booted(path, PARKED).health.messages["state_file_foreign"]


def test_a_write_that_is_cut_short_leaves_the_old_file_whole(path, learnt, monkeypatch):
    def fail(_):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    assert "state_file_unwritten" in booted(path, PARKED).status().warnings
    assert path.read_bytes() == learnt


def test_a_folder_is_refused_at_the_start(tmp_path):
    with pytest.raises(InputError, match="state_file must name a file"):
        booted(tmp_path, PARKED)
