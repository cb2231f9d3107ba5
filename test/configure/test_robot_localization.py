"""`se23 configure --from`."""

import pytest

from se23_estimator import Estimator, load_config

AXES = [
    "x",
    "y",
    "z",
    "roll",
    "pitch",
    "yaw",
    "vx",
    "vy",
    "vz",
    "vroll",
    "vpitch",
    "vyaw",
    "ax",
    "ay",
    "az",
]


def node(name, world, *lines, **inputs):
    """Each input is its topic, and then the axes that it fuses."""
    for key, (topic, *axes) in ((key, text.split()) for key, text in inputs.items()):
        flags = ", ".join(str(axis in axes).lower() for axis in AXES)
        lines += (f"{key}: {topic}", f"{key}_config: [{flags}]")
    lines += (f"world_frame: {world}", "base_link_frame: chassis", "frequency: 30.0")
    return f"{name}:\n  ros__parameters:\n" + "".join(f"    {line}\n" for line in lines)


@pytest.fixture
def converted(se23, tmp_path):
    def run(text, encoding="utf-8"):
        (tmp_path / "ekf.yaml").write_text(text, encoding)
        status, said, _ = se23(
            "configure", "--from", tmp_path / "ekf.yaml", "--out", tmp_path / "robot.yaml"
        )
        assert status == 0
        config = Estimator(load_config(tmp_path / "robot.yaml")).config
        return config, {each.topic: each.type for each in config.sources.values()}, said

    return run


def test_one_filter_in_the_odometry_frame(converted):
    text = node(
        "ekf",
        "odom",
        "two_d_mode: true",
        "pose0_differential: true",
        "imu0_relative: true",
        "odom0_queue_size: 5",
        odom0="wheel/odom x y vx vy vyaw",
        odom1="vio x y z",
        odom2="depth z",
        pose0="scan_pose x y yaw",
        twist0="dvl vx vy vz",
        imu0="imu/data yaw vyaw",
    )
    config, types, said = converted(text.replace("\n", "\r\n"), "utf-16")
    assert types == {
        "wheel/odom": "wheels",
        "vio": "odometry",
        "scan_pose": "odometry",
        "dvl": "velocity",
    }
    assert (config.planar, config.publish_odom_tf, config.publish_tf) == (True, True, False)
    assert config.base_frame == "chassis"
    for words in (
        "imu_topic:=imu/data",
        "Left out depth",
        "Left out frequency",
        "odom0_queue_size",
    ):
        assert words in said


def test_two_filters_and_navsat_transform_become_one_node(converted):
    shared = {"odom0": "wheel/odom vx vy vz", "imu0": "imu/data yaw vyaw"}
    navsat = (
        "navsat:\n  ros__parameters:\n    magnetic_declination_radians: 0.1\n    yaw_offset: 1.5\n"
        "    wait_for_datum: true\n    datum: [47.0, 8.0, 0.3]\n    zero_altitude: true\n"
    )
    on_map = node("b", "map", odom1="odometry/gps x y", pose0="amcl_pose x y yaw", **shared)
    config, types, _ = converted(on_map + node("a", "odom", **shared) + navsat)
    assert types == {
        "wheel/odom": "wheels",
        "imu/data": "heading",
        "gps/fix": "gnss",
        "amcl_pose": "pose",
    }
    assert (config.publish_odom_tf, config.publish_tf, config.datum_yaw) == (True, True, 0.3)
    assert (config.datum, float(config.sources["imu_data"].own["declination"])) == (
        (47, 8, 0),
        -1.6,
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("amcl:\n  ros__parameters: {a: 1}\n", "no odom0"),
        ("odom0: a\nodom0_config: [true]\n", "15 booleans"),
        ("", "name: value"),
        ("odom0: a\nmap_frame:\n", "map_frame must be the name of a frame"),
        ("odom0: a\nbase_link_frame: [a]\n", "base_link_frame must be the name of a frame"),
        ("odom0: a\nworld_frame: Map\n", "must be 'odom' or 'map', not 'Map'"),
    ],
)
def test_another_file_is_refused(refusal, tmp_path, text, words):
    (tmp_path / "ekf.yaml").write_text(text)
    assert words in refusal(
        "configure", "--from", tmp_path / "ekf.yaml", "--out", tmp_path / "r.yaml"
    )


def test_a_world_frame_with_a_leading_slash_is_the_map(converted):
    config, _, _ = converted(node("a", "/map", pose0="amcl_pose x y yaw"))
    assert (config.publish_tf, config.publish_odom_tf) == (True, False)
