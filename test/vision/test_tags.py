from dataclasses import replace

import numpy as np
import pytest

from support.cameras import camera, tagged_dataset

# isort: split
from scenes.tag_room import TagRenderer
from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.maps.tags import Tag
from se23_estimator.vision.settings import TagSettings
from se23_estimator.vision.tag_corners import TagDetector
from se23_estimator.vision.tag_finders import picture_of
from se23_estimator.vision.tags import TagFrontEnd
from support.flights import OPTICAL, both_estimators, fly

FACING_BACK = Pose((0.5, -0.5, -0.5, 0.5))


def tag_ahead(distance, degrees=0.0, left=0.0, size=0.3):
    """An upright tag in front of a base at the origin, turned about the vertical."""
    turn = rot.exp((0.0, 0.0, np.radians(degrees)))
    return Tag(size, Pose(turn, (distance, left, 0.0)) @ FACING_BACK)


class PictureFrontEnd(TagFrontEnd):
    def __init__(self, lens, tags, settings):
        super().__init__(tags, settings)
        self._detector = TagDetector(lens, settings)

    def process(self, stamp_ns, pixels):
        return super().process(stamp_ns, self._detector.detect(pixels))


def standing_before(tags, seconds):
    count = round(200 * seconds)
    stamps_ns, still = 10**9 + 5_000_000 * np.arange(count), np.zeros((count, 3))
    truth = Trajectory(stamps_ns, still, np.tile(rot.NO_ROTATION, (count, 1)), still)
    renderer, front_end = (
        TagRenderer(camera(), tags),
        PictureFrontEnd(camera(), tags, TagSettings()),
    )
    frames = [
        replace(front_end.process(stamp_ns, renderer.render([OPTICAL])), base_T_sensor=OPTICAL)
        for stamp_ns in stamps_ns[::10].tolist()
    ]
    return Flight("still", stamps_ns, still, still + np.array([0.0, 0.0, 9.81]), truth), frames


@pytest.mark.parametrize("family", ["apriltag_36h11", "aruco_4x4", "aruco_original"])
def test_corners_lie_on_their_rays_with_a_covariance_long_in_depth(family):
    tags = {5: tag_ahead(2.0, 30.0, 0.6)}
    picture = TagRenderer(camera(), tags, family).render([OPTICAL])
    frame = PictureFrontEnd(camera(), tags, TagSettings(family=family)).process(1, picture)
    assert frame.ids.tolist() == [20, 21, 22, 23]
    true = OPTICAL.inverse().apply(frame.map_points)
    pixels = 450.0 * (frame.points[:, :2] / frame.points[:, 2:] - true[:, :2] / true[:, 2:])
    assert np.abs(pixels).max() < 0.3
    across, _, along = np.sqrt(np.linalg.eigvalsh(frame.covariances)).T
    assert (along > 10.0 * across).all()
    assert (np.linalg.norm(frame.points - true, axis=1) < 2.0 * along).all()


def test_apriltags_are_upright_as_published_in_any_opencv():
    assert (picture_of("apriltag_16h5", 3)[1] > 0).tolist() == [0, 0, 1, 0, 0, 0]


def test_tags_printed_half_a_turn_round_are_followed_and_said():
    tags = {1: tag_ahead(2.0, 10.0, 0.5), 2: tag_ahead(2.5, 0.0, -0.7)}
    half_turn = Pose((0.0, 0.0, 1.0, 0.0))
    printed = {key: replace(tag, map_T_tag=tag.map_T_tag @ half_turn) for key, tag in tags.items()}
    front_end = PictureFrontEnd(camera(), tags, TagSettings())
    frame = front_end.process(1, TagRenderer(camera(), printed).render([OPTICAL]))
    assert np.allclose(OPTICAL.apply(frame.points), frame.map_points, atol=0.05)
    assert "180 degrees" in front_end.warnings["tags_turned"]


def test_a_tag_that_the_map_lacks_is_said_and_not_used():
    picture = TagRenderer(camera(), {9: tag_ahead(2.0)}).render([OPTICAL])
    front_end = PictureFrontEnd(camera(), {1: tag_ahead(2.0)}, TagSettings())
    assert len(front_end.process(1, picture).points) == 0
    assert list(front_end.warnings) == ["unmapped_tags"]


@both_estimators
@pytest.mark.parametrize("degrees", [0.0, 35.0])
@pytest.mark.long
def test_one_tag_is_enough_to_localise(estimator, degrees):
    result = fly(*standing_before({1: tag_ahead(1.5, degrees)}, 2.0), estimator=estimator)
    attitude, position = result.worst_after(1.0)
    # Seen square on, a lone tag shows its tilt only faintly.
    assert attitude < (1.0 if degrees else 2.0)
    assert position < (0.03 if degrees else 0.05)


def mirrored(frame, tag):
    """Return the frame as it would be had noise made the tag's other pose look the better."""
    rays = frame.points / np.linalg.norm(frame.points, axis=1, keepdims=True)
    other = np.linalg.norm(OPTICAL.inverse().apply(tag.corners), axis=1, keepdims=True)
    seen = OPTICAL.inverse().apply(tag.corners) / other
    return replace(frame, points=0.5 * (rays + seen) * other)


@pytest.mark.long
def test_a_start_on_the_wrong_pose_of_a_tag_is_owned_up_to_and_then_mended():
    flight, frames = standing_before({1: tag_ahead(3.0, 25.0)}, 4.0)
    _, (other, *_) = standing_before({1: tag_ahead(3.0, -25.0)}, 0.1)
    frames[0] = replace(frames[0], points=other.points, covariances=other.covariances)
    result = fly(flight, frames)
    errors = np.linalg.norm(result.comparison.position, axis=1)
    assert errors[0] > 1.0
    assert (errors < 4.0 * np.linalg.norm(result.recording.columns("sd_px"), axis=1)).all()
    assert "ambiguous_pose" in result.warnings
    assert errors[-1] < 0.1


@pytest.mark.long
def test_frames_that_favour_the_wrong_pose_do_not_flip_a_tracking_filter():
    flight, frames = standing_before({1: tag_ahead(3.0, 25.0)}, 4.0)
    frames[60:65] = [mirrored(frame, tag_ahead(3.0, -25.0)) for frame in frames[60:65]]
    assert fly(flight, frames).worst_after(2.5)[0] < 3.0


@pytest.mark.long
def test_a_flight_through_a_tagged_room_is_followed_without_alignment(se23, bags, tmp_path):
    _, dataset, tag_map = tagged_dataset(tmp_path / "room", 4.0)
    se23("convert", dataset, tmp_path / "bag", "--features", "tags", "--tag-map", tag_map)
    se23("run", tmp_path / "bag", "--out", tmp_path / "out", "--no-report")
    summary = bags.summary(tmp_path / "out")
    assert not summary["aligned"]
    assert summary["errors_whole_flight"]["position_m"] < 0.03
    assert summary["errors_whole_flight"]["attitude_deg"] < 0.5
