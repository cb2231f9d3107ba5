"""Fixes, a receiver's velocity, and a map that is far from its datum."""

from dataclasses import replace

import numpy as np
import pytest

from scenes import ground
from scenes.instruments import DATUM, changed, fixes, pressures, seconds_of, vector, velocities
from scenes.named import entries, mounted
from scenes.poses import as_position, measured
from se23_estimator import Config, Estimator, InputError, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.geodesy import Datum, geocentric
from se23_estimator.evaluation.recording import consistency
from support.sources import fly_with, outside, placed, rms, yaw_errors

ANTENNA = Pose(position=(-0.6, 0.3, 0.5))
GPS = entries(gps="gnss") | {"datum": DATUM}
GO = ground.between(1.0, np.inf, 3.0)
DRIVE = placed(
    ground.drive(
        24.0,
        lambda t: GO(t) * (4.0 + 2.0 * np.sin(0.7 * t)),
        lambda t: 0.3 * GO(t) * np.sin(0.5 * t),
    ),
    2.2,
    (30.0, -20.0, 3.0),
)
SHORT = placed(ground.roaming(6.0), 0.0, (5.0, 0.0, 0.0))


def test_the_geodesy_agrees_with_the_ellipsoids_radii_and_turns_back():
    equator = Datum(0.0, 0.0, 0.0)
    assert equator.to_map(0.0, 0.001, 0.0)[0] == pytest.approx(111.3195, abs=1e-3)
    assert equator.to_map(0.001, 0.0, 0.0)[1] == pytest.approx(110.5743, abs=1e-3)
    datum = Datum(-41.0, 179.99, 30.0, 0.4)
    assert datum.to_map(*datum.to_geodetic((4e4, -3e4, 7.0))) == pytest.approx(
        (4e4, -3e4, 7.0), abs=1e-4
    )
    step = Pose(rot.exp((0.0, 0.0, 1.0)), (20.0, 5.0, 1.0))
    there = datum.moved(step).to_map(*datum.to_geodetic((step @ ANTENNA).position))
    assert there == pytest.approx(ANTENNA.position, abs=1e-4)


def test_rtk_is_believed_through_its_lever_and_its_delay_is_found():
    streams = {"gps": fixes(DRIVE, antenna=ANTENNA, late_s=0.2)}
    result = fly_with(DRIVE, [], streams, GPS | mounted("gps", ANTENNA))
    assert (rms(result, after_s=14.0) < 0.1, outside(result)) == (True, 0.0)
    assert result.estimator.calibration().sources["gps"].time_offset == pytest.approx(
        -0.2, abs=0.02
    )
    assert (result.status.state, result.status.trusted) == ("tracking", True)
    assert "feature_noise" not in result.warnings


@pytest.mark.long
def test_an_error_that_lasts_is_in_the_covariance_and_each_bound_has_its_own_limit():
    streams = {"gps": fixes(DRIVE, 1.5, 10.0), "base": ground.wheels(DRIVE)}
    result = fly_with(DRIVE, [], streams, GPS | entries(base="wheels"))
    status, estimator = result.status, result.estimator
    assert consistency(result.recording, result.comparison)[1] < 2.0
    assert result.recording.columns("sd_px", 2)[-1].min() > 1.2
    assert status.horizontal_bound < 8.0 < 12.0 < status.vertical_bound < status.position_bound
    assert "time_offset_differs" not in result.warnings
    trusted = []
    for horizontal, vertical in ((0.0, 0.0), (8.0, 0.0), (8.0, 5.0), (8.0, 20.0), (0.0, 20.0)):
        estimator.configure(
            {"horizontal_alert_limit": horizontal, "vertical_alert_limit": vertical}
        )
        trusted.append(estimator.status().trusted)
    assert trusted == [False, True, False, True, False]


def test_rtk_that_comes_and_goes_is_followed_and_one_false_claim_is_not():
    def stddev(seconds):
        return np.where((seconds > 8.0) & (seconds < 19.0), 1.0, 0.01)

    given = fixes(DRIVE, stddev)
    given[85] = changed(given[85], position_covariance=given[0].position_covariance)
    result = fly_with(DRIVE, [], {"gps": given}, GPS)
    assert (outside(result), result.status.sources["gps"].rejections) == (0.0, 0)
    assert rms(result, after_s=22.0) < 0.05


