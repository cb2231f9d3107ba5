"""`se23 configure` on a bag, and `run` with what it wrote."""

import numpy as np
import pytest

from scenes import ground, instruments
from scenes.odometry import drifting
from scenes.poses import measured
from se23_estimator import Pose, PoseSample, load_config
from se23_estimator.core.geometry.geodesy import Datum
from support import robots
from support.robots import FLIGHT
from support.sources import anchors_file, as_messages, as_odometry, placed


@pytest.fixture
def configured(se23, bags, tmp_path):
    """Return what writes a bag of these topics, and gives the settings and the printed text."""

    def run(extra, *more, mountings=robots.MOUNTS):
        bag = robots.write(bags, tmp_path / "bag", extra, mountings)
        status, text, errors = se23("configure", bag, "--out", tmp_path / "robot.yaml", *more)
        assert (status, errors) == (0, "")
        return load_config(tmp_path / "robot.yaml"), text

    return run


def types_of(config):
    return {each.topic: each.type for each in config.sources.values()}


@pytest.mark.long
def test_an_outdoor_robot_is_set_up_and_runs_as_printed(
    configured, se23, bags, tmp_path, monkeypatch
):
    datum = Datum(*instruments.DATUM)
    places = (datum.to_map(e.latitude, e.longitude, e.altitude) for e in robots.FIXES)
    copies = [
        PoseSample(e.stamp_ns, Pose(position=p)) for e, p in zip(robots.FIXES, places, strict=True)
    ]
    config, text = configured(robots.outdoor_topics() + as_odometry("/pose", copies, ("map", "")))
    assert types_of(config) == {
        "/gps/fix": "gnss",
        "/gps/velocity": "velocity",
        "/compass": "heading",
        "/baro": "height",
        "/odom": "wheels",
    }
    assert "/pose: it repeats /gps/fix" in text
    assert (config.publish_odom_tf, config.datum[0]) == (True, robots.FIXES[0].latitude)
    assert f"filter.launch.py config:={tmp_path / 'robot.yaml'} imu_topic:=/imu" in text
    monkeypatch.chdir(tmp_path)
    status, said, errors = se23(
        *text.splitlines()[-1].split()[1:], "-p", f"datum:={list(instruments.DATUM)}"
    )
    summary, states = bags.summary("results"), bags.states("results")
    assert (status, summary["errors_whole_flight"]["position_m"] < 0.05, summary["warnings"]) == (
        0,
        True,
        {},
    )
    assert all(summary["final_status"]["sources"][name]["fused"] for name in config.sources)
    assert ("datum: [47.3000" in said, "/pose (type pose)" in errors) == (True, True)
    assert (states["bound_h"] <= states["bound_p"]).all()
    assert 0.0 < states["bound_v"][-1] < states["bound_p"][-1]


def test_wheels_odometry_and_poses_are_told_apart(configured):
    lidar = drifting(ground.on_slope(ground.circling(10.0), 2.0), 10.0)
    config, text = configured(
        as_odometry("/a", ground.wheels(FLIGHT))
        + as_odometry("/b", lidar, ("lidar_odom", "base_link"))
        + as_odometry("/c", measured(FLIGHT), ("world", "base_link"))
        + as_odometry("/goal_pose", measured(FLIGHT)[:2], ("world", ""))
        + as_odometry("/idle", ground.wheels(ground.drive(10.0)))
        + as_messages(
            "/dvl",
            "geometry_msgs/TwistWithCovarianceStamped",
            instruments.velocities(FLIGHT, "beam"),
        ),
        "-p",
        "map_frame:=world",
    )
    assert types_of(config) == {"/a": "wheels", "/b": "odometry", "/c": "pose", "/dvl": "velocity"}
    assert ("/goal_pose: by the word 'goal'" in text, "/idle: " in text) == (True, True)


def test_a_receivers_velocity_in_its_own_frame_is_known_by_the_fixes(configured):
    speeds = robots.framed(instruments.velocities(FLIGHT, "map", robots.MOUNTS["gps"]), "gps")
    extra = as_messages("/fix", "sensor_msgs/NavSatFix", robots.FIXES)
    config, _ = configured(
        extra + as_messages("/vel", "geometry_msgs/TwistWithCovarianceStamped", speeds)
    )
    assert config.sources["vel"].own == {"axes": "enu"}


@pytest.mark.long
def test_anchors_beside_the_bag_are_found_and_a_beam_is_no_anchor(configured, se23, bags, tmp_path):
    anchors_file(tmp_path)
    beam = instruments.beams(
        placed(FLIGHT, 0.0, (0.0, 0.0, 1.0)), robots.MOUNTS["beam"], np.zeros_like
    )
    config, _ = configured(robots.ranges() + as_messages("/sonar/0", "sensor_msgs/Range", beam))
    assert types_of(config) == {"/uwb": "range", "/sonar/0": "height"}
    assert (
        se23(
            "run", tmp_path / "bag", "--config", tmp_path / "robot.yaml", "--out", tmp_path / "out"
        )[0]
        == 0
    )
    assert bags.summary(tmp_path / "out")["errors_whole_flight"]["position_m"] < 0.3


def test_what_is_missing_is_said(configured):
    _, text = configured(
        robots.ranges() + as_odometry("/odom", ground.wheels(FLIGHT)), mountings={}
    )
    assert "set sources.uwb.anchors" in text
    assert "ros2 run tf2_ros static_transform_publisher" in text


def test_nothing_is_overwritten_and_no_input_is_refused(refusal, bags, tmp_path):
    (tmp_path / "mine.yaml").write_text("mine")
    bag = robots.write(bags, tmp_path / "bag", [])
    assert "already exists" in refusal("configure", bag, "--out", tmp_path / "mine.yaml")
    assert "give a bag" in refusal("configure", "--out", tmp_path / "new.yaml")
    assert "nothing to fuse" in refusal("configure", bag, "--out", tmp_path / "new.yaml")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["bag", "mine.yaml"]


def test_run_names_what_it_could_have_fused_and_a_restart_keeps_the_datum(se23, bags, tmp_path):
    bag, state = (
        robots.write(bags, tmp_path / "bag", robots.outdoor_topics()),
        tmp_path / "state.json",
    )
    gps = (
        "-p",
        "sources.gps.type:=gnss",
        "-p",
        "sources.gps.topic:=/gps/fix",
        "-p",
        f"state_file:={state}",
    )
    _, _, errors = se23("run", bag, "--out", tmp_path / "first", "--no-report", *gps)
    first = bags.summary(tmp_path / "first")
    assert first["unused_topics"] == {
        "/baro": "height",
        "/compass": "heading",
        "/gps/velocity": "velocity",
        "/odom": "wheels",
    }
    assert "not fused: /baro (type height)" in errors
    assert load_config(tmp_path / "first/calibration.yaml").datum[0] == pytest.approx(
        first["datum"]["latitude"], abs=1e-9
    )
    later = robots.write(
        bags,
        tmp_path / "later",
        as_messages("/gps/fix", "sensor_msgs/NavSatFix", robots.FIXES[30:]),
    )
    se23("run", later, "--out", tmp_path / "second", "--no-report", *gps)
    assert bags.summary(tmp_path / "second")["datum"] == pytest.approx(
        first["datum"], abs=1e-4, rel=0
    )
    assert bags.summary(tmp_path / "second")["datum"]["latitude"] == pytest.approx(
        first["datum"]["latitude"], abs=1e-9, rel=0
    )
