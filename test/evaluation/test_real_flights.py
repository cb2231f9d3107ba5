"""The headline figures, on real recordings."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from scenes import rigs
from scenes.faults import cut, seconds_of, with_clipped_gyro
from se23_estimator.core.headers import stamp_of
from se23_estimator.datasets.asl import read_flight
from se23_estimator.datasets.flight import with_paper_noise
from se23_estimator.datasets.made_features import stereo_frames, uniform_frames, without_map
from se23_estimator.datasets.source import Source
from support.flights import both_estimators, fly

PAPER = Path(__file__).parents[2] / "config/paper.yaml"


@pytest.fixture(scope="module")
def v1_02(data):
    with Source(data / "euroc/V1_02_medium") as source:
        return read_flight(source)


@pytest.fixture(scope="module")
def mh_04(data):
    with Source(data / "euroc/MH_04_difficult") as source:
        return read_flight(source)


@pytest.fixture
def convert_and_run(se23, bags, data, tmp_path):
    def both(sequence, converting=(), running=()):
        assert se23("convert", data / sequence, tmp_path / "bag", *converting)[0] == 0
        assert se23("run", tmp_path / "bag", "--out", tmp_path, "--no-report", *running)[0] == 0
        return bags.summary(tmp_path)

    return both


@pytest.mark.long
def test_ppf_is_accurate_on_v1_02(convert_and_run):
    summary = convert_and_run("euroc/V1_02_medium")
    assert summary["errors"]["attitude_deg"] < 0.15
    assert summary["errors"]["position_m"] < 0.011
    assert summary["errors"]["velocity_m_s"] < 0.045
    assert summary["health"]["share_by_law"] > 0.95
    assert not summary["warnings"]


@both_estimators
def test_a_clipped_gyro_teaches_no_mount(mh_04, estimator):
    flight = with_clipped_gyro(cut(mh_04, 0.0, 45.0), 28.0, 29.0, 0.05)
    result = fly(flight, list(uniform_frames(flight)), estimator=estimator)
    assert result.worst_after(30.0)[0] < 0.6
    assert result.warnings.keys() == {"imu_disagrees"}


def test_a_far_start_on_a_biased_gyro_teaches_no_mount(mh_04):
    flight = cut(mh_04, 10.87046, 18.87046)
    start = {
        "initial.position": (15.4465, 21.1852, 73.4588),
        "initial.orientation_xyzw": (-0.647925, -0.597349, 0.468837, 0.059662),
    }
    result = fly(flight, list(stereo_frames(flight)), start, init="configured")
    assert result.worst_after(5.0)[0] < 0.3
    assert not result.warnings


def test_a_landing_at_the_start_leaves_no_calibration_to_wander_at_rest(mh_04):
    flight = cut(mh_04, 10.4789, 18.4789)
    assert fly(flight, list(stereo_frames(flight))).worst_after(1.0)[0] < 1.0


@pytest.mark.long
def test_evo_finds_the_same_error_in_our_files(convert_and_run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there on import.
    files = pytest.importorskip("evo.tools.file_interface", reason="evo is not installed")
    from evo.core import metrics, sync

    summary = convert_and_run("euroc/V1_02_medium")
    paths = [
        files.read_tum_trajectory_file(tmp_path / name) for name in ("truth.tum", "estimate.tum")
    ]
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data(sync.associate_trajectories(*paths))
    found = error.get_statistic(metrics.StatisticsType.rmse)
    assert found == pytest.approx(summary["errors_whole_flight"]["position_m"], rel=1e-3)


@pytest.mark.parametrize("rate", [200.0, 20.0, 5.0])
@pytest.mark.long
def test_ppf_converges_from_identity_within_5_s_at_any_frame_rate(v1_02, rate):
    noisy, settings = with_paper_noise(v1_02, 0), {"imu.gyro_noise_density": 0.008}
    result = fly(noisy, uniform_frames(v1_02, rate), settings, init="configured")
    degrees, metres = result.comparison.worst(
        seconds_of(v1_02, result.comparison.truth.stamps_ns) >= 5
    )
    assert degrees < 5.0
    assert metres < 0.2
    assert result.stayed_in_funnel()


@pytest.mark.long
def test_the_papers_experiment_repeats(convert_and_run):
    converting = ["--paper-noise", "--feature-rate", 200]
    errors = convert_and_run("euroc/V1_02_medium", converting, ["--config", PAPER])["errors"]
    found = [errors[name] for name in ("attitude_deg", "position_m", "velocity_m_s")]
    assert np.allclose(found, [0.35, 0.011, 0.24], rtol=0.2)


@pytest.mark.long
def test_odometry_on_v1_02_drifts_less_than_15_cm(v1_02):
    assert fly(v1_02, without_map(stereo_frames(v1_02)), align=True).position_error(0.0) < 0.15


@pytest.mark.long
def test_tum_vi_converts_and_runs_across_the_gaps_in_its_poses(convert_and_run):
    errors = convert_and_run("tumvi/room1")["errors"]
    assert errors["position_m"] < 0.015
    assert errors["velocity_m_s"] is None


@pytest.mark.long
def test_real_stereo_images_give_odometry_within_1_5_cm(convert_and_run):
    pytest.importorskip("cv2", reason="OpenCV is not installed")
    summary = convert_and_run("euroc/MH_01_easy_6s", ["--features", "images"])
    assert summary["aligned"]
    assert summary["errors_whole_flight"]["position_m"] < 0.015
    assert "mount_differs" not in summary["warnings"]


@pytest.mark.long
def test_a_real_robots_wheels_and_imu_dead_reckon_along_its_gps(se23, bags, data, tmp_path):
    from se23_estimator.datasets.bag_reader import Bag

    path = data / "bags/husky.bag"
    assert se23("run", path, "--out", tmp_path, "--no-report")[0] == 0
    assert "imu_mount_guessed" in bags.summary(tmp_path)["warnings"]
    with Bag(path) as bag:
        fixes = [bag.decode(raw, kind) for (_, kind), _, raw in bag.read(["/fix"])]
    angles = np.radians([(each.longitude, each.latitude, 0.0) for each in fixes])
    gps = 6.371e6 * (angles - angles.mean(axis=0)) * (np.cos(angles[0, 1]), 1.0, 0.0)
    table, seconds = np.loadtxt(tmp_path / "estimate.tum"), [1e-9 * stamp_of(m) for m in fixes]
    ours = np.column_stack([np.interp(seconds, table[:, 0], column) for column in table.T[1:4]])
    assert Rotation.align_vectors(gps, ours - ours.mean(axis=0))[1] / len(gps) ** 0.5 < 3.2


@pytest.mark.long
def test_a_real_ros_1_bag_runs_with_the_imu_as_its_base(se23, bags, data, tmp_path):
    command = ["run", data / "bags/husky.bag", "--out", tmp_path, "--no-report"]
    assert se23(*command, "-p", "init:=configured", "-p", "base_frame:=imu_link")[0] == 0
    assert bags.summary(tmp_path)["health"]["imu_rate_hz"] == pytest.approx(30.0, rel=0.2)


@pytest.mark.long
def test_no_poor_frame_of_a_real_drive_turns_the_pose(se23, bags, data, tmp_path):
    folder = data / "recordings/kitti_0020"
    assert se23("run", folder / "bag", "--out", tmp_path, "--no-report")[0] == 0
    assert bags.summary(tmp_path)["calibration"]["camera"]["time_offset_stddev"] < 0.005
    ours, truth = np.loadtxt(tmp_path / "estimate.tum"), np.loadtxt(folder / "reference.tum")
    truth = truth[np.abs(truth[:, 0] - ours[:, :1]).argmin(axis=1)]
    centred = (each[:, 1:4] - each[:, 1:4].mean(axis=0) for each in (truth, ours))
    assert Rotation.align_vectors(*centred)[1] / len(ours) ** 0.5 < 11.0
    turns = (Rotation.from_quat(each[20:, 4:]) for each in (ours, truth))
    own, true = ((each[:-1].inv() * each[1:]).magnitude() for each in turns)
    assert np.degrees(own - true).max() < 5.0


def test_letting_a_tag_loose_at_rest_leaves_the_covariance_definite(data):
    with Source(data / "euroc/V1_03_difficult") as source:
        flight = read_flight(source)
    tags, start = rigs.tag_room(flight), cut(flight, 0.0, 6.0)
    seen = list(rigs.sightings(flight, tags))
    moved = rigs.moved(tags, rigs.most_seen(seen), 0.3 * rigs.direction(np.random.default_rng(0)))
    stddevs = fly(start, rigs.tag_frames(flight, seen[:80], moved)).recording.columns("sd_px", 9)
    assert (stddevs > 0.0).all()
