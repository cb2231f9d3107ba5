import struct
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from scenes import rigs
from scenes.tag_camera import TagCamera
from scenes.tag_scene import among_tags, rear_of
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.files.tag_maps import load_tag_map, tag_map_as_yaml
from support.flights import lively_flight

FLIGHT, OTHER_LENS = lively_flight(7.0), TagCamera(640, 480, 380.0)


@cache
def front():
    return among_tags(FLIGHT, TagCamera(), tags=rigs.tag_room(FLIGHT, count=24))


@pytest.fixture
def recorded(bags, tmp_path):
    from scenes.tag_bags import write_scene

    def record(first, topic, rear):
        (tmp_path / "tags.yaml").write_text(tag_map_as_yaml(first.tags))
        bag = write_scene(tmp_path / "bag", first, others=[(topic, rear)])
        return bag, "--out", tmp_path / "out", "--no-report"

    return record


@pytest.mark.parametrize(("topic", "apart_s"), [("/detections", 0.0), ("/rear/tags", 0.017)])
def test_a_rear_camera_carries_on_where_the_front_one_is_blind(
    se23, bags, recorded, tmp_path, topic, apart_s
):
    arguments = recorded(front().blind(2.0), topic, rear_of(front(), OTHER_LENS, apart_s))
    status, _, errors = se23("run", *arguments, "--tag-map", tmp_path / "tags.yaml")
    summary = bags.summary(tmp_path / "out")
    assert (status, errors, set(summary["calibration"])) == (0, "", {"camera", "rear"})
    assert summary["errors_whole_flight"]["position_m"] < 0.02


def test_a_camera_that_is_left_unused_is_named(se23, bags, recorded, tmp_path):
    arguments = recorded(front(), "/rear/tags", rear_of(front(), OTHER_LENS))
    se23("run", *arguments, "--tag-map", tmp_path / "tags.yaml", "--detections-topic", "detections")
    summary = bags.summary(tmp_path / "out")
    assert "'rear' on /rear/tags" in summary["warnings"]["unused_camera"]
    assert list(summary["calibration"]) == ["camera"]


@pytest.mark.parametrize(("topic", "apart_s"), [("/detections", -0.02), ("/rear/tags", 0.017)])
@pytest.mark.long
def test_a_survey_uses_both_cameras_and_calibrates_each(
    se23, bags, recorded, tmp_path, topic, apart_s
):
    rear = rear_of(front(), OTHER_LENS, apart_s + 0.02, 0.02)
    arguments = recorded(front(), topic, replace(rear, mount=rigs.askew(rear.mount, 0, 2.0)))
    status, output, _ = se23("survey", *arguments, "--tag-size", 0.25)
    found = bags.summary(tmp_path / "out")["calibration"]
    assert (status, found["camera"]["differs"]) == (0, [])
    assert found["rear"]["time_offset"] == pytest.approx(-0.02, abs=0.001)
    assert np.degrees(rot.angle_between(found["rear"]["orientation_xyzw"], rear.mount.q_xyzw)) < 0.4
    assert bags.summary(tmp_path / "out")["errors_whole_flight"]["position_m"] < 0.005
    assert len(load_tag_map(tmp_path / "out/tags.yaml")) > 15
    launch = output.splitlines()[-1]
    assert launch.startswith("Next: ros2 launch se23_estimator filter.launch.py tag_map:=")
    assert launch.endswith("detections_topic:=" + ",".join({"/detections": 0, topic: 0}))


def test_isaacs_detections_give_the_corners_that_apriltag_ros_gives(bags):
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    from se23_estimator.datasets.bag_reader import ISAAC_DETECTIONS
    from se23_estimator.datasets.bag_writer import Messages
    from se23_estimator.messages.cdr_objects import read_isaac_detections
    from se23_estimator.messages.detections import detections_from

    store, make, lens = get_typestore(Stores.ROS2_JAZZY), Messages(), TagCamera().nominal
    one, point = ISAAC_DETECTIONS.removesuffix("Array"), "geometry_msgs/Point"
    text = f"string family\nint32 id\n{point} center\n{point}[4] corners\n"
    store.register(get_types_from_msg(f"{text}geometry_msgs/PoseWithCovarianceStamped pose", one))
    text = "std_msgs/Header header\nAprilTagDetection[] detections"
    store.register(get_types_from_msg(text, ISAAC_DETECTIONS))
    stamp_ns, seen = front().seen[0]
    odometry = make.odometry(stamp_ns, ("camera", ""), front().mount, None)
    pose = make.new("geometry_msgs/PoseWithCovarianceStamped", odometry.header, odometry.pose)
    tags = []
    for key, outline in zip(seen.ids, 458.0 * seen.corners + lens.k[:2, 2] + 0.5, strict=True):
        corners = [make.new(point, x, y, 0.0) for x, y in outline]
        tags.append(store.types[one]("tag36h11", int(key), corners[0], corners, pose))
    data = store.serialize_cdr(
        store.types[ISAAC_DETECTIONS](odometry.header, tags), ISAAC_DETECTIONS
    )
    found = detections_from(read_isaac_detections(bytes(data)), lens, "apriltag_36h11")
    assert (found.ids.tolist(), len(tags) > 1) == (seen.ids.tolist(), True)
    assert found.corners == pytest.approx(seen.corners)
    with pytest.raises(struct.error):
        read_isaac_detections(bytes(data)[:-9])
