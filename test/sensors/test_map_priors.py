from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from scenes import faults, rigs
from se23_estimator import Config, Estimator, Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.square import outward_of
from se23_estimator.datasets.made_features import stereo_frames
from se23_estimator.evaluation.recording import consistency
from se23_estimator.evaluation.replay import arrivals, feed
from se23_estimator.maps.tags import Tag
from se23_estimator.sensors.landmarks.blocks import TAGS
from support.flights import both_estimators, fly, lively_flight, standing

FLIGHT = lively_flight(16.0)
ROOM = rigs.tag_room(FLIGHT, count=24)


@cache
def seen(pixel_stddev=0.3):
    return list(rigs.sightings(FLIGHT, ROOM, pixel_stddev=pixel_stddev))


def through(declared, count=None, **more):
    return fly(FLIGHT, rigs.tag_frames(FLIGHT, seen()[:count], declared), **more)


def shape_error(tags):
    """The RMS distance of the tags from the true ones, less a rigid motion."""
    found, true = (
        np.array([each[key].map_T_tag.position for key in tags]) for each in (tags, ROOM)
    )
    found, true = found - found.mean(axis=0), true - true.mean(axis=0)
    left, _, right = np.linalg.svd(true.T @ found)
    return np.sqrt(np.mean(np.sum((found @ (left @ right).T - true) ** 2, axis=1)))


@both_estimators
def test_a_taped_room_with_a_wrong_rig_is_refined(estimator):
    frames = rigs.with_wrong_rig(rigs.tag_frames(FLIGHT, seen(), rigs.taped(ROOM)))
    result = fly(FLIGHT, frames, estimator=estimator)
    assert result.position_error(10.0) < 0.025
    assert (consistency(result.recording, result.comparison)[:2] < 4.0).all()
    assert shape_error(result.estimator.tags()) < 0.3 * shape_error(rigs.taped(ROOM))
    assert result.estimator.calibration().misplaced_tags == []
    assert result.stayed_in_funnel()


def test_ppf_keeps_its_law_on_tags():
    estimator, gains = Estimator(), []
    estimator.monitor.on_frame = lambda outcome: gains.append(outcome.result.gain)
    feed(estimator, arrivals(FLIGHT, rigs.tag_frames(FLIGHT, seen()[:100], ROOM))[:1100])
    assert gains.count("ppf") > 60


@pytest.mark.parametrize(
    ("move", "declared"),
    [
        ((0.2, 0.1, 0.2), ROOM),
        ((0.0, 0.0, 0.12), ROOM),
        ((3.0, 0.0, 0.0), ROOM),
        ((0.0, 0.0, 0.06), rigs.declared_exact(ROOM)),
    ],
)
@pytest.mark.long
def test_a_misplaced_tag_alone_is_named_and_its_true_place_found(move, declared):
    key = rigs.most_seen(seen())
    result = through(rigs.moved(declared, key, move))
    assert result.estimator.calibration().misplaced_tags == [key]
    assert f"tag {key} is" in result.warnings["misplaced_tags"]
    assert result.position_error(8.0) < 0.018
    found = result.estimator.tags()[key].map_T_tag.position
    assert np.allclose(found, ROOM[key].map_T_tag.position, atol=0.02)


def test_a_start_on_the_misplaced_tag_alone_is_undone():
    key = int(seen()[0][1].ids[0])
    views = [(at, each.select(each.ids == key)) for at, each in seen()[:8]] + seen()[8:]
    result = fly(FLIGHT, rigs.tag_frames(FLIGHT, views, rigs.moved(ROOM, key, (0.0, 0.0, 0.3))))
    assert result.position_error(8.0) < 0.025
    assert set(result.estimator.calibration().misplaced_tags) <= {key}


@pytest.mark.parametrize("index", [150, 160])
def test_a_kidnapped_vehicle_blames_no_tag(index):
    frames = rigs.tag_frames(FLIGHT, seen(), ROOM)
    turned = Pose(rot.exp((0.0, 0.0, 2.0)), (1.0, 0.5, 0.0))
    elsewhere = replace(
        FLIGHT,
        truth=FLIGHT.truth.seen_from(
            Pose(position=(1.0, 2.0, 0.0)) @ turned @ Pose(position=(-1.5, -2.0, 0.0))
        ),
    )
    later = rigs.tag_frames(elsewhere, list(rigs.sightings(elsewhere, ROOM)), ROOM)
    result = fly(elsewhere, frames[:index] + later[index:])
    assert result.is_on_track_after(index / 20.0 + 1.5)
    assert result.estimator.calibration().misplaced_tags == []


def test_sizes_that_include_the_white_border_are_said_with_the_factor():
    result = through({k: replace(tag, size=1.25 * tag.size) for k, tag in ROOM.items()}, 60)
    assert "1.2" in result.warnings["tag_size"]
    assert "misplaced_tags" not in result.warnings


def test_corners_noisier_than_declared_start_with_an_honest_covariance():
    result = fly(FLIGHT, rigs.tag_frames(FLIGHT, seen(1.5), rigs.declared_exact(ROOM)))
    assert (consistency(result.recording, result.comparison, 3.0)[:2] < 3.0).all()
    assert "pixel_stddev" in result.warnings["feature_noise"]
    assert result.estimator.calibration().misplaced_tags == []


