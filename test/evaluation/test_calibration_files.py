from dataclasses import replace

import numpy as np
import pytest

from scenes import rigs
from se23_estimator import load_config
from se23_estimator.files.tag_maps import load_tag_map, tag_map_as_yaml
from support.flights import lively_flight

FLIGHT = lively_flight(14.0)
ROOM = rigs.tag_room(FLIGHT, count=24)


@pytest.fixture
def room(bags, tmp_path):
    unseen = {500: replace(ROOM[0], size=0.1)}
    (tmp_path / "tags.yaml").write_text(tag_map_as_yaml({**rigs.taped(ROOM), **unseen}))
    from scenes.tag_bags import write_tag_bag

    return write_tag_bag(tmp_path / "bag", FLIGHT, rigs.sightings(FLIGHT, ROOM), wrong_rig=True)


@pytest.mark.long
def test_a_run_on_detections_tells_its_calibration_and_makes_the_next_start_right(
    se23, bags, room, tmp_path
):
    first, second = tmp_path / "first", tmp_path / "second"
    status, _, errors = se23(
        "run", room, "--tag-map", tmp_path / "tags.yaml", "--out", first, "-p", "gains.k_w:=6"
    )
    summary, mount = bags.summary(first), rigs.camera_mounting(FLIGHT)
    assert (status, summary["misplaced_tags"]) == (0, [])
    assert "static_transform_publisher" in errors
    camera = summary["calibration"]["camera"]
    assert camera["time_offset"] == pytest.approx(-0.03, abs=1e-3)
    assert np.allclose(camera["position"], mount.position, atol=0.01)
    assert abs(np.dot(camera["orientation_xyzw"], mount.q_xyzw)) > np.cos(np.radians(0.1))
    assert summary["map_tilt_deg"] < 0.5
    assert "camera: time offset" in (first / "report.html").read_text()

    assert load_config(first / "calibration.yaml").gains.k_w == 6.0
    tags = load_tag_map(first / "tags.yaml")
    assert tags.keys() == {*ROOM, 500}
    assert min(tag.position_stddev for tag in tags.values()) < 0.01
    arguments = "--tag-map", first / "tags.yaml", "--config", first / "calibration.yaml"
    assert se23("run", room, *arguments, "--out", second, "--no-report")[0] == 0
    again = bags.summary(second)
    assert not {"mount_differs", "time_offset_differs"} & again["warnings"].keys()
    before, after = (each["errors_whole_flight"]["attitude_deg"] for each in (summary, again))
    assert after < min(0.5 * before, 0.4)


def test_a_bag_of_detections_without_a_tag_map_says_what_to_give(refusal, room, tmp_path):
    assert "--tag-map" in refusal("run", room, "--out", tmp_path / "out")


@pytest.mark.parametrize("estimator", ["ppf", "ppf_kalman"])
@pytest.mark.long
def test_a_real_board_that_leans_and_a_real_mount_are_found(se23, bags, data, tmp_path, estimator):
    folder = data / "recordings/euroc_april_cam0"
    tags = load_tag_map(folder / "tags_as_if_upright.yaml")
    (tmp_path / "four.yaml").write_text(tag_map_as_yaml({k: tags[k] for k in (0, 5, 30, 35)}))
    arguments = "--tag-map", tmp_path / "four.yaml", "-p", f"estimator:={estimator}", "--no-report"
    assert se23("run", folder / "bag", "--out", tmp_path / "out", *arguments)[0] == 0
    summary = bags.summary(tmp_path / "out")
    assert summary["map_tilt_deg"] == pytest.approx(13.0, abs=1.5)
    assert {"map_tilted", "mount_differs", "unmapped_tags"} <= summary["warnings"].keys()
    assert "1-4, 6-29, 31-34" in summary["warnings"]["unmapped_tags"]
    assert error_after_30_s(tmp_path / "out", folder / "reference_as_if_upright.tum") < 0.025


@pytest.mark.long
def test_ppf_beats_single_pictures_of_a_real_board_despite_a_gap_and_a_poor_lens(
    se23, data, tmp_path
):
    folder = data / "recordings/euroc_april_cam0"
    arguments = "--tag-map", folder / "tags.yaml", "--out", tmp_path, "--no-report"
    assert se23("run", folder / "bag", *arguments)[0] == 0
    assert error_after_30_s(tmp_path, folder / "reference.tum") < 0.0113


def error_after_30_s(results, reference_path):
    reference, found = np.loadtxt(reference_path), np.loadtxt(results / "estimate.tum")[6000:]
    true = np.column_stack([np.interp(found[:, 0], reference[:, 0], c) for c in reference.T[1:4]])
    return np.sqrt(np.mean(np.sum((found[:, 1:4] - true) ** 2, axis=1)))
