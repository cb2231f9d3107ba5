import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import yaml

from se23_estimator.core.headers import stamp_of
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.messages.cloud import frame_from
from support.flights import write_asl

FLIGHT = simulated_flight(2.0, start_s=0.912143104)


@pytest.fixture
def dataset(tmp_path):
    return write_asl(tmp_path / "sequence", FLIGHT)


def test_a_bag_holds_every_sample_exactly_and_says_where_its_features_come_from(
    se23, bags, dataset, tmp_path
):
    status, output, _ = se23("convert", dataset, tmp_path / "bag")
    assert status == 0
    assert "made from the ground truth" in output
    assert [stamp_of(each) for each in bags.read(tmp_path / "bag", "/imu")] == list(
        FLIGHT.stamps_ns
    )
    assert len(bags.read(tmp_path / "bag", "/features")) == 40
    twist = bags.read(tmp_path / "bag", "/ground_truth")[0].twist.twist.linear
    in_map = FLIGHT.truth.pose(0).apply(np.array([twist.x, twist.y, twist.z]))
    assert np.allclose(in_map - FLIGHT.truth.positions[0], FLIGHT.truth.velocities[0], atol=1e-6)


def test_a_bag_has_the_format_that_humble_and_jazzy_both_play(se23, dataset, tmp_path):
    se23("convert", dataset, tmp_path / "bag")
    (metadata,) = yaml.safe_load((tmp_path / "bag/metadata.yaml").read_text()).values()
    assert (metadata["version"], metadata["storage_identifier"]) == (8, "sqlite3")
    topics = [each["topic_metadata"] for each in metadata["topics_with_message_count"]]
    (static,) = [each for each in topics if each["name"] == "/tf_static"]
    # Humble reads the profiles as one string of YAML, with enumerations as numbers.
    assert yaml.safe_load(static["offered_qos_profiles"])[0]["durability"] == 1


@pytest.mark.parametrize("features", ["uniform", "stereo"])
def test_the_seed_decides_the_features(se23, bags, dataset, tmp_path, features):
    clouds = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        se23("convert", dataset, tmp_path / name, "--features", features, "--seed", seed)
        clouds.append(bags.read(tmp_path / name, "/features")[-1].data.tobytes())
    assert clouds[0] == clouds[1] != clouds[2]


def test_paper_noise_and_the_feature_rate_are_as_asked(se23, bags, dataset, tmp_path):
    se23("convert", dataset, tmp_path / "bag", "--paper-noise", "--feature-rate", 5)
    gyro = np.array([each.angular_velocity.x for each in bags.read(tmp_path / "bag", "/imu")])
    assert np.std(gyro - FLIGHT.gyro[:, 0]) == pytest.approx(0.11, rel=0.15)
    assert len(bags.read(tmp_path / "bag", "/features")) == 10


def test_no_features_are_made_where_there_is_no_truth(se23, bags, tmp_path):
    truth = replace(FLIGHT.truth.select(np.r_[100:200, 300:400]), velocities=None)
    dataset = write_asl(tmp_path / "sequence", replace(FLIGHT, truth=truth))
    (dataset / "mav0/state_groundtruth_estimate0").rename(dataset / "mav0/mocap0")
    se23("convert", dataset, tmp_path / "bag")
    stamps = [frame_from(each).stamp_ns for each in bags.read(tmp_path / "bag", "/features")]
    assert stamps == list(truth.stamps_ns[::10])


def test_an_imu_alone_converts_only_without_features(se23, refusal, bags, tmp_path):
    dataset = write_asl(tmp_path / "sequence", replace(FLIGHT, truth=None)) / "mav0"
    assert "--features images or none" in refusal("convert", dataset, tmp_path / "bag")
    assert se23("convert", dataset, tmp_path / "bag", "--features", "none")[0] == 0
    assert len(bags.read(tmp_path / "bag", "/imu")) == 400


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--feature-rate", 500], "at most the IMU's 200 Hz"),
        (["--feature-rate", "nan"], "above 0"),
        (["--seed", -1], "whole number"),
        (["--features", "lidar"], "invalid choice"),
        (["-p", "max_features:=3"], "for --features images"),
    ],
)
def test_bad_options_leave_no_bag(refusal, dataset, tmp_path, options, words):
    assert words in refusal("convert", dataset, tmp_path / "bag", *options)
    assert list(tmp_path.iterdir()) == [dataset]


def test_nothing_is_overwritten(refusal, dataset, tmp_path):
    (tmp_path / "bag").write_text("precious")
    assert "already exists" in refusal("convert", dataset, tmp_path / "bag")
    assert (tmp_path / "bag").read_text() == "precious"


def test_a_conversion_that_is_stopped_leaves_nothing(bags, tmp_path):
    dataset, out = write_asl(tmp_path / "sequence", simulated_flight(60.0)), tmp_path / "out"
    command = [sys.executable, "-m", "se23_estimator", "convert", dataset, out / "bag"]
    with subprocess.Popen([*command, "--feature-rate", "200"], stderr=subprocess.PIPE) as process:
        while process.poll() is None and not list(out.glob("*/bag/*.db3")):
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        assert process.stderr.read() == b""
    assert process.returncode in (130, -signal.SIGINT)  # A shell shows both as 130.
    assert not out.exists()
