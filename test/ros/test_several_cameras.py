import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("apriltag_msgs.msg", reason="apriltag_msgs is not available")

from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from scenes import rigs
from scenes.tag_camera import TagCamera
from scenes.tag_scene import among_tags, rear_of
from se23_estimator import load_map
from se23_estimator.core.headers import stamp_of
from se23_estimator.files.tag_maps import load_tag_map, tag_map_as_yaml
from se23_estimator.messages.common import xyz
from support.flights import lively_flight

FLIGHT = lively_flight(5.0)


@pytest.mark.parametrize("topic", ["/detections", "/rear/detections"])
@pytest.mark.long
def test_a_rear_camera_serves_through_the_nodes_and_its_tags_are_drawn_and_saved(
    bench, bags, topic
):
    from scenes.tag_bags import write_scene

    front = among_tags(FLIGHT, TagCamera(), tags=rigs.tag_room(FLIGHT, count=24))
    others = [(topic, rear_of(front, TagCamera(640, 480, 380.0)))]
    bag = write_scene(bench.folder / "bag", front.blind(), others=others)
    (bench.folder / "room.yaml").write_text(tag_map_as_yaml(front.tags))
    markers = bench.listen(MarkerArray, "/markers")
    for index, each in enumerate({"/detections", topic}):
        arguments = "-p", "tag_map:=room.yaml", "-p", f"detections_topic:={each}"
        bench.se23("tag-node", "--ros-args", "-r", f"__node:=tags{index}", *arguments)
        bench.wait(lambda index=index: f"/tags{index}" in bench.statuses)
    node = bench.filter("tag_map:=room.yaml", "landmarks.save_path:=points.yaml", mountings={})
    bench.se23("play", bag)
    bench.wait(lambda: node.odometry and stamp_of(node.odometry[-1]) == FLIGHT.stamps_ns[-1])
    last = node.odometry[-100:]
    truth = FLIGHT.truth.at(np.array(list(map(stamp_of, last))))[1].positions
    errors = np.linalg.norm([xyz(each.pose.pose.position) for each in last] - truth, axis=1)
    assert np.sqrt(np.mean(errors**2)) < 0.02

    labels = {each.text for array in markers for each in array.markers if each.ns == "tag_ids"}
    assert labels == set(map(str, front.tags))
    assert bench.call(Trigger, "/se23_estimator/save_calibration").success
    assert load_tag_map(bench.folder / "tags.yaml").keys() == front.tags.keys()
    assert bench.call(Trigger, "/se23_estimator/save_map").success
    assert len(load_map(bench.folder / "points.yaml")) > 8
