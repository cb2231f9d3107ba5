"""Tags or poses in a map of their own, beside fixes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from scenes import ground
from scenes.instruments import DATUM, fixes, seconds_of
from scenes.named import entries
from scenes.poses import measured
from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.geodesy import Datum
from se23_estimator.evaluation.errors import compare
from support.sources import fly_with, outside, placed, rms

ENU_T_BARN = Pose(rot.exp((0.0, 0.0, 2.0)), (35.0, -20.0, 1.5))
IN_BARN = ground.circling(30.0)
FLIGHT = replace(IN_BARN, truth=IN_BARN.truth.seen_from(ENU_T_BARN))
SOURCES = entries(gps="gnss", base="wheels", slam="pose")


@cache
def tags():
    return ground.among_tags(IN_BARN)


def drive(indoors, outdoors, kind="poses", stddev=0.01, own=IN_BARN, **settings):
    """The spans say when the barn's map is seen, and when the sky."""
    seen = [
        e
        for e in (tags() if kind == "tags" else measured(own))
        if ground.within(e.stamp_ns, indoors)
    ]
    streams = {
        "gps": [e for e in fixes(FLIGHT, stddev) if ground.within(e.stamp_ns, outdoors)],
        "base": ground.wheels(FLIGHT),
        "slam": seen * (kind == "poses"),
    }
    return fly_with(FLIGHT, seen * (kind == "tags"), streams, SOURCES | settings)


def largest_step(result, after_s=0.0):
    errors = result.comparison.position[result.comparison.seconds > after_s]
    return np.linalg.norm(np.diff(errors, axis=0), axis=1).max()


@pytest.mark.parametrize("kind", ["poses", "tags"])
@pytest.mark.long
def test_a_robot_drives_into_a_barn_and_out_without_a_jump_and_saves_the_tie(kind):
    result = drive([(11.0, 23.0)], [(0.0, 10.0), (22.0, 30.0)], kind, datum=DATUM)
    assert (largest_step(result, 6.0) < 0.1, rms(result, after_s=6.0) < 0.1) == (True, True)
    assert (outside(result), result.status.relocalisations, result.status.diagnosis) == (0, 0, None)
    found = result.estimator.calibration().parameters
    assert found["own_map"] == pytest.approx((35.0, -20.0, 1.5, 2.0), abs=0.1)
    assert "own_map" in result.warnings["maps_tied"]
    again = drive([(0.0, 10.0)], [(12.0, 30.0)], kind, datum=DATUM, **found)
    assert (largest_step(again, 2.0) < 0.15, rms(again, after_s=1.0) < 0.1) == (True, True)


@pytest.mark.parametrize(("kind", "stddev"), [("poses", 0.01), ("tags", 0.01), ("poses", 0.5)])
@pytest.mark.long
def test_a_start_in_the_barn_keeps_its_map_and_finds_that_maps_datum(kind, stddev):
    result = drive([(0.0, 16.0)], [(4.0, 30.0)], kind, stddev)
    result.comparison = compare(result.recording.trajectory, IN_BARN.truth)
    assert (largest_step(result, 2.0) < 0.1, outside(result)) == (True, 0.0)
    assert rms(result) < 0.05 + 0.3 * stddev
    found = result.estimator.calibration().parameters
    origin = Datum(*DATUM).to_map(*found["datum"])
    assert origin == pytest.approx(ENU_T_BARN.position, abs=0.05 + 3.0 * stddev)
    assert found["datum_yaw"] == pytest.approx(2.0, abs=0.03 + 0.3 * stddev)
    assert "maps_untied" in result.warnings


@pytest.mark.long
def test_a_datum_that_is_given_stays_the_maps_and_until_then_nothing_is_trusted():
    result = drive([(0.0, 30.0)], [(0.0, 30.0)], datum=DATUM)
    late = result.comparison.seconds > 1.0
    is_wrong = np.linalg.norm(result.comparison.position, axis=1) > 0.3
    assert not (is_wrong & late & result.recording.trusted).any()
    assert (rms(result, after_s=12.0) < 0.05, result.status.trusted) == (True, True)


@pytest.mark.long
def test_poses_in_the_datums_own_frame_need_no_tie():
    result = drive([(10.0, 30.0)], [(0.0, 20.0)], stddev=0.5, own=FLIGHT, datum=DATUM)
    assert rms(result, after_s=12.0) < 0.02
    assert "own_map" not in result.estimator.calibration().parameters


@pytest.mark.long
def test_a_tie_from_a_localisers_wrong_first_pose_is_given_up():
    wrong = measured(placed(IN_BARN, 1.0, (3.0, 0.0, 0.0)))[100:105]
    streams = {
        "gps": fixes(FLIGHT),
        "base": ground.wheels(FLIGHT),
        "slam": wrong + measured(IN_BARN)[105:],
    }
    result = fly_with(FLIGHT, [], streams, SOURCES | {"datum": DATUM})
    found = result.estimator.calibration().parameters["own_map"]
    assert (found == pytest.approx((35.0, -20.0, 1.5, 2.0), abs=0.05), outside(result)) == (
        True,
        0.0,
    )


def test_fixes_take_over_from_a_map_that_is_lost_before_the_tie():
    streams = {
        "gps": [e for e in fixes(FLIGHT) if seconds_of(e) > 16.0],
        "slam": measured(IN_BARN)[:10],
    }
    result = fly_with(FLIGHT, [], streams, SOURCES | {"datum": DATUM})
    assert rms(result, after_s=20.0) < 0.1
