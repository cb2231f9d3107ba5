"""Surveys across stretches with no tag in view, and beside GNSS."""

import math
from dataclasses import replace
from functools import cache
from itertools import chain, pairwise

import numpy as np
import pytest

from scenes import instruments
from scenes.ordinary import ordinary_robot
from se23_estimator import Pose, load_config
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.geodesy import Datum
from se23_estimator.datasets.made_features import room_of
from se23_estimator.datasets.simulated import simulated_flight
from se23_estimator.files.tag_maps import load_tag_map
from support import matrices as m
from support.flights import OPTICAL, write_asl
from support.robots import framed
from support.sources import as_messages

pytest.importorskip("rosbags", reason="rosbags is not installed")

from scenes import buildings
from scenes.tag_bags import write_scene
from se23_estimator.survey import bridges
from se23_estimator.survey.cholesky import Cholesky


@cache
def loop(is_carried):
    return buildings.sparse_loop(1, is_carried, pairs=2, apart=26.0)


@pytest.fixture
def survey(se23, bags, tmp_path):
    def run(scene, *flags, **more):
        bag, out = write_scene(tmp_path / "bag", scene, **more), tmp_path / "out"
        status, _, errors = se23("survey", bag, "--out", out, "--tag-size", 0.2, *flags)
        assert status == 0, errors
        return load_tag_map(out / "tags.yaml"), bags.summary(out)

    return run


def assert_whole_and_honest(tags, scene):
    assert tags.keys() == scene.tags.keys()
    misses = buildings.aligned_misses(tags, scene.tags)
    assert misses.max() < 0.25
    assert (misses < 4.0 * np.array([each.position_stddev for each in tags.values()])).all()


def bridged_by(summary):
    return {name for each in summary["stretches"] for name in each["bridged_by"]}