def test_a_step_within_the_declared_error_is_not_ridden_out():
    given = fixes(DRIVE, 0.01, 10.0)
    declared = fixes(DRIVE, 2.0)[0].position_covariance
    steps = (changed(e, latitude=e.latitude + 6e-5 * (seconds_of(e) > 20.0)) for e in given)
    result = fly_with(
        DRIVE, [], {"gps": [changed(e, position_covariance=declared) for e in steps]}, GPS
    )
    assert 1 <= result.status.sources["gps"].rejections <= 2


@pytest.mark.parametrize(
    "nothing",
    [
        {"status": type("Status", (), {"status": -1})},
        {"latitude": np.nan},
        {"latitude": 0.0, "longitude": 0.0},
        {"position_covariance": 1e6 * np.eye(3).ravel()},
    ],
)
def test_no_fix_is_a_gap_and_never_the_datum(nothing):
    given = fixes(SHORT)
    early = [changed(changed(each, longitude=9.0), **nothing) for each in given[:15]]
    result = fly_with(SHORT, [], {"gps": early + given[15:]}, entries(gps="gnss"))
    assert result.estimator.datum().longitude == given[15].longitude
    assert (result.status.drops["no_fix"] >= 14, "no_fix" in result.warnings) == (True, True)
    assert result.estimator.calibration().parameters["datum"][0] == pytest.approx(
        given[15].latitude, abs=1e-9
    )


def test_a_receiver_that_has_lost_its_fix_is_not_reported_as_fused():
    flight = ground.roaming(10.0)
    given = fixes(flight)
    lost = [changed(each, latitude=np.nan) for each in given[25:]]
    result = fly_with(flight, [], {"gps": given[:25] + lost}, GPS)
    assert result.status.sources["gps"].state == "gated"


@pytest.mark.parametrize(("status", "stddev"), [(-2, 2.5), (0, 2.5), (1, 1.5), (2, 0.5)])
def test_without_a_covariance_the_status_gives_the_error(status, stddev):
    given = [changed(each, position_covariance=np.zeros(9)) for each in fixes(SHORT)]
    for each in given:
        each.status.status = status
    matrix = np.diag([1.0, 1.0, 4.0]).ravel() * stddev**2
    declared = [changed(each, position_covariance=matrix) for each in given]
    ours, theirs = (fly_with(SHORT, [], {"gps": e[:10]}, GPS).status for e in (given, declared))
    assert ours.horizontal_bound == theirs.horizontal_bound > 4.0 * stddev


def test_without_an_altitude_the_height_is_held():
    result = fly_with(DRIVE, [], {"gps": [changed(e, altitude=np.nan) for e in fixes(DRIVE)]}, GPS)
    assert rms(result, after_s=10.0) < 0.05
    assert np.ptp(result.recording.columns("pz", 1)[1000:]) < 0.1


def test_a_start_at_speed_converges_in_its_bound():
    flight = placed(
        ground.drive(15.0, lambda t: 25.0 + 2.0 * np.sin(t), lambda t: 0.1 * np.sin(t)), 1.0
    )
    result = fly_with(flight, [], {"gps": fixes(flight, 0.5)}, GPS)
    assert (rms(result, after_s=3.0) < 1.5, outside(result), result.status.inflations) == (
        True,
        0.0,
        0,
    )


def test_fifty_kilometres_from_the_datum_gravity_velocity_and_pressure_are_right():
    datum = Datum(*DATUM)
    origin = datum.to_map(DATUM[0] + 0.3, DATUM[1] + 0.5, DATUM[2])
    away = ground.drive(20.0, lambda t: 25.0 + 3.0 * np.sin(t), lambda t: 0.1 * np.sin(t))
    there = Pose(datum.map_q_enu(origin), origin)
    far = replace(away, truth=placed(away, 0.7).truth.seen_from(there))
    streams = {
        "gps": fixes(far),
        "speed": velocities(far, "map", stddev=0.01),
        "air": pressures(far, False, -400.0),
    }
    result = fly_with(far, [], streams, GPS | entries(speed="velocity", air="height"))
    assert (np.hypot(*origin[:2]) > 5e4, origin[2] < -190.0) == (True, True)
    assert rms(result, slice(3), 10.0) < 0.2
    up = rot.rotate(datum.map_q_enu(far.truth.positions[-1]), (0.0, 0.0, 1.0))
    assert result.estimator.history.latest.state.gravity == pytest.approx(
        rot.scaled(up, -9.81), abs=1e-3
    )
    assert not any(each.rejections for each in result.status.sources.values())
    assert outside(result) == 0.0
    climb = result.estimator.calibration().sources["speed"].unknowns["climb_bias"]
    assert (abs(climb.value[0]) < 0.05, result.status.sources["air"].noise_scale < 0.6) == (
        True,
        True,
    )
    assert result.status.sources["air"].nis < 0.2