@both_estimators
def test_a_bent_tag_in_a_blurred_picture_does_not_turn_the_pose(estimator):
    flight, facing = standing(5.0), rot.exp((np.pi, 0.0, 0.0))
    camera = flight.truth.pose(0) @ rigs.camera_mounting(flight)
    places = [(0.12 * x, 0.12 * y, 1.0) for x in range(-2, 2) for y in range(-1, 2)]
    board = {key: Tag(0.09, camera @ Pose(facing, place)) for key, place in enumerate(places)}
    views = list(rigs.sightings(flight, board))
    errors = np.random.default_rng(0).normal(0.0, 0.8, (6, 12, 4, 2))
    errors[:, 0] += 10.0
    for index, pixels in enumerate(errors, 60):
        stamp_ns, found = views[index]
        views[index] = stamp_ns, replace(found, corners=found.corners + pixels / rigs.FOCAL)
    result = fly(flight, rigs.tag_frames(flight, views, board), estimator=estimator)
    assert result.worst_after(2.0)[1] < 0.05
    assert (consistency(result.recording, result.comparison, 3.0)[:2] < 4.0).all()


def test_the_state_holds_a_bounded_number_of_tags_and_forgets_none():
    result = through(rigs.taped(ROOM), **{"landmarks.max_refined": 20})
    assert len(result.estimator.history.latest.state.nominal[TAGS].ids) == 10
    assert len(result.estimator.tags()) > 15
    assert consistency(result.recording, result.comparison)[1] < 5.0


def test_late_frames_of_tags_give_what_punctual_ones_do():
    frames = rigs.tag_frames(FLIGHT, seen()[:60], rigs.taped(ROOM))
    flight = faults.cut(FLIGHT, 0.0, 3.3)
    late, punctual = fly(flight, frames, delay=0.2), fly(flight, frames)
    assert np.allclose(late.recording.table[-1], punctual.recording.table[-1], atol=1e-7)


@pytest.mark.parametrize("with_ids", [True, False])
def test_a_rough_map_of_points_is_refined_with_an_honest_covariance(with_ids):
    frames = rigs.with_rough_map(list(stereo_frames(FLIGHT)), 0.03)
    frames = [
        replace(f, ids=f.ids if with_ids else None, map_stddevs=np.full(len(f.points), 0.03))
        for f in frames
    ]
    result = fly(FLIGHT, frames)
    assert result.position_error(8.0) < 0.03
    assert consistency(result.recording, result.comparison, 8.0)[1] < 5.0


def test_a_tags_prior_does_not_grow_with_each_return_to_the_state():
    estimator, priors = Estimator(Config().updated({"landmarks.max_refined": 16})), []
    estimator.monitor.on_frame = lambda outcome: priors.append(outcome.after)
    feed(estimator, arrivals(FLIGHT, rigs.tag_frames(FLIGHT, seen(), ROOM)))
    states = [each.state for each in priors if each is not None]
    held = [set(state.nominal[TAGS].ids.tolist()) for state in states]
    entries = [key for old, new in pairwise(held) for key in new - old]
    assert len(entries) > len(set(entries))
    largest = [state.covariance.variances(TAGS)[::6].max() for state in states if not state.frozen]
    assert len(largest) > 0.8 * len(states)
    assert max(largest) < 1.01 * 0.02**2


def test_the_first_tags_after_a_long_blackout_are_believed_at_once():
    flight = lively_flight(24.0)
    room = rigs.tag_room(flight, count=24)
    frames = rigs.tag_frames(flight, list(rigs.sightings(flight, room)), room)
    result = fly(flight, faults.with_blackout(flight, frames, 2.0, 22.0), estimator="ppf_kalman")
    assert result.worst_after(21.0)[1] > 2.0
    assert result.worst_after(22.2)[1] < 0.1
    assert result.status.sources["tags"].rejections == 0


def bent(change):
    """Fly among exact tags with a detector whose corners are moved by `change`."""
    moved = [
        (at, replace(each, corners=each.corners + change(each.corners))) for at, each in seen()
    ]
    frames = rigs.tag_frames(FLIGHT, moved[:200], rigs.declared_exact(ROOM))
    return fly(faults.cut(FLIGHT, 0.0, 10.0), frames, rigs.AS_DECLARED, estimator="ppf_kalman")


def test_edges_that_are_found_too_far_out_do_not_read_as_distance():
    result = bent(lambda corners: 4e-4 * outward_of(corners).reshape(corners.shape))
    assert result.position_error(2.0) < 0.006


def test_a_lens_that_fits_badly_at_the_rim_costs_little():
    result = bent(lambda xy: 0.06 * xy * ((xy**2).sum(axis=2, keepdims=True) - 0.4).clip(0.0))
    assert result.position_error(2.0) < 0.018


@pytest.mark.long
def test_ppf_leaves_fits_that_place_the_imu_poorly_to_the_filter():
    room = rigs.tag_room(FLIGHT, count=12)
    frames = rigs.tag_frames(FLIGHT, list(rigs.sightings(FLIGHT, room)), rigs.declared_exact(room))
    own, best = (fly(FLIGHT, frames, estimator=each) for each in ("ppf", "ppf_kalman"))
    assert own.position_error() / best.position_error() < 1.4


def test_a_map_that_changes_between_frames_is_followed():
    shift = Pose(position=(0.3, 0.0, 0.0))
    before = {key: replace(tag, map_T_tag=shift @ tag.map_T_tag) for key, tag in ROOM.items()}
    frames = rigs.tag_frames(FLIGHT, seen()[:100], before)
    result = fly(FLIGHT, frames + rigs.tag_frames(FLIGHT, seen()[100:], ROOM))
    assert result.worst_after(12.0)[1] < 0.1
