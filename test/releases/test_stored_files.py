"""What users stored with a release opens whole.

The release of `version_1` converted a short simulated flight into `bag`, and ran it into `results`.
"""

from pathlib import Path

import numpy as np
import pytest
import yaml

from scenes.rigs import AS_DECLARED
from se23_estimator import load_config, load_map
from se23_estimator.core.parameters import values_of
from se23_estimator.files.tag_maps import load_tag_map
from support.surface import flat

STORED = Path(__file__).parent / "version_1"


@pytest.mark.parametrize("name", ["default.yaml", "paper.yaml"])
def test_a_parameter_file_gives_every_value_in_it(name):
    (section,) = yaml.safe_load((STORED / name).read_text()).values()
    stored, loaded = dict(flat(section["ros__parameters"])), values_of(load_config(STORED / name))
    assert len(stored) > 10
    for key, value in stored.items():
        assert loaded[key] == (tuple(value) if isinstance(value, list) else value), key


def test_maps_give_every_landmark():
    assert load_map(STORED / "map.yaml") == {7: (1.5, -2.0, 0.1), 8: (1.5, 0.0, 2.2)}
    rows = np.loadtxt(STORED / "results/landmarks.csv", delimiter=",", skiprows=1)
    assert load_map(STORED / "results/landmarks.csv") == {row[0]: tuple(row[1:]) for row in rows}


def test_a_tag_map_gives_every_tag():
    tags = load_tag_map(STORED / "tags.yaml")
    assert list(tags) == [0, 1]
    assert np.allclose(tags[0].corners[0], (2.0, 0.15, 1.35))
    assert np.allclose(tags[1].corners[0], (-0.15, 0.15, 0.0))


@pytest.mark.long
def test_a_bag_gives_the_stored_results_with_every_file_column_and_key(se23, bags, tmp_path):
    old, new = STORED / "results", tmp_path / "out"
    fixed = [word for name, value in AS_DECLARED.items() for word in ("-p", f"{name}:={value}")]
    arguments = "run", STORED / "bag", "--config", STORED / "default.yaml"
    assert se23(*arguments, "--out", new, *fixed)[0] == 0
    assert {path.name for path in old.iterdir()} <= {path.name for path in new.iterdir()}
    before, after = bags.states(old), bags.states(new)
    assert after.dtype.names[: len(before.dtype.names)] == before.dtype.names
    # A better filter gives other numbers. Each must agree within what the release claimed for it.
    assert np.array_equal(after["t_ns"], before["t_ns"])
    for column in (kind + axis for kind in "pv" for axis in "xyz"):
        assert (np.abs(after[column] - before[column]) < 2.0 * before[f"sd_{column}"]).all(), column
    for axis in "xyz":
        assert (np.abs(after[f"q{axis}"] - before[f"q{axis}"]) < before[f"sd_r{axis}"]).all()
    assert load_map(new / "landmarks.csv") == load_map(old / "landmarks.csv")

    stored, made = dict(flat(bags.summary(old))), dict(flat(bags.summary(new)))
    assert stored.keys() <= made.keys()
    for key in ("format_version", "final_status.imu_samples", "final_status.frames_used"):
        assert made[key] == stored[key]

    assert se23(*arguments, "--out", tmp_path / "calibrating", "--no-report")[0] == 0
    now, then = (
        bags.summary(each)["errors_whole_flight"] for each in (tmp_path / "calibrating", old)
    )
    assert now["position_m"] < 1.1 * then["position_m"]
