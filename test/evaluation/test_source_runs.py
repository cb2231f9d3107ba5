"""Named sources in `se23 run`, its results and its report."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import se23_estimator
from scenes import ground
from scenes.named import entries
from scenes.odometry import drifting
from scenes.own_sensors import ANTENNA, pressures, ranges
from scenes.poses import measured
from se23_estimator import Pose, load_config
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.sensors import is_built_in
from support import sources
from support.flights import lively_flight
from support.sources import as_odometry, words

DRIVE = ground.roaming(10.0)
MOUNTINGS = {"imu0": Pose(), "antenna": ANTENNA}
OPTIONAL = ("floor", "odometry", "pose", "standstill", "wheels")
OPTIONAL += ("gnss", "heading", "height", "range", "velocity")


def as_process(folder, *arguments, path=""):
    command = [sys.executable, "-m", "se23_estimator", *map(str, arguments)]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([path, os.environ.get("PYTHONPATH", "")])}
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


@pytest.fixture(scope="module")
def robot(bags, tmp_path_factory):
    extra = as_odometry("/odom", ground.wheels(DRIVE, scale=0.96))
    extra += as_odometry("/flow", ground.wheels(DRIVE, seed=1))
    extra += as_odometry("/lidar", drifting(DRIVE, 10.0), ("lidar_odom", "base_link"))
    extra += as_odometry("/slam", measured(DRIVE)[20:], ("map", "base_link"))
    path = tmp_path_factory.mktemp("robot") / "bag"
    return bags.write(path, DRIVE, ground.landmarks(DRIVE, ((0.0, 2.0),)), extra=extra)


@pytest.mark.long
def test_the_manuals_sensor_runs_as_the_manual_says(bags, tmp_path):
    flight = lively_flight(6.0)
    frames = list(uniform_frames(flight))
    extra = sources.as_pressures("/pressure", pressures(flight, offset=0.3))
    mountings = MOUNTINGS | {"camera": frames[0].base_T_sensor}
    bags.write(tmp_path / "dive", flight, frames, mountings=mountings, extra=extra)
    (tmp_path / "my_sensors.py").write_text(sources.of_the_manual("python"))
    (tmp_path / "robot.yaml").write_text(sources.of_the_manual("yaml"))
    path, _, *arguments = shlex.split(sources.of_the_manual("sh").splitlines()[0])
    done = as_process(tmp_path, *arguments, path=path.removeprefix("PYTHONPATH="))
    assert (done.returncode, done.stderr) == (0, "")
    summary = bags.summary(tmp_path / "results")
    assert summary["calibration"]["depth"]["offset"] == pytest.approx(0.3, abs=0.05)
    assert summary["final_status"]["sources"]["depth"]["fused"] > 110
    assert "depth: offset" in (tmp_path / "results/report.html").read_text()
    saved = load_config(tmp_path / "results/calibration.yaml").sources["depth"]
    assert float(saved.own["offset"]) == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("storage", ["ros2", "ros1"])
@pytest.mark.long
def test_ranges_with_a_bad_anchor_are_all_that_a_bag_needs(se23, bags, tmp_path, storage):
    flight = lively_flight(7.0)
    extra = sources.as_ranges("/uwb", ranges(flight))
    bag = bags.write(tmp_path / "bag", flight, [], mountings=MOUNTINGS, extra=extra)
    bag = bags.as_ros1(bag, tmp_path / "old.bag") if storage == "ros1" else bag
    more = ["--no-report"] * (storage == "ros1") + words(entries(uwb="scenes.own_sensors:Uwb"))
    assert se23("run", bag, "--out", tmp_path / "out", *more)[0] == 0
    summary = bags.summary(tmp_path / "out")
    assert summary["errors_whole_flight"]["position_m"] < 0.15
    assert (summary["aligned"], summary["bound"]["share_outside"]) == (False, 0.0)
    assert storage == "ros1" or "value at index 3" in (tmp_path / "out/report.html").read_text()


def test_a_type_of_the_users_own_is_read_by_the_bags_definition(bags, tmp_path):
    from rosbags.rosbag2 import Writer
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    from se23_estimator.datasets.bag_reader import Bag

    store, kind = get_typestore(Stores.ROS2_JAZZY), "my_msgs/msg/Depth"
    store.register(get_types_from_msg("float32 metres", kind))
    with Writer(tmp_path / "bag", version=9) as writer:
        connection = writer.add_connection("/depth", kind, typestore=store)
        writer.write(connection, 1, store.serialize_cdr(store.types[kind](2.5), kind))
    with Bag(tmp_path / "bag") as bag:
        assert [bag.decoder(kind)(data).metres for *_, data in bag.read(["/depth"])] == [2.5]


@pytest.mark.long
def test_every_topic_of_a_repeated_flag_is_used_and_one_may_serve_twice(
    se23, bags, robot, tmp_path
):
    flags = "--wheel-topic", "/odom", "--wheel-topic", "flow", "--pose-topic", "/slam"
    more = words({"sources.again.type": "odometry", "sources.again.topic": "/slam"})
    assert se23("run", robot, "--out", tmp_path / "a", "--no-report", *flags, *more)[0] == 0
    summary = bags.summary(tmp_path / "a")
    fused = {name: each["fused"] for name, each in summary["final_status"]["sources"].items()}
    assert min(fused[name] for name in ("wheels", "wheels_2", "poses of pose", "again")) > 70
    assert summary["calibration"]["wheels_2"]["scale"] == pytest.approx(1.02, abs=0.01)

    # The saved file holds all of that, and in a list it undoes nothing of the file before.
    files = f"wheeled,{tmp_path / 'a/calibration.yaml'}"
    assert (
        se23("run", robot, "--out", tmp_path / "b", "--no-report", "--config", files, *flags)[0]
        == 0
    )
    again = bags.summary(tmp_path / "b")
    assert again["final_status"]["sources"].keys() == fused.keys()
    assert again["parameters"]["wheels.scale"] == pytest.approx(0.96, abs=0.01)
    assert again["parameters"]["estimator"] == "ppf_kalman"


def test_a_named_source_takes_the_place_of_a_flag_and_both_frames_are_written(
    se23, bags, robot, tmp_path
):
    settings = entries(odom="wheels") | {"odom_frame": "odom", "publish_odom_tf": True}
    more = "--wheel-topic", "odom", "--pose-topic", "/slam", *words(settings)
    assert se23("run", robot, "--out", tmp_path, "--no-report", *more)[0] == 0
    assert "wheels" not in bags.summary(tmp_path)["final_status"]["sources"]
    local, placed = (np.loadtxt(tmp_path / name)[0, 0] for name in ("local.tum", "estimate.tum"))
    assert placed - local == pytest.approx(2.0, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (
            entries(imu="wheels"),
            "source 'imu': /imu carries sensor_msgs/msg/Imu, and the type wheels takes",
        ),
        (entries(gone="pose"), "source 'gone': .* has no poses on /gone"),
        ({"sources.base.type": "wheels"}, "source 'base': it needs a topic"),
    ],
)
def test_a_topic_that_cannot_serve_is_refused_by_name(refusal, robot, tmp_path, settings, said):
    assert re.search(said, refusal("run", robot, "--out", tmp_path, *words(settings)))


def test_the_optional_sensors_are_all_but_the_landmarks():
    folder = Path(se23_estimator.__file__).parent / "sensors"
    assert {each.stem for each in folder.iterdir() if is_built_in(each.stem)} == {
        *OPTIONAL,
        "landmarks",
    }


@pytest.mark.parametrize("removed", OPTIONAL)
@pytest.mark.long
def test_without_one_sensor_the_rest_imports_and_runs(bags, robot, tmp_path, removed):
    copy = shutil.copytree(Path(se23_estimator.__file__).parent, tmp_path / "se23_estimator")
    path = copy / "sensors" / removed
    shutil.rmtree(path) if path.is_dir() else path.with_suffix(".py").unlink()
    types = {
        n: t
        for n, t in {"odom": "wheels", "lidar": "odometry", "slam": "pose"}.items()
        if t != removed
    }
    arguments = [
        "run",
        str(robot),
        "--out",
        "out",
        "--no-report",
        *words(entries(**types) | {"planar": True}),
    ]
    done = subprocess.run(
        [sys.executable, "-c", _IMPORT_ALL_AND_RUN, *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    summary = bags.summary(tmp_path / "out")
    fused = {name for name, each in summary["final_status"]["sources"].items() if each["fused"]}
    assert (fused >= types.keys(), "floor" in fused) == (True, removed != "floor")
    assert summary["errors_whole_flight"]["position_m"] < 0.1


_IMPORT_ALL_AND_RUN = """
import importlib, importlib.util, os, pkgutil, sys
import se23_estimator.cli
assert se23_estimator.__file__.startswith(os.getcwd())
for module in pkgutil.walk_packages(se23_estimator.__path__, "se23_estimator."):
    try:
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    except ModuleNotFoundError as error:
        assert not error.name.startswith("se23_estimator"), error
