import json
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest

from scenes import rigs
from scenes.ordinary import FAULTS, ordinary_robot
from scenes.tag_scene import in_batches
from se23_estimator import Pose, load_config
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.files.tag_maps import load_tag_map, tag_map_as_yaml
from se23_estimator.survey.map_frame import tied_together
from support.flights import lively_flight, standing, without_samples

FLIGHT = lively_flight(20.0)
ROOM = rigs.tag_room(FLIGHT, count=24)
FILES = {"tags.yaml", "calibration.yaml", "estimate.tum", "summary.json", "report.html"}


@cache
def sightings():
    return list(rigs.sightings(FLIGHT, ROOM))


@pytest.fixture
def survey(se23, bags, tmp_path):
    from scenes.tag_bags import write_tag_bag

    def run(seen, *more, flight=FLIGHT, degrees=2.0, report=False):
        bag = write_tag_bag(tmp_path / "bag", flight, seen, True, degrees)
        more = more if report else (*more, "--no-report")
        status, output, errors = se23(
            "survey", bag, "--out", tmp_path / "out", "--tag-size", 0.25, *more
        )
        assert status == 0, errors
        assert "adjusting" in output
        return load_tag_map(tmp_path / "out/tags.yaml"), bags.summary(tmp_path / "out")

    return run


def misses(tags, room=ROOM):
    """Return each tag's miss after one rigid alignment, and how far that alignment leans."""
    found, true = (
        np.array([each[key].map_T_tag.position for key in tags]) for each in (tags, room)
    )
    found, true = found - found.mean(axis=0), true - true.mean(axis=0)
    left, _, right = np.linalg.svd(true.T @ found)
    turn = left @ np.diag([1.0, 1.0, np.linalg.det(left @ right)]) @ right
    return np.linalg.norm(found @ turn.T - true, axis=1), np.degrees(
        np.arccos(min(turn[2, 2], 1.0))
    )


def assert_honest(tags, room=ROOM):
    stddevs = np.array([tag.position_stddev for tag in tags.values()])
    assert (misses(tags, room)[0] < 4.5 * stddevs).all()


def often_seen(seen):
    return set(np.flatnonzero(np.bincount(np.concatenate([each.ids for _, each in seen])) >= 20))


@pytest.mark.long
def test_one_walk_gives_the_map_the_rig_and_files_that_a_run_takes(survey, se23, bags, tmp_path):
    walk = lively_flight(40.0)
    seen = list(rigs.sightings(walk, ROOM))
    tags, summary = survey(seen, flight=walk, degrees=15.0, report=True)
    out, (errors, lean) = tmp_path / "out", misses({k: tags[k] for k in often_seen(seen)})
    assert {path.name for path in out.iterdir()} == FILES
    assert (np.sqrt(np.mean(errors**2)) < 0.003, lean < 0.2) == (True, True)
    assert_honest(tags)
    assert np.allclose(tags[summary["origin_tags"][0]].map_T_tag.position, 0.0, atol=1e-5)
    assert summary["calibration"]["camera"]["time_offset"] == pytest.approx(-0.03, abs=1e-3)
    mount = load_config(out / "calibration.yaml").calibration.saved["camera"].mount
    assert np.degrees(rot.angle_between(mount.q_xyzw, rigs.camera_mounting(FLIGHT).q_xyzw)) < 0.1
    assert summary["errors_whole_flight"]["position_m"] < 0.005

    given = "--tag-map", out / "tags.yaml", "--config", out / "calibration.yaml", "--no-report"
    status, output, _ = se23("run", tmp_path / "bag", "--out", tmp_path / "run", *given)
    assert (status, output.startswith("RMS error after 10 s, aligned: 0.")) == (0, True)
    assert (
        not {"mount_differs", "misplaced_tags"} & bags.summary(tmp_path / "run")["warnings"].keys()
    )
    assert bags.summary(tmp_path / "run")["errors_if_aligned"]["position_m"] < 0.01
    surveyed, filtered = (np.loadtxt(each / "estimate.tum") for each in (out, tmp_path / "run"))
    on_path = [np.interp(filtered[400:-40, 0], surveyed[:, 0], c) for c in surveyed.T[1:4]]
    assert np.sqrt(np.mean(np.sum((filtered[400:-40, 1:4].T - on_path) ** 2, axis=0))) < 0.01


def test_known_tags_fix_the_origin_and_the_heading_and_others_may_give_a_size(survey, tmp_path):
    first, second, small = sorted(often_seen(sightings()))[::7][:3]
    room = {**ROOM, small: replace(ROOM[small], size=0.18)}
    known = tag_map_as_yaml({first: ROOM[first], second: ROOM[second], 900: ROOM[first]})
    (tmp_path / "known.yaml").write_text(f"{known}  - {{id: {small}, size: 0.18}}\n")
    tags, summary = survey(rigs.sightings(FLIGHT, room), "--tag-map", tmp_path / "known.yaml")
    assert (summary["origin_tags"], tags.pop(900).size, tags[small].size) == (
        [first, second],
        0.25,
        0.18,
    )
    for key in often_seen(sightings()) & tags.keys():
        assert np.allclose(tags[key].map_T_tag.position, ROOM[key].map_T_tag.position, atol=0.015)


