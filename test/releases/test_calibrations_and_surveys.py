"""Each of these releases ran and surveyed one simulated bag of a tag room.

That of `version_1_9c54a1c` also ran a drive whose wheels were 100 ms late, and its poses 40 ms.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from scenes import ground, rigs
from scenes.poses import measured
from se23_estimator import load_config
from se23_estimator.core.parameters import values_of
from se23_estimator.files.tag_maps import load_tag_map
from support.flights import lively_flight
from support.sources import as_odometry
from support.surface import flat

RELEASES = [Path(__file__).parent / f"version_1_{commit}" for commit in ("028cbbc", "9c54a1c")]
FILES = [
    path for folder in RELEASES for path in sorted(folder.rglob("*.yaml")) if path.stem != "tags"
]
EACH_RELEASE = pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)
COMMANDS = pytest.mark.parametrize("command", ["run", "survey"])


@pytest.fixture(scope="module")
def bag(bags, tmp_path_factory):
    from scenes.tag_bags import write_tag_bag

    flight = lively_flight(14.0)
    seen = rigs.sightings(flight, rigs.tag_room(flight, count=24))
    return write_tag_bag(tmp_path_factory.mktemp("room") / "bag", flight, seen, wrong_rig=True)


@pytest.mark.parametrize("path", FILES, ids=lambda path: "/".join(path.parts[-3:]))
def test_a_parameter_file_gives_every_value_in_it(path):
    (section,) = yaml.safe_load(path.read_text()).values()
    stored, loaded = dict(flat(section["ros__parameters"])), values_of(load_config(path))
    assert stored
    for key, value in stored.items():
        assert loaded[key] == (tuple(value) if isinstance(value, list) else value), key


@EACH_RELEASE
@COMMANDS
def test_a_tag_map_gives_every_tag_with_its_deviations(folder, command):
    path = folder / command / "tags.yaml"
    entries, tags = yaml.safe_load(path.read_text())["tags"], load_tag_map(path)
    assert list(tags) == [entry["id"] for entry in entries]
    for entry, tag in zip(entries, tags.values(), strict=True):
        assert (tag.size, list(tag.map_T_tag.position)) == (entry["size"], entry["position"])
        assert tag.position_stddev == entry.get("position_stddev", 0.02)


@EACH_RELEASE
@COMMANDS
@pytest.mark.long
def test_its_map_and_calibration_start_a_run_right(se23, bags, bag, tmp_path, folder, command):
    files = (
        "--tag-map",
        folder / command / "tags.yaml",
        "--config",
        folder / command / "calibration.yaml",
    )
    assert se23("run", bag, *files, "--out", tmp_path, "--no-report")[0] == 0
    summary = bags.summary(tmp_path)
    assert (
        not {"mount_differs", "time_offset_differs", "misplaced_tags"} & summary["warnings"].keys()
    )
    assert (summary["errors_if_aligned"] or summary["errors"])["position_m"] < 0.02
    stored = dict(flat(json.loads((folder / "run/summary.json").read_text())))
    keys = {key for key in stored if not key.startswith(("warnings", "health.", "errors_if"))}
    assert keys <= dict(flat(summary)).keys()
    assert np.isfinite(bags.states(tmp_path)["px"]).all()


def test_a_calibration_of_wheels_and_poses_starts_a_run_right(se23, bags, tmp_path):
    folder = RELEASES[1] / "wheels_and_poses"
    drive = ground.drive(
        10.0, lambda t: 0.5 - 0.5 * np.cos(1.1 * t), lambda t: 0.3 * np.sin(0.4 * t)
    )
    twists = [replace(each, stamp_ns=each.stamp_ns + 100_000_000) for each in ground.wheels(drive)]
    poses = [replace(each, stamp_ns=each.stamp_ns + 40_000_000) for each in measured(drive)]
    extra = as_odometry("/wheel_odometry", twists) + as_odometry("/pose", poses, ("map", ""))
    bag = bags.write(tmp_path / "bag", drive, ground.landmarks(drive), extra=extra)
    more = "--config", folder / "calibration.yaml", "--no-report"
    assert se23("run", bag, "--out", tmp_path / "out", *more)[::2] == (0, "")
    made = dict(flat(bags.summary(tmp_path / "out")))
    stored = dict(flat(json.loads((folder / "summary.json").read_text())))
    assert {
        key for key in stored if not key.startswith(("warnings", "health.", "errors."))
    } <= made.keys()
    assert made["calibration.pose.time_offset"] == pytest.approx(-0.04, abs=0.005)
