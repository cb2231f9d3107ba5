from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from scenes import one_tag, rigs
from scenes.tag_camera import TagCamera
from scenes.tag_scene import among_tags
from se23_estimator import load_config
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.files.calibration_files import calibration_as_yaml
from support.flights import fly_among, lively_flight

FLIGHT = lively_flight(12.0)
CHEAP = TagCamera(focal_scale=1.03, centre=(0.006, -0.004), k1=-0.02, readout=0.03)
HELD = {
    f"calibration.{name}_stddev": 0.0
    for name in ("focal", "centre", "distortion", "readout", "tag_size")
}


@cache
def scene():
    true = rigs.tag_room(FLIGHT, count=24)
    given = {key: replace(tag, size=tag.size / 1.02) for key, tag in true.items()}
    return replace(among_tags(FLIGHT, CHEAP, tags=true), tags=given)


@cache
def estimated():
    return fly_among(scene())


def quantities(result):
    found = result.estimator.calibration()
    return {**found.sensors["camera"].optics, "tag_scale": found.scales["tag_scale"]}


def test_a_cheap_lens_a_rolling_shutter_and_a_print_are_found_and_nothing_else_is_blamed():
    true = {"centre_xy": CHEAP.centre, "tag_scale": 1.02}
    for name, found in quantities(estimated()).items():
        misses = np.subtract(found.value, true.get(name) or getattr(CHEAP, name))
        assert (np.abs(misses) < 3.0 * np.array(found.stddev)).all()
        assert (found.observed, found.differs) == (True, True)
    assert estimated().position_error(6.0) < 0.012
    assert not {"mount_differs", "misplaced_tags"} & estimated().warnings.keys()
    assert "3.0% in focal length" in estimated().warnings["lens_differs"]


def test_a_deviation_of_zero_holds_the_optics_as_declared():
    result = fly_among(scene(), HELD)
    for found in quantities(result).values():
        assert (found.value, any(found.stddev)) == (found.declared, False)
    assert result.position_error(6.0) > 3.0 * estimated().position_error(6.0)


def test_saved_optics_serve_without_being_estimated_again(tmp_path):
    first = estimated().estimator
    (tmp_path / "c.yaml").write_text(calibration_as_yaml(first.calibration(), first.config))
    result = fly_among(scene(), HELD, load_config(tmp_path / "c.yaml"))
    assert quantities(result)["readout"].value == pytest.approx([0.03], abs=1e-3)
    assert result.position_error(6.0) < 0.012
    assert "lens_differs" not in result.warnings


def test_the_optics_stay_put_while_parked_before_one_tag():
    for found in quantities(fly_among(one_tag.parked(1.5, duration=10.0))).values():
        assert (
            np.abs(np.subtract(found.value, found.declared)) <= 0.2 * np.array(found.stddev)
        ).all()
        assert (found.observed, found.differs) == (False, False)


def test_a_camera_that_shakes_while_its_rows_are_read_does_not_bend_the_pose():
    shaking = np.random.default_rng(0).normal(0.0, 0.002, (len(FLIGHT.truth), 3))
    truth = replace(FLIGHT.truth, q_xyzw=rot.turned_each(shaking, FLIGHT.truth.q_xyzw))
    shaken = among_tags(replace(FLIGHT, truth=truth), TagCamera(readout=0.03))
    assert fly_among(shaken).position_error(6.0) < 0.02