def test_wrong_detections_a_stretch_without_tags_and_lost_samples_do_no_harm(survey):
    random, spoiled = np.random.default_rng(0), []
    for stamp_ns, found in sightings()[:150] + sightings()[230:]:
        wrong, bent = random.random((2, len(found.ids))) < 0.04
        ids = np.where(wrong, random.integers(0, 60, len(wrong)), found.ids)
        corners = found.corners + bent[:, None, None] * random.normal(0.0, 0.01, (len(bent), 1, 2))
        spoiled.append((stamp_ns, replace(found, ids=ids, corners=corners)))
    flight = without_samples(without_samples(FLIGHT, 3000, 3200), 600, 630)
    tags, summary = survey(spoiled, flight=flight)
    assert tags.keys() <= ROOM.keys()
    assert len(tags) >= len(often_seen(sightings())) - 3
    assert np.median(misses(tags)[0]) < 0.003
    assert_honest(tags)
    assert (summary["doubled_tags"], summary["rejected_sightings"] > 20) == ([], True)


def test_one_tag_at_a_time_is_enough(survey):
    lone = [(at, each.select(np.argsort(-each.sides)[:1])) for at, each in sightings()]
    tags, _ = survey(lone)
    assert often_seen(lone) <= tags.keys()
    assert_honest(tags)
    turn = ROOM[min(tags)].map_T_tag @ tags[min(tags)].map_T_tag.inverse()
    for key in often_seen(lone):
        assert (
            rot.angle_between((turn @ tags[key].map_T_tag).q_xyzw, ROOM[key].map_T_tag.q_xyzw) < 0.1
        )


@pytest.mark.parametrize("apart", [1, 8])
@pytest.mark.long
def test_a_tag_that_hangs_twice_is_named_and_left_out(survey, apart):
    ordered = sorted(often_seen(sightings()))
    key, other = ordered[2], ordered[2 + apart]
    seen = [(at, replace(e, ids=np.where(e.ids == other, key, e.ids))) for at, e in sightings()]
    tags, summary = survey(seen)
    assert (summary["doubled_tags"], key in tags) == ([key], False)
    assert f": {key};" in summary["warnings"]["doubled_tags"]
    assert np.median(misses(tags)[0]) < 0.003


@pytest.mark.long
def test_tags_that_no_path_connects_are_named_and_not_guessed(survey):
    flight = lively_flight(44.0)
    seen = list(rigs.sightings(flight, ROOM))
    far = [(at, replace(each, ids=each.ids + 100)) for at, each in seen[-80:]]
    tags, summary = survey(seen[:240] + far, flight=flight)
    assert max(tags) < 100
    assert often_seen(far) <= set(summary["unconnected_tags"])


def test_a_camera_that_stands_still_is_told_what_motion_was_lacking(survey):
    flight = standing(6.0)
    _, summary = survey(rigs.sightings(flight, rigs.tag_room(flight, count=12)), flight=flight)
    assert "tilt and roll" in summary["warnings"]["motion_lacking"]
    assert "vertical_uncertain" in summary["warnings"]