def test_a_receivers_velocity_is_its_antennas_and_its_climb_is_biased():
    streams = {
        "gps": fixes(DRIVE, 0.05, antenna=ANTENNA),
        "speed": velocities(DRIVE, "map", ANTENNA, bias=(0.0, 0.0, 0.1)),
    }
    settings = GPS | entries(speed="velocity")

    def with_tf(estimator, _):
        estimator.host.transforms = type("Tf", (), {"lookup": lambda *_: (ANTENNA, 0)})()

    result = fly_with(DRIVE, [], streams, settings, each=with_tf)
    speed = result.estimator.calibration().sources["speed"]
    assert speed.declared_base_T_sensor.position == pytest.approx(ANTENNA.position)
    assert speed.unknowns["climb_bias"].value[0] == pytest.approx(0.1, abs=0.04)
    assert yaw_errors(result, 10.0).max() < 2.0


def test_a_velocity_toward_north_waits_for_a_heading():
    streams = {"speed": velocities(DRIVE, "map"), "base": ground.wheels(DRIVE, scale=1.0)}
    result = fly_with(DRIVE, [], streams, entries(speed="velocity", base="wheels"), align=True)
    assert (result.status.sources["speed"].rejections, result.status.sources["speed"].fused) == (
        0,
        0,
    )


def test_unnamed_positions_beside_fixes_are_not_counted_twice():
    copies = [as_position(each, 0.01) for each in measured(SHORT, 5.0)]
    result = fly_with(SHORT, [], {"gps": fixes(SHORT), "pose": copies}, GPS)
    assert (list(result.status.sources), "repeated_fixes" in result.warnings) == (["gps"], True)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"datum": (120.0, 8.0, 0.0)}, "latitude and the longitude"),
        ({"datum": DATUM, "map_axes": "ned"}, "enu"),
    ],
)
def test_a_datum_that_cannot_be_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Config().updated(settings)


def test_the_first_fix_after_a_long_outage_does_not_seem_to_show_the_heading():
    flight = placed(ground.roaming(54.0), 1.0)
    given = [each for each in fixes(flight, 0.015) if not 20.0 < seconds_of(each) < 50.0]
    assert outside(fly_with(flight, [], {"gps": given}, GPS)) == 0.0


@pytest.mark.parametrize(
    ("frame", "spoil", "words"),
    [
        ("gps", lambda v: v, "set sources.speed.axes to enu"),
        ("map", lambda v: vector((v.y, v.x, -v.z)), "toward north and east"),
        ("map", lambda v: vector((3.6 * v.x, 3.6 * v.y, v.z)), "times too large"),
    ],
)
def test_a_velocity_in_other_axes_or_units_is_named_and_left_out(frame, spoil, words):
    given = velocities(DRIVE, "map")
    for each in given:
        each.header.frame_id, each.twist.twist.linear = frame, spoil(each.twist.twist.linear)
    result = fly_with(
        DRIVE, [], {"gps": fixes(DRIVE), "speed": given}, GPS | entries(speed="velocity")
    )
    diagnosis = result.status.diagnosis
    assert (diagnosis.cause, diagnosis.sources, words in diagnosis.message) == (
        "twist",
        ("speed",),
        True,
    )
    assert rms(result, after_s=20.0) < 0.1


def test_proj_is_loaded_with_the_source_and_not_at_its_first_fix():
    geocentric.cache_clear()
    Estimator(Config())
    assert not geocentric.cache_info().currsize
    Estimator(Config().updated({"sources.gps.type": "gnss"}))
    assert geocentric.cache_info().currsize
