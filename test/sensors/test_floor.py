from dataclasses import replace

import numpy as np
import pytest

from scenes import ground
from scenes.named import entries
from se23_estimator import Pose
from se23_estimator.evaluation.replay import arrivals
from support.flights import fly, scene
from support.liars import amcl
from support.sources import fly_with, outside

DRIVE = ground.roaming(20.0)


def in_the_dark(flight, planar):
    events = arrivals(flight, ground.landmarks(flight, ((5.0, 20.0),)), 0.0, ground.wheels(flight))
    return fly(flight, None, events=events, planar=planar)


def test_planar_holds_height_roll_and_pitch_on_a_floor_at_any_height():
    raised = replace(DRIVE, truth=DRIVE.truth.seen_from(Pose(position=(0.0, 0.0, -1.2))))
    free, held = (in_the_dark(raised, planar) for planar in (False, True))
    heights = [np.ptp(each.comparison.position[1000:, 2]) for each in (free, held)]
    assert heights[1] < min(0.01, 0.5 * heights[0])
    assert np.abs(held.comparison.position[1000:, 2]).max() < 0.02
    assert np.degrees(np.abs(held.comparison.attitude[1000:, :2]).max()) < 0.3
    assert "off_the_floor" not in held.warnings


def test_planar_is_not_forced_on_a_flight_and_that_is_said():
    result = fly(*scene(6.0), planar=True)
    assert (result.is_on_track_after(2.0), "off_the_floor" in result.warnings) == (True, True)


RAMP = ground.drive(24.0, lambda t: 0.8 * ground.between(1.0, 50.0)(t), lambda t: 0.1 * np.sin(t))


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(("degrees", "from_x"), [(1.7, 4.0), (10.0, -np.inf)])
def test_on_a_slope_the_wheels_take_the_height_over(planar, degrees, from_x):
    flight = ground.on_slope(RAMP, degrees, from_x)
    streams = {"amcl": amcl(flight), "wheels": ground.wheels(flight)}
    result = fly_with(flight, [], streams, entries(amcl="pose") | {"planar": planar})
    assert (outside(result), "off_the_floor" in result.warnings) == (0.0, planar)
    assert abs(result.comparison.position[-1, 2]) < 0.4 * flight.truth.positions[-1, 2]


def test_without_wheels_the_bound_covers_the_climb():
    flight = ground.on_slope(RAMP, 5.0, 4.0)
    result = fly_with(flight, [], {"amcl": amcl(flight)}, entries(amcl="pose"))
    assert (abs(result.comparison.position[-1, 2]) > 1.0, outside(result)) == (True, 0.0)


def test_in_a_lift_the_floor_is_given_up_and_taken_again_at_the_next_level():
    flight = ground.drive(16.0, climb=lambda t: 0.4 * ground.between(5.0, 10.0)(t))
    result = fly(flight, ground.landmarks(flight, ((12.0, 16.0),)), planar=True)
    assert ("off_the_floor" in result.warnings, outside(result)) == (True, 0.0)
    assert abs(result.comparison.position[-1, 2]) < 0.02