def test_a_survey_that_fails_leaves_nothing_and_overwrites_nothing(refusal, bags, tmp_path):
    from scenes.tag_bags import write_tag_bag

    empty = [(at, each.select(each.ids < 0)) for at, each in sightings()[:20]]
    arguments = "survey", write_tag_bag(tmp_path / "bag", standing(1.0), empty), "--tag-size"
    assert "shows no tag" in refusal(*arguments, 0.25, "--out", tmp_path / "out")
    assert "metres" in refusal(*arguments, 250, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
    (tmp_path / "tags.yaml").write_text("mine")
    assert "already exists" in refusal(*arguments, 0.25, "--out", tmp_path)


@pytest.mark.long
def test_the_real_board_comes_out_as_printed(se23, bags, data, tmp_path):
    """On every fourth picture, to be quick."""
    from rosbags.rosbag2 import Reader, Writer

    folder, bag, pictures = data / "recordings/euroc_april_cam0", tmp_path / "bag", count()
    with Reader(folder / "bag") as whole, Writer(bag, version=8) as thinned:
        topics = {
            each.id: thinned.add_connection(
                each.topic,
                each.msgtype,
                msgdef=each.msgdef.data,
                rihs01=each.digest,
                offered_qos_profiles=each.ext.offered_qos_profiles,
            )
            for each in whole.connections
        }
        for connection, stamp_ns, message in whole.messages():
            if connection.topic != "/detections" or next(pictures) % 4 == 0:
                thinned.write(topics[connection.id], stamp_ns, message)
    assert se23("survey", bag, "--out", tmp_path, "--tag-size", 0.088, "--no-report")[0] == 0
    errors, lean = misses(load_tag_map(tmp_path / "tags.yaml"), load_tag_map(folder / "tags.yaml"))
    assert (len(errors), np.sqrt(np.mean(errors**2)) < 0.0015, lean < 0.5) == (36, True, True)
    found = bags.summary(tmp_path)["calibration"].popitem()[1]["orientation_xyzw"]
    reference = json.loads((folder / "reference.json").read_text())["mount"]["orientation_xyzw"]
    assert np.degrees(rot.angle_between(found, rot.normalised(reference))) < 0.2


def test_a_long_corridor_is_tied_together_from_neighbour_to_neighbour():
    places = np.outer(np.arange(500.0), (1.0, 0.0, 0.0))
    steps = np.random.default_rng(0).normal(0.0, 0.05, (40, 500, 6))
    steps[:, 450] *= 100.0
    assert tied_together(places, steps.cumsum(axis=1), np.ones(500)).sum() == 450


@pytest.mark.parametrize(("factor", "doubted"), [(1.028, False), (1.037, True)])
@pytest.mark.long
def test_a_size_that_the_imu_cannot_refute_is_kept(survey, factor, doubted):
    tags, summary = survey(sightings(), "--tag-size", 0.25 * factor)
    assert [tag.size for tag in tags.values()] == pytest.approx([0.25 * factor] * len(tags))
    assert summary["diagnosis"] is None
    assert ("about 0.249" in summary["warnings"].get("tag_size", "")) == doubted


@pytest.mark.long
def test_a_cheap_camera_and_imu_and_a_size_that_is_20_percent_off_are_found(se23, bags, tmp_path):
    from scenes.tag_bags import write_scene

    robot = ordinary_robot(9, 30.0, frozenset(FAULTS) - {"print"})
    scene, size = (
        replace(robot.scene, flight=in_batches(robot.scene.flight, 0.02)),
        robot.tags[0].size,
    )
    bag, out = write_scene(tmp_path / "bag", scene), tmp_path / "out"
    assert se23("survey", bag, "--out", out, "--tag-size", 1.2 * size)[0] == 0
    tags, summary = load_tag_map(out / "tags.yaml"), bags.summary(out)
    (found,) = {tag.size for tag in tags.values()}
    assert found == pytest.approx(size, rel=0.012)
    assert f"about {found:.3f} m" in summary["warnings"]["tag_size"]
    assert (summary["diagnosis"]["cause"], (out / "calibration.yaml").exists()) == (
        "tag_size",
        False,
    )
    assert 'class="verdict poor"' in (out / "report.html").read_text()
    rescaled = {
        key: replace(tag, map_T_tag=Pose(position=rot.scaled(tag.map_T_tag.position, size / found)))
        for key, tag in tags.items()
    }
    assert np.sqrt(np.mean(misses(rescaled, robot.tags)[0] ** 2)) < 0.01
    camera, true = summary["calibration"]["camera"], scene.camera
    assert (camera["focal_scale"], camera["readout"]) == pytest.approx(
        (true.focal_scale, true.readout), abs=1.5e-3
    )
    assert np.allclose(summary["gyro_matrix"][::4], robot.imu_matrices[0].diagonal(), atol=4e-3)


@pytest.mark.long
def test_a_shaken_imu_on_a_gentle_drive_does_not_overrule_the_given_size(se23, bags, tmp_path):
    from scenes.tag_bags import write_scene

    robot, out = ordinary_robot(9014), tmp_path / "out"
    bag, size = write_scene(tmp_path / "bag", robot.scene), robot.tags[0].size
    assert se23("survey", bag, "--out", out, "--tag-size", size, "--no-report")[0] == 0
    tags = load_tag_map(out / "tags.yaml")
    assert [tag.size for tag in tags.values()] == pytest.approx([size] * 12)
    assert "tag_size" not in bags.summary(out)["warnings"]
    assert misses(tags, robot.tags)[0].max() < 0.03


@pytest.mark.parametrize(
    ("seed", "shaking"),
    [pytest.param(704, 0.0, id="stamps_that_jitter"), pytest.param(716, 2e-3, id="a_loose_camera")],
)
@pytest.mark.long
def test_a_gentle_drive_does_not_shrink_the_map(se23, bags, tmp_path, seed, shaking):
    from scenes.tag_bags import write_scene

    robot = ordinary_robot(seed, 24.0, frozenset({"camera stamps"}))
    shifts = np.random.default_rng(0).normal(0.0, shaking, (len(robot.scene.seen), 2))
    seen = [
        (at, replace(each, corners=each.corners + shift))
        for (at, each), shift in zip(robot.scene.seen, shifts, strict=True)
    ]
    bag, out = write_scene(tmp_path / "bag", replace(robot.scene, seen=seen)), tmp_path / "out"
    status, output, _ = se23(
        "survey", bag, "--out", out, "--tag-size", robot.tags[0].size, "--no-report"
    )
    summary, errors = bags.summary(out), misses(load_tag_map(out / "tags.yaml"), robot.tags)[0]
    assert (status, summary["diagnosis"], output.count("adjusting") < 15) == (0, None, True)
    assert summary["tag_scale"] == pytest.approx(1.0, abs=0.015)
    assert np.sqrt(np.mean(errors**2)) < (0.03 if shaking else 0.01)
    if not shaking:
        assert summary["calibration"]["camera"]["stamp_jitter"] == pytest.approx(0.002, rel=0.3)
