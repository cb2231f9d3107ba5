from dataclasses import replace

import numpy as np

from scenes import ground
from se23_estimator import Pose
from se23_estimator.evaluation.replay import arrivals
from support.flights import fly, scene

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
