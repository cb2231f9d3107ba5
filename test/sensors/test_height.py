"""Pressures, a range finder and a DVL, and poses that give one axis."""

import numpy as np
import pytest

from scenes import ground
from scenes.instruments import (
    DATUM,
    beams,
    changed,
    fixes,
    orientations,
    pressures,
    seconds_of,
    velocities,
)
from scenes.named import entries, mounted
from scenes.poses import measured
from se23_estimator import Pose, PoseSample
from se23_estimator.core.geometry import rotation as rot
from support.sources import fly_with, outside, placed, rms, yaw_errors

DOWN = Pose(rot.exp((0.0, np.pi / 2, 0.0)), (0.1, 0.0, -0.05))
DVL = Pose(rot.exp((np.pi, 0.0, 0.0)), (-0.4, 0.0, -0.2))
GO, UP = ground.between(1.0, np.inf), slice(2, 3)


def climbing(speed, duration=20.0):
    return ground.drive(duration, GO, lambda t: 0.2 * GO(t), climb=lambda t: speed * GO(t))


@pytest.mark.parametrize("depth", [0.1, 12.0])
def test_under_water_a_dvl_a_pressure_and_a_compass_dead_reckon(depth):
    flight = placed(climbing(-0.3), 2.0, (0.0, 0.0, -depth))
    lost = [
        changed(e, twist=changed(e.twist, covariance=-np.ones(36))) if 8 < seconds_of(e) < 10 else e
        for e in velocities(flight, "dvl", DVL, 0.01)
    ]
    streams = {"dvl": lost, "depth": pressures(flight, True), "compass": orientations(flight)}
    settings = entries(dvl="velocity", depth="height", compass="heading") | mounted("dvl", DVL)
    result = fly_with(flight, [], streams, settings)
    assert (rms(result, UP, 4.0) < 0.02 * (depth + 6.0), rms(result) < 0.3) == (True, True)
    assert (result.status.sources["dvl"].rejections, outside(result)) == (0, 0.0)


@pytest.mark.long
def test_a_barometer_holds_the_height_through_an_outage_and_the_weather():
    flight = placed(climbing(0.5, 40.0), 0.0, (0.0, 0.0, 80.0))
    streams = {
        "gps": [each for each in fixes(flight, 0.05) if 3.0 < seconds_of(each) < 15.0],
        "air": pressures(flight, False, lambda t: -500.0 + 0.01 * t),
    }
    result = fly_with(flight, [], streams, entries(gps="gnss", air="height") | {"datum": DATUM})
    assert (rms(result, UP, 4.0) < 0.6, result.status.sources["air"].rejections) == (True, 0)
    assert result.status.vertical_bound < 5.0 < result.status.horizontal_bound
    assert "sources.air.offset" not in result.estimator.calibration().parameters


def test_one_wild_pressure_does_not_turn_air_into_water():
    flight = climbing(0.5, 8.0)
    given = pressures(flight, False, -500.0)
    given[60] = changed(given[60], fluid_pressure=150_000.0)
    assert rms(fly_with(flight, [], {"air": given}, entries(air="height")), UP) < 0.5


def test_a_range_finder_takes_a_table_for_a_step_of_the_ground():
    flight = placed(climbing(0.1), 0.0, (0.0, 0.0, 1.5))
    streams = {"beam": beams(flight, DOWN, lambda t: 0.8 * (t > 10.0))}
    streams["flow"] = velocities(flight, "flow")
    for each in streams["flow"]:
        each.twist.covariance = np.diag([1e-3, 1e-3, *[1e6] * 4]).ravel()
    result = fly_with(
        flight, [], streams, entries(beam="height", flow="velocity") | mounted("beam", DOWN)
    )
    assert rms(result, UP) < 0.1
    assert result.status.sources["beam"].rejections < 20


def test_a_beam_that_looks_ahead_is_named():
    flight = climbing(0.1, 4.0)
    streams = {"beam": beams(flight, DOWN, lambda t: t - 5.0), "wheels": ground.wheels(flight)}
    assert (
        "x axis" in fly_with(flight, [], streams, entries(beam="height")).warnings["beam_not_down"]
    )


@pytest.mark.parametrize("blank", [0.0, 1e6])
def test_poses_of_a_height_alone_and_of_a_heading_alone_are_fused(blank):
    flight = placed(climbing(0.2, 10.0), 2.0, (0.0, 0.0, 4.0))

    def only(axis, pose_of):
        covariance = np.diag(np.where(np.arange(6) == axis, 1e-4, blank))
        return [
            PoseSample(e.stamp_ns, pose_of(e.map_T_sensor), covariance) for e in measured(flight)
        ]

    streams = {
        "z": only(2, lambda pose: Pose(position=(0.0, 0.0, pose.position[2]))),
        "yaw": only(5, lambda pose: Pose(rot.exp((0.0, 0.0, rot.yaw_of(pose.q_xyzw))))),
        "dvl": velocities(flight, "dvl", stddev=0.01),
    }
    result = fly_with(flight, [], streams, entries(z="pose", yaw="pose", dvl="velocity"))
    assert (rms(result, UP) < 0.02, yaw_errors(result, 1.0).max() < 1.0) == (True, True)
    assert (rms(result) < 0.3, "not_on_map" in result.status.warnings) == (True, False)
