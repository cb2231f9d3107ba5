import json
from dataclasses import replace

import numpy as np
import pytest

from scenes import rigs
from se23_estimator import InputError, Pose
from se23_estimator.files.tag_maps import load_known_tags, load_tag_map
from support.flights import lively_flight

ROOM = rigs.tag_room(lively_flight(1.0), count=8)
UPENDED = {k: replace(e, map_T_tag=e.map_T_tag @ Pose((1, 0, 0, 0))) for k, e in ROOM.items()}


def wpilib(tags, **dumping):
    def entry(key, pose):
        turn = dict(zip("XYZW", (pose @ Pose((-0.5, -0.5, -0.5, 0.5))).q_xyzw, strict=True))
        place = dict(zip("xyz", pose.position, strict=True))
        return {"ID": key, "pose": {"translation": place, "rotation": {"quaternion": turn}}}

    entries = [entry(key, tag.map_T_tag) for key, tag in tags.items()]
    return json.dumps({"tags": entries, "field": {"length": 16.5, "width": 8.0}}, **dumping)


def bundle(tags):
    def entry(key, pose):
        numbers = zip(
            ("x", "y", "z", "qx", "qy", "qz", "qw"), pose.position + pose.q_xyzw, strict=True
        )
        return f"{{id: {key}, size: 0.25, {', '.join(f'{k}: {v}' for k, v in numbers)}}}"

    layout = ",\n        ".join(entry(key, tag.map_T_tag) for key, tag in tags.items())
    room = f"    {{\n      name: 'room',\n      layout: [{layout}]\n    }}"
    return f"# Tags\nstandalone_tags:\n  [\n  ]\ntag_bundles:\n  [\n{room}\n  ]\n"


def loaded(tmp_path, text, size=0.0, encoding="utf-8"):
    (tmp_path / "map").write_text(text, encoding=encoding)
    return load_tag_map(tmp_path / "map", size)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        wpilib(ROOM, indent=2),
        wpilib(ROOM, indent="\t").replace("\n", "\r\n"),
        wpilib(ROOM, separators=(",", ":")),
        wpilib(ROOM)
        .replace('"tags"', '"season": "2027", "field-tags"')
        .replace('"field"', '"field-dimensions"'),
        bundle(ROOM),
        "tag_axes_xyzw: [1, 0, 0, 0]\n" + bundle(UPENDED),
        bundle(ROOM).replace("    ", "\t"),
    ],
    ids=range(7),
)
def test_the_tag_room_in_a_foreign_format_is_the_same_map(tmp_path, text, encoding):
    found = loaded(tmp_path, text, 0.25, encoding)
    assert list(found) == list(ROOM)
    for key, tag in ROOM.items():
        assert found[key].corners == pytest.approx(tag.corners, abs=1e-12)
        assert found[key].position_stddev == tag.position_stddev


def test_a_wpilib_tag_with_no_rotation_stands_upright_and_faces_along_x(tmp_path):
    pose = '"translation": {"x": 1, "y": 0, "z": 0},'
    pose += '"rotation": {"quaternion": {"W": 1, "X": 0, "Y": 0, "Z": 0}}'
    (tag,) = loaded(tmp_path, f'{{"tags": [{{"ID": 5, "pose": {{{pose}}}}}]}}', 2.0).values()
    # Seen from +x, the right is +y. Corners go clockwise from the top left.
    assert tag.corners == pytest.approx(np.array([[1, -1, 1], [1, 1, 1], [1, 1, -1], [1, -1, -1]]))


def test_a_bundles_member_may_leave_its_pose_out_or_not_normalise_it(tmp_path):
    found = loaded(tmp_path, "tag_bundles: [{layout: [{id: 0, size: 2}, {id: 1, size: 2, qz: 1}]}]")
    assert found[0].corners[0] == pytest.approx([-1, 1, 0])
    assert found[1].corners[0] == pytest.approx([-1, -1, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (wpilib(ROOM), "has no size; give"),
        ('{"tags": [{"ID": 1, "pose": {"translation": {}}}]}', "needs pose.translation"),
        ("standalone_tags: [{id: 0, size: 0.1}]", "standalone tags have no pose"),
        ("tag_bundles: [{layout: []}, {layout: []}]", "no common frame"),
        ("tag_bundles: [{layout: [{id: 0, size: 1, q_w: 1}]}]", "did you mean qw"),
    ],
    ids=range(5),
)
def test_a_foreign_map_that_cannot_serve_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, text)


def test_a_size_comes_from_the_tag_then_the_map_then_the_parameter(tmp_path):
    pose = "position: [0, 0, 0], rpy_degrees: [0, 0, 0]"
    text = f"tags:\n- {{id: 0, name: door, size: 0.1, {pose}}}\n- {{id: 1, {pose}}}\n"
    assert [t.size for t in loaded(tmp_path, f"size: 0.2\n{text}", 0.3).values()] == [0.1, 0.2]
    assert [t.size for t in loaded(tmp_path, text, 0.3).values()] == [0.1, 0.3]
    assert load_known_tags(tmp_path / "map", 0.3)[1] == {0: 0.1, 1: 0.3}
