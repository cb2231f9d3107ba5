from dataclasses import replace

import numpy as np
import pytest

from scenes import ground, rigs
from scenes.tag_camera import TagCamera
from scenes.tag_scene import among_tags
from se23_estimator import Pose
from se23_estimator.evaluation.recording import integrity
from support.flights import both_estimators, fly, fly_among, lively_flight, scene


def outside(result):
    return integrity(result.recording, result.comparison)[0]


def bounds(result, start=0.0, end=np.inf):
    seconds = result.comparison.seconds
    return result.recording.columns("bound_p", 1)[(start <= seconds) & (seconds < end), 0]


def changed(scene, start, end, change):
    seen = [
        (at, change(found) if ground.within(at, [(start, end)]) else found)
        for at, found in scene.seen
    ]
    return replace(scene, seen=seen)


def blind(found):
    return found.select(found.ids < 0)


@both_estimators
def test_the_bound_holds_between_frames_and_through_a_blackout_and_is_tight(estimator):
    flight, frames = scene(14.0)
    result = fly(flight, frames[:120] + frames[220:], estimator=estimator)
    share, ratio = integrity(result.recording, result.comparison)
    assert (share, ratio < 8.0) == (0.0, True)
    assert bounds(result, 10.5, 11.0).min() > 0.5 > 0.1 > bounds(result, 12.0).max()
    estimate = result.estimator.estimate()
    last = result.recording.columns("bound_p", 2)[-1]
    assert (estimate.position_bound, estimate.attitude_bound) == pytest.approx(last, rel=1e-3)


def test_the_pose_is_trusted_while_the_bound_is_under_the_limit():
    result = fly(*scene(3.0))
    assert result.status.trusted
    result.estimator.configure({"position_alert_limit": 0.9 * result.status.position_bound})
    assert not result.status.trusted


def test_the_papers_filter_has_no_bound_and_is_never_trusted():
    flight, frames = scene(1.0)
    result = fly(flight, frames[:1], estimator="paper")
    assert (result.status.position_bound, result.status.trusted) == (None, False)


def test_the_bound_covers_a_tag_that_is_misplaced_by_less_than_the_tests_can_tell():
    flight, wall = ground.drive(4.0), rigs.tag_room(ground.drive(1.0), count=4)[1]
    tag = replace(
        wall, map_T_tag=Pose(wall.map_T_tag.q_xyzw, (0.8, 0.1, 0.1)), rotation_stddev=0.003
    )
    scene = among_tags(flight, TagCamera(), tags={1: tag})
    held = {**rigs.AS_DECLARED, "calibration.focal_stddev": 0.0}
    result = fly_among(replace(scene, tags=rigs.moved({1: tag}, 1, (0.0, 0.19, 0.0))), held)
    assert np.linalg.norm(result.comparison.position[-1]) > 0.18
    assert outside(result) == 0.0


def test_the_bound_covers_a_robot_that_is_carried_gently_in_the_dark():
    carry = ground.between(4.0, 10.0, 1.0)
    flight = ground.drive(12.0, lambda t: 0.5 * carry(t))
    scene = changed(among_tags(flight, TagCamera()), 3.5, 11.0, blind)
    result = fly_among(scene.on_wheels(ground.wheels(ground.drive(12.0))))
    assert result.worst_after(0.0)[1] > 1.0
    assert outside(result) < 0.01
    assert bounds(result, 11.7).max() < 0.5


def test_one_tag_places_a_robot_that_was_carried_though_its_wheels_stood():
    def only_one(found):
        return found.select(found.ids == key)

    flight = ground.drive(13.0, lambda t: 0.3 * ground.between(4.0, 7.0, 0.5)(t))
    scene = among_tags(flight, TagCamera()).on_wheels(ground.wheels(ground.drive(13.0)))
    key = scene.seen[-1][1].ids[0]
    result = fly_among(changed(changed(scene, 3.5, 8.5, blind), 8.5, 13.0, only_one))
    assert result.worst_after(9.5)[1] < 0.2 < result.worst_after(7.5)[1]


def test_a_stop_in_the_dark_leaves_the_bound_as_it_was():
    flight = ground.circling(16.0, stop=(8.0, 15.0))
    scene = changed(among_tags(flight, TagCamera()), 7.0, 16.0, blind)
    result = fly_among(scene.on_wheels(ground.wheels(flight)))
    assert bounds(result, 14.0, 14.5).max() < bounds(result, 9.5, 10.0).max() + 0.02 < 0.5


def test_six_frames_of_a_false_tag_in_a_gap_are_ignored():
    flight = lively_flight(9.0)
    scene = among_tags(flight, TagCamera())
    known = scene.seen[60][1].ids[0]
    dark = changed(changed(scene, 5.0, 7.0, blind), 7.3, 8.0, blind)
    ghost = changed(
        dark, 7.0, 7.3, lambda e: replace(e.select(np.arange(1)), ids=np.array([known]))
    )
    result = fly_among(ghost)
    assert (result.status.relocalisations, result.worst_after(3.0)[1] < 0.3) == (0, True)
    assert (outside(result), "misplaced_tags" in result.warnings) == (0.0, False)


def test_one_tag_does_not_overrule_the_wheels_and_the_imu_and_the_bound_covers_both():
    flight = ground.drive(9.0, lambda t: 0.1 * ground.between(1.0, 8.0)(t))
    scene = among_tags(flight, TagCamera()).on_wheels(ground.wheels(flight))
    first, *_, last = scene.seen[-1][1].ids.tolist()

    def as_first(found):
        return replace(found.select(found.ids == last), ids=np.array([first]))

    result = fly_among(changed(scene, 4.0, 9.0, as_first))
    assert (result.status.relocalisations, result.worst_after(3.0)[1] < 0.1) == (0, True)
    assert bounds(result, 4.3).min() > 0.75
    assert (result.status.diagnosis.cause, result.status.trusted) == ("doubled_tag", False)