sys.exit(se23_estimator.cli.main())
"""


def test_hardly_a_file_outside_the_sensors_speaks_of_wheels():
    root = Path(se23_estimator.__file__).parent
    files = (path for path in root.rglob("*.py") if "sensors" not in path.relative_to(root).parts)
    speaking = {str(p.relative_to(root)) for p in files if "wheel" in p.read_text().lower()}
    public = {"__init__.py", "core/config.py", "core/types.py", "evaluation/replay.py"}
    assert speaking <= {"legacy.py", "configure/robot_localization.py", *public}


def test_a_run_in_which_nothing_places_the_robot_still_gives_the_local_path(se23, bags, tmp_path):
    flight = ground.roaming(3.0)
    extra = as_odometry("/wheel_odometry", ground.wheels(flight))
    bag = bags.write(tmp_path / "bag", flight, [], mountings=MOUNTINGS, extra=extra)
    (tmp_path / "map.csv").write_text("id,x,y,z\n1,0,0,0\n")
    settings = {"map_file": tmp_path / "map.csv", "odom_frame": "odom", "publish_odom_tf": True}
    status, _, errors = se23("run", bag, "--out", tmp_path / "out", *words(settings))
    assert (status, "nothing has placed the robot" in errors) == (0, True)
    assert len(np.loadtxt(tmp_path / "out/local.tum")) > 590
    assert bags.states(tmp_path / "out")["bound_p"].min() > 1000.0
