"""The manual's links, snippets and commands. test/ros/test_launch.py starts its launch lines."""

import ast
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import pytest
import yaml

from scenes.poses import measured
from se23_estimator import Estimator, FeatureFrame, Pose, load_config, load_map
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.made_features import room_of, truth_at_frames
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.files.tag_maps import load_tag_map
from support import robots
from support.flights import OPTICAL, lively_flight, write_asl
from support.manual import PAGES, ROOT, blocks, commands, launch_lines
from support.sources import as_odometry

EKF = """
ekf_filter_node:
  ros__parameters:
    world_frame: odom
    odom0: /odom
    odom0_config: [false, false, false, false, false, false, true, true, false,
                   false, false, false, false, false, false]
"""


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", PAGES[page].read_text()):
        name, _, anchor = link.partition("#")
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_every_yaml_snippet_is_read(tmp_path):
    path, found = tmp_path / "snippet.yaml", []
    for text in (each for page in PAGES for each in blocks(page, "yaml")):
        (key,) = yaml.safe_load(text)
        is_source = key not in ("/**", "tags", "landmarks")
        path.write_text(f"sources:\n  {text}" if is_source else text)
        found.append({"tags": load_tag_map, "landmarks": load_map}.get(key, load_config)(path))
    assert len(found) >= 7
    assert all(found)


def test_every_built_in_source_of_the_snippets_starts(tmp_path):
    for page in ("sources.md", "outdoors.md"):
        (tmp_path / page).write_text(blocks(page, "yaml")[0])
        config = load_config(tmp_path / page)
        assert Estimator(config).channels.keys() >= config.sources.keys() != set()


def test_every_launch_line_has_known_arguments():
    tree = ast.parse((ROOT / "launch/filter.launch.py").read_text())
    (table,) = (e for e in tree.body if isinstance(e, ast.Assign) and isinstance(e.value, ast.Dict))
    known = {key.value for key in table.value.keys}
    assert len(launch_lines()) > 10
    for file, *arguments in launch_lines():
        own = {"bag", "rate", "loop"} if file == "replay.launch.py" else set()
        assert (ROOT / "launch" / file).exists()
        assert {each.partition(":=")[0] for each in arguments} <= known | own


def euroc(folder, se23, bags):
    dataset = write_asl(folder / "V1_02_medium", simulated_flight(3.0))
    shutil.make_archive(dataset, "zip", dataset)


def pictures(folder, se23, bags):
    """A stereo pair among the survey's small tags. The survey's walks have its left camera."""
    from scenes.tag_room import TagRenderer, tags_on_walls
    from support.cameras import camera, write_camera, write_tag_map

    flight = lively_flight(5.0)
    low, high = room_of(flight.truth)
    tags = tags_on_walls(low + 0.8, high - 0.8, 0.7, 0.14)
    dataset = write_asl(folder / "DATASET", flight)
    write_tag_map(folder / "tags.yaml", tags)
    for index, bag in enumerate(("walk", "BAG")):
        mount = OPTICAL @ Pose(position=(0.11 * index, 0.0, 0.0))
        path = flight.truth.carrying(mount)
        shots = TagRenderer(camera(), tags).along(path, flight.stamps_ns[::20])
        write_camera(dataset / f"mav0/cam{index}", camera(), mount, shots)
        assert se23("convert", dataset, folder / bag, "--features", "none", "--images")[0] == 0
    (folder / "MH_01_easy").symlink_to(dataset)
    (folder / "second_walk").symlink_to(folder / "walk")


def rover(folder, se23, bags):
    """Its transforms are those of the manual's URDF."""
    mountings = dict(robots.MOUNTS)
    for joint in ElementTree.fromstring(blocks("your-robot.md", "xml")[0]).iter("joint"):
        xyz, rpy = (tuple(map(float, joint.find("origin").get(k).split())) for k in ("xyz", "rpy"))
        mountings[joint.find("child").get("link")] = Pose(rot.exp(rpy), xyz)
    assert mountings.keys() == robots.MOUNTS.keys()
    (folder / "drive").symlink_to(
        robots.write(bags, folder / "BAG", robots.outdoor_topics(), mountings)
    )
    (folder / "ekf.yaml").write_text(EKF)


def motion_capture(folder, se23, bags):
    poses = as_odometry("/mocap/pose", measured(robots.FLIGHT), ("world", "base_link"))
    robots.write(bags, folder / "BAG", poses)


def three_points(folder, se23, bags):
    (folder / "room.csv").write_text(blocks("points.md", "text")[0])
    (folder / "robot.yaml").write_text(blocks("points.md", "yaml")[0])
    flight, known = simulated_flight(2.0), load_map(folder / "room.csv")
    truth, points = truth_at_frames(flight, 20.0), list(known.values())
    frames = [
        FeatureFrame(stamp_ns, truth.pose(index).inverse().apply(points), list(known))
        for index, stamp_ns in enumerate(truth.stamps_ns.tolist())
    ]
    bags.write(folder / "drive", flight, frames, imu="/imu/data")


INPUTS = {
    "README.md": euroc,
    "replay.md": euroc,
    "cameras.md": pictures,
    "survey.md": pictures,
    "your-robot.md": rover,
    "sources.md": rover,
    "outdoors.md": rover,
    "robot-localization.md": rover,
    "poses.md": motion_capture,
    "points.md": three_points,
}


def test_every_page_with_commands_has_its_inputs():
    assert INPUTS.keys() == {page for page in PAGES if commands(page, "se23")}


@pytest.mark.long
@pytest.mark.parametrize("page", INPUTS)
def test_a_pages_commands_run_as_they_stand(se23, bags, tmp_path, monkeypatch, page):
    inputs, work = tmp_path / "inputs", tmp_path / "work"
    inputs.mkdir(), work.mkdir()
    INPUTS[page](inputs, se23, bags)
    monkeypatch.chdir(work)
    for _, *words in commands(page, "se23"):
        out = Path(words[words.index("--out") + 1] if "--out" in words else words[2])
        for name in {each.name for each in inputs.iterdir()} | {out.name}:
            if Path(name).is_symlink() or Path(name).exists():
                shutil.move(name, tempfile.mkdtemp(dir=tmp_path))
            if name != out.name:
                Path(name).symlink_to(inputs / name)
        status, _, errors = se23(*words)
        assert (status, out.exists()) == (0, True), (words, errors)
        if (out / "summary.json").exists():
            assert bags.summary(out)["diagnosis"] is None, words
    for name, *words in commands(page, "evo_ape"):
        pytest.importorskip("evo", reason="evo is not installed")
        monkeypatch.setenv("HOME", str(tmp_path))
        assert "rmse" in subprocess.check_output(
            [Path(sys.executable).with_name(name), *words], text=True
        )