def test_wheels_that_nobody_has_named_tie_the_tags_together(survey, tmp_path):
    tags, summary = survey(loop(False))
    assert_whole_and_honest(tags, loop(False))
    assert bridged_by(summary) == {"/wheel_odometry"}
    first, second = summary["stretches"]
    assert (first["from_tag"] // 2, first["to_tag"] // 2, second["to_tag"] // 2) == (0, 1, 0)
    assert 0.005 < first["stddev"] < 0.2
    assert first["length"] == pytest.approx(first["end_s"] - first["start_s"], rel=0.1)
    assert "bridge_contradicted" not in summary["warnings"]
    assert "Stretches with no tag in view" in (tmp_path / "out/report.html").read_text()


def test_without_a_bridge_the_far_tags_are_named_and_left_out(survey):
    tags, summary = survey(loop(False).on_wheels(()), "--no-report")
    assert (len(tags), len(summary["unconnected_tags"]), bridged_by(summary)) == (2, 2, set())
    assert "--mono" in summary["warnings"]["unconnected_tags"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("stream", "name"),
    [(buildings.with_tracks, "tracks"), (buildings.with_odometry, "/lidar_odometry")],
)
def test_a_hand_held_round_is_bridged(survey, monkeypatch, stream, name):
    """Few clones are kept at a time here, as on a long round."""
    monkeypatch.setattr(bridges, "_MOST_CLONES", 6)
    monkeypatch.setattr(bridges, "_READ_AT_ONCE", 3)
    tags, summary = survey(loop(True), "--no-report", more=stream(loop(True), 1))
    assert_whole_and_honest(tags, loop(True))
    assert bridged_by(summary) == {name}


@pytest.mark.long
def test_wheels_that_are_set_up_wrongly_are_named_and_not_used(survey):
    wheels = [replace(e, linear=rot.scaled(e.linear, -1.0)) for e in loop(False).wheels]
    tags, summary = survey(loop(False).on_wheels(wheels), "--no-report")
    assert "bridge_unused" in summary["warnings"]
    assert (len(tags), bridged_by(summary)) == (2, set())


@pytest.mark.long
def test_a_loop_that_does_not_close_is_reported(survey):
    """The wheels creep ahead between the tags, too gently for the IMU to feel."""
    scene = loop(False)
    seconds = (np.array([e.stamp_ns for e in scene.wheels]) - scene.flight.stamps_ns[0]) * 1e-9
    factors = 1.0 + 0.2 * np.sin(np.pi * np.clip((seconds - 5.0) / 18.0, 0.0, 1.0)) ** 2
    wheels = [
        replace(each, linear=rot.scaled(each.linear, factor))
        for each, factor in zip(scene.wheels, factors.tolist(), strict=True)
    ]
    _, summary = survey(scene.on_wheels(wheels), "--no-report")
    assert {"bridge_contradicted", "bridge_unused"} & summary["warnings"].keys()


def test_with_fixes_in_the_bag_the_map_is_in_east_north_and_up(survey, tmp_path):
    pytest.importorskip("pyproj", reason="pyproj is not installed")
    scene, enu_T_own = loop(False), Pose(rot.exp((0.0, 0.0, 2.0)), (30.0, -20.0, 3.0))
    outdoors = replace(scene.flight, truth=scene.flight.truth.seen_from(enu_T_own))
    fixes = framed(instruments.fixes(outdoors), "base_link")
    entries = as_messages("/gps/fix", "sensor_msgs/NavSatFix", fixes)
    tags, summary = survey(
        scene, more=lambda make: ((t, n, build(make)) for n, t, build in entries)
    )
    config = load_config(tmp_path / "out/calibration.yaml")
    ours, theirs = Datum(*config.datum, config.datum_yaw), Datum(*instruments.DATUM)
    assert any(config.own_map)
    assert tags.keys() == scene.tags.keys()
    for key, tag in tags.items():
        place = theirs.to_map(*ours.to_geodetic(tag.map_T_tag.position))
        assert math.dist(place, (enu_T_own @ scene.tags[key].map_T_tag).position) < 0.1
    assert summary["georeference"]["heading_stddev_degrees"] < 1.0


def test_the_jacobian_of_a_bridges_steps_is_right():
    random, firsts = np.random.default_rng(0), np.array([0, 2])
    q_xyzw, positions = rot.exp_each(random.normal(size=(4, 3))), random.normal(0.0, 3.0, (4, 3))
    steps = bridges.steps_between(q_xyzw, positions, firsts)
    bridge = bridges.Bridge(np.arange(4.0), firsts, steps, np.eye(12))

    def residual(errors):
        turns, moves = np.hsplit(errors.reshape(4, 6), 2)
        return bridge.rows(rot.turned_each(-turns, q_xyzw), positions - moves)[0]

    assert np.allclose(m.jacobian(residual, 24), steps.jacobian, atol=1e-5)


@pytest.mark.parametrize("cuts", [[0, 30], [0, 7, 8, 19, 30], range(31)])
def test_the_multifrontal_factor_solves_as_a_dense_one_does(cuts):
    random, normal = np.random.default_rng(1), np.zeros((30, 30))
    columns = np.array([random.choice(30, 4, replace=False) for _ in range(25)])
    groups = [(random.normal(size=(25, 3, 4)), columns), (np.ones((30, 1, 1)), np.c_[:30])]
    for jacobians, places in groups:
        for each, own in zip(jacobians, places, strict=True):
            normal[np.ix_(own, own)] += each.T @ each
    gradients = random.normal(size=(30, 2))
    found = Cholesky(groups, np.array(cuts)).solve(gradients)
    assert np.allclose(found, np.linalg.solve(normal, gradients))


@pytest.mark.long
def test_the_pictures_own_tracks_bridge_a_stretch_with_only_posters_in_view(se23, bags, tmp_path):
    from scenes.tag_room import TagRenderer, tags_on_walls
    from support.cameras import camera, write_camera

    flight = simulated_flight(14.0)
    tags, cameras = tags_on_walls(*room_of(flight.truth), 1.5, 0.35), flight.truth.carrying(OPTICAL)
    posters = {key % 30: tag for key, tag in tags.items()}
    first, gap, last = np.split(flight.stamps_ns[::20], [45, 100])
    of_tags, of_posters = (
        TagRenderer(camera(), tags),
        TagRenderer(camera(), posters, "apriltag_25h9"),
    )
    shots = chain(
        of_tags.along(cameras, first), of_posters.along(cameras, gap), of_tags.along(cameras, last)
    )
    write_camera(write_asl(tmp_path / "room", flight) / "mav0/cam0", camera(), OPTICAL, shots)
    bag, out = tmp_path / "bag", tmp_path / "out"
    assert se23("convert", tmp_path / "room", bag, "--images", "--features", "none")[0] == 0
    status, printed, errors = se23("survey", bag, "--out", out, "--tag-size", 0.35, "--mono")
    assert status == 0, errors
    assert "mono:=true" in printed
    (stretch,) = bags.summary(out)["stretches"]
    assert stretch["bridged_by"] == ["tracks"]
    assert buildings.aligned_misses(load_tag_map(out / "tags.yaml"), tags).max() < 0.1


@pytest.mark.parametrize("frames", [("odom",), ("map", "odom", "base_footprint")])
@pytest.mark.long
def test_a_wheeled_robots_survey_fits_its_tf_and_has_the_floor_at_zero(survey, tmp_path, frames):
    scene = ordinary_robot(2, 12.0, frozenset()).scene

    def transforms(make):
        stamp_ns = int(scene.flight.stamps_ns[0])
        for parent, child in pairwise((*frames, "base_link")):
            yield stamp_ns, "/tf", make.transforms(stamp_ns, parent, {child: Pose()})

    survey(scene, "--no-report", "--tag-size", scene.tags[0].size, more=transforms)
    assert load_config(tmp_path / "out/calibration.yaml").odom_frame == "odom"
    assert np.abs(np.loadtxt(tmp_path / "out/estimate.tum")[:, 3]).max() < 0.05
