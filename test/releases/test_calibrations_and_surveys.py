"""The release of `version_1_028cbbc` ran and surveyed one simulated bag of a tag room."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from scenes import rigs
from se23_estimator import load_config
from se23_estimator.core.parameters import values_of
from se23_estimator.files.tag_maps import load_tag_map
from support.flights import lively_flight
from support.surface import flat

STORED = Path(__file__).parent / "version_1_028cbbc"
COMMANDS = pytest.mark.parametrize("command", ["run", "survey"])


@pytest.fixture(scope="module")
def bag(bags, tmp_path_factory):
    from scenes.tag_bags import write_tag_bag

    flight = lively_flight(14.0)
    seen = rigs.sightings(flight, rigs.tag_room(flight, count=24))
    return write_tag_bag(tmp_path_factory.mktemp("room") / "bag", flight, seen, wrong_rig=True)


@pytest.mark.parametrize(
    "name", ["default", "wheeled", "paper", "run/calibration", "survey/calibration"]
)
def test_a_parameter_file_gives_every_value_in_it(name):
    path = STORED / f"{name}.yaml"
    (section,) = yaml.safe_load(path.read_text()).values()
    stored, loaded = dict(flat(section["ros__parameters"])), values_of(load_config(path))
    assert stored
    for key, value in stored.items():
        assert loaded[key] == (tuple(value) if isinstance(value, list) else value), key


@COMMANDS
def test_a_tag_map_gives_every_tag_with_its_deviations(command):
    path = STORED / command / "tags.yaml"
    entries, tags = yaml.safe_load(path.read_text())["tags"], load_tag_map(path)
    assert list(tags) == [entry["id"] for entry in entries]
    for entry, tag in zip(entries, tags.values(), strict=True):
        assert (tag.size, list(tag.map_T_tag.position)) == (entry["size"], entry["position"])
        assert tag.position_stddev == entry.get("position_stddev", 0.02)


@COMMANDS
def test_its_map_and_calibration_start_a_run_right(se23, bags, bag, tmp_path, command):
    files = (
        "--tag-map",
        STORED / command / "tags.yaml",
        "--config",
        STORED / command / "calibration.yaml",
    )
    assert se23("run", bag, *files, "--out", tmp_path, "--no-report")[0] == 0
    summary = bags.summary(tmp_path)
    assert (
        not {"mount_differs", "time_offset_differs", "misplaced_tags"} & summary["warnings"].keys()
    )
    assert (summary["errors_if_aligned"] or summary["errors"])["position_m"] < 0.02
    stored = dict(flat(json.loads((STORED / "run/summary.json").read_text())))
    keys = {key for key in stored if not key.startswith(("warnings", "health.", "errors_if"))}
    assert keys <= dict(flat(summary)).keys()
    assert np.isfinite(bags.states(tmp_path)["px"]).all()
