from dataclasses import replace

import numpy as np
import pytest

from scenes import rigs
from scenes.mistakes import MISTAKES
from scenes.tag_camera import TagCamera
from scenes.tag_scene import among_tags
from se23_estimator.files.tag_maps import tag_map_as_yaml
from support.flights import lively_flight

FLIGHT = lively_flight(9.0)


@pytest.fixture
def recorded(bags, tmp_path):
    from scenes.tag_bags import write_scene

    def record(mistake=None, camera=None, **options):
        scene = among_tags(FLIGHT, camera or TagCamera(), tags=rigs.tag_room(FLIGHT, count=24))
        scene = MISTAKES[mistake][1](scene) if mistake else scene
        (tmp_path / "tags.yaml").write_text(tag_map_as_yaml(scene.tags))
        return write_scene(tmp_path / "bag", scene, **options), "--tag-map", tmp_path / "tags.yaml"

    return record


@pytest.mark.long
def test_a_run_leads_with_the_diagnosis_saves_nothing_and_takes_the_cure(
    se23, bags, recorded, tmp_path
):
    arguments, out = recorded("tags with z into the wall"), tmp_path / "wrong"
    status, _, errors = se23("run", *arguments, "--out", out)
    summary = bags.summary(out)
    assert (status, errors.startswith("warning: tag_axes: "), errors.count("\n")) == (0, True, 1)
    assert summary["diagnosis"] == {
        "cause": "tag_axes",
        "message": summary["warnings"]["tag_axes"],
        "sources": ["features"],
    }
    assert not {"calibration.yaml", "tags.yaml"} & {each.name for each in out.iterdir()}
    assert "Do not trust this run: the map&#x27;s tags" in (out / "report.html").read_text()

    line = summary["diagnosis"]["message"].partition("tag map: ")[2]
    arguments[2].write_text(f"{line}\n{arguments[2].read_text()}")
    assert se23("run", *arguments, "--out", tmp_path / "right", "--no-report")[2] == ""
    summary = bags.summary(tmp_path / "right")
    assert (summary["diagnosis"], summary["bound"]["share_outside"]) == (None, 0.0)
    states = np.genfromtxt(tmp_path / "right/states.csv", delimiter=",", names=True)
    assert np.median(states["bound_p"]) == pytest.approx(summary["bound"]["median_m"], rel=1e-2)
    assert (states["bound_r"] > 0.0).all()
    assert (states["trusted"] == (states["bound_p"] < 0.5)).all()
    wrong = np.genfromtxt(out / "states.csv", delimiter=",", names=True)
    assert (states["trusted"][-1], wrong["trusted"][-1]) == (1, 0)


def test_detections_in_raw_pictures_are_named_and_work_once_that_is_said(
    se23, bags, recorded, tmp_path
):
    pytest.importorskip("cv2", reason="OpenCV is not installed")
    info = replace(TagCamera().nominal, d=np.array([-0.15, 0.0, 0.0, 0.0, 0.0]))
    arguments = *recorded(camera=TagCamera(k1=-0.15), camera_info=info), "--no-report"
    se23("run", *arguments, "--out", tmp_path / "wrong")
    assert bags.summary(tmp_path / "wrong")["diagnosis"]["cause"] == "unrectified"
    assert se23("run", *arguments, "--out", tmp_path / "right", "-p", "pictures:=raw")[2] == ""
    assert abs(bags.summary(tmp_path / "right")["calibration"]["camera"]["k1"]) < 0.003


@pytest.mark.parametrize("mistake", ["camera_link", "gyro's z inverted", "no gravity"])
def test_a_survey_refuses_with_the_cause(refusal, recorded, tmp_path, mistake):
    line = refusal("survey", recorded(mistake)[0], "--tag-size", 0.25, "--out", tmp_path / "out")
    assert line.startswith(f"error: {MISTAKES[mistake][0]}: ")


@pytest.mark.parametrize("mistake", ["focal length 20% off", "raw pictures"])
def test_a_survey_names_a_lens_that_is_grossly_off(se23, bags, recorded, tmp_path, mistake):
    out = tmp_path / "out"
    se23("survey", recorded(mistake)[0], "--tag-size", 0.25, "--out", out, "--no-report")
    assert bags.summary(out)["diagnosis"]["cause"] == MISTAKES[mistake][0]
    assert not (out / "calibration.yaml").exists()
