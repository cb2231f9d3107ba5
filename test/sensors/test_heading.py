"""Orientations and magnetometers."""

import numpy as np
import pytest

from scenes import ground
from scenes.instruments import DATUM, changed, fields, fixes, orientations
from scenes.named import entries
from scenes.own_sensors import stamped
from support.flights import lively_flight
from support.sources import fly_with, outside, placed, rms, yaw_errors

COMPASS = entries(compass="heading", base="wheels")
IRON = (12e-6, -18e-6, 5e-6)
CIRCLES = placed(ground.circling(50.0), 2.9)


def drive(flight, headings, settings=(), **streams):
    streams |= {"compass": headings, "base": ground.wheels(flight, scale=1.0)}
    return fly_with(flight, [], streams, COMPASS | dict(settings))


@pytest.mark.parametrize("yaw", [0.02, -2.0, np.pi])
def test_a_parked_robot_has_its_heading_and_dead_reckoning_runs_that_way(yaw):
    flight = placed(ground.drive(10.0, lambda t: ground.between(4.0, 10.0)(t)), yaw)
    result = drive(flight, orientations(flight))
    assert (yaw_errors(result).max() < 1.0, rms(result) < 0.06, outside(result)) == (
        True,
        True,
        0.0,
    )
    assert result.recording.columns("sd_rz", 1).min() > 0.015


def test_an_orientation_with_no_covariance_gives_the_heading_alone():
    flight = placed(ground.roaming(6.0), 1.0)
    leaning = orientations(placed(ground.on_slope(flight, 10.0), 0.0), turn=-0.2)
    given = [stamped(each.stamp_ns, quaternion=each.orientation) for each in leaning]
    result = drive(flight, given, {"sources.compass.declination": -0.2})
    assert result.worst_after(1.0)[0] < 2.0


def test_an_imu_with_no_orientation_is_named():
    flight = ground.roaming(2.0)
    blank = [changed(e, orientation_covariance=-np.ones(9)) for e in orientations(flight)]
    assert "no orientation" in drive(flight, blank).warnings["invalid_sample"]


@pytest.mark.long
def test_hard_iron_is_found_and_saved_and_then_gives_the_heading_at_once():
    given, settings = fields(CIRCLES, IRON, 0.2), {"sources.compass.declination": 0.2}
    result = drive(CIRCLES, given, settings)
    assert (yaw_errors(result, 35.0).max() < 3.0, outside(result)) == (True, 0.0)
    found = result.estimator.calibration().parameters
    assert found["sources.compass.hard_iron"][:2] == pytest.approx(IRON[:2], abs=1e-6)
    parked = placed(ground.drive(3.0), 1.0)
    assert yaw_errors(drive(parked, fields(parked, IRON, 0.2), settings | found)).max() < 3.0


def test_until_it_has_turned_the_bound_allows_for_hard_iron():
    flight = placed(ground.drive(20.0), 1.0)
    result = drive(flight, fields(flight, IRON))
    assert (yaw_errors(result).min() > 20.0, outside(result)) == (True, 0.0)
    assert "sources.compass.hard_iron" not in result.estimator.calibration().parameters


@pytest.mark.long
def test_a_disturbed_field_is_gated_and_named():
    def disturbance(seconds):
        return np.outer(ground.between(38.0, 46.0)(seconds), (8e-6, 0.0, 3e-6))

    result = drive(CIRCLES, fields(CIRCLES, IRON, disturbance=disturbance))
    assert (yaw_errors(result, 35.0).max() < 5.0, "field_disturbed" in result.warnings) == (
        True,
        True,
    )


def test_a_magnetometer_serves_a_vehicle_that_tilts():
    flight = placed(lively_flight(20.0), -1.0)
    streams = {"compass": fields(flight, IRON), "gps": fixes(flight, 1.0)}
    result = fly_with(
        flight, [], streams, entries(compass="heading", gps="gnss") | {"datum": DATUM}
    )
    assert (yaw_errors(result, 12.0).max() < 4.0, outside(result)) == (True, 0.0)


@pytest.mark.long
def test_a_heading_that_the_course_denies_is_named_with_its_cure_and_left_out():
    flight, settings = placed(ground.circling(25.0), 1.0), entries(gps="gnss") | {"datum": DATUM}
    result = drive(flight, orientations(flight, turn=-np.pi / 2), settings, gps=fixes(flight))
    diagnosis = result.status.diagnosis
    assert (diagnosis.cause, diagnosis.sources) == ("extrinsics", ("compass",))
    assert float(diagnosis.message.split()[-1]) == pytest.approx(-np.pi / 2, abs=0.06)
    assert yaw_errors(result, 22.0).max() < 5.0


@pytest.mark.long
def test_a_small_offset_is_found_against_the_course():
    flight, settings = placed(ground.roaming(30.0), 1.0), entries(gps="gnss") | {"datum": DATUM}
    result = drive(flight, orientations(flight, turn=0.15), settings, gps=fixes(flight))
    assert (yaw_errors(result, 25.0).max() < 3.5, "heading_offset" in result.warnings) == (
        True,
        True,
    )


@pytest.mark.long
def test_with_no_odometry_the_accelerometer_shows_that_a_heading_is_turned():
    flight = placed(lively_flight(25.0), 1.0)
    streams = {"compass": orientations(flight, turn=-np.pi / 2), "gps": fixes(flight)}
    settings = entries(compass="heading", gps="gnss") | {"datum": DATUM}
    result = fly_with(flight, [], streams, settings)
    diagnosis = result.status.diagnosis
    assert (diagnosis.cause, diagnosis.sources) == ("extrinsics", ("compass",))
    assert float(diagnosis.message.split()[-1]) == pytest.approx(-np.pi / 2, abs=0.1)
    assert yaw_errors(result, 23.0).max() < 5.0


@pytest.mark.long
def test_a_field_that_has_changed_for_good_is_learnt_anew():
    flight = placed(ground.circling(80.0), 2.9)
    readings = fields(flight, IRON)[:600] + fields(flight, np.multiply(IRON, -0.5))[600:]
    result = drive(flight, readings)
    assert "field_disturbed" in result.warnings.keys() - result.status.warnings.keys()
    assert yaw_errors(result, 70.0).max() < 5.0
