from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Bool
from std_srvs.srv import Trigger

from scenes.poses import measured
from se23_estimator import Pose, PoseSample
from se23_estimator.evaluation.replay import arrivals
from se23_estimator.messages.common import set_stamp
from se23_estimator.messages.odometry import fill_pose
from support.flights import lively_flight, scene

FLIGHT = lively_flight(3.0)


@pytest.mark.parametrize("kind", [PoseStamped, PoseWithCovarianceStamped, Odometry])
def test_the_node_follows_poses_of_any_type(bench, kind):
    publisher, node = bench.node.create_publisher(kind, "/pose", 10), bench.filter()
    bench.wait(publisher.get_subscription_count)

    def publish(event):
        if isinstance(event, PoseSample):
            message = kind()
            message.header.frame_id = "map"
            set_stamp(message, event.stamp_ns)
            fill_pose(getattr(message.pose, "pose", message.pose), event.map_T_sensor)
            publisher.publish(message)

    node.follow(arrivals(FLIGHT, measured(FLIGHT)), each=publish)
    assert np.allclose(node.position, FLIGHT.truth.positions[-1], atol=0.03)
    bench.wait(lambda: int(node.status.get("sources.poses of pose.fused", 0)) > 20)


def test_poses_in_another_map_than_the_landmarks_are_diagnosed_with_both_sources(bench):
    publisher, node = bench.node.create_publisher(PoseStamped, "/pose", 10), bench.filter()
    bench.wait(publisher.get_subscription_count)
    flight, frames = scene(5.0)

    def publish(event):
        if isinstance(event, PoseSample):
            message = PoseStamped()
            message.header.frame_id = "map"
            set_stamp(message, event.stamp_ns)
            fill_pose(message.pose, Pose(position=(2.0, 0.0, 0.0)) @ event.map_T_sensor)
            publisher.publish(message)

    node.follow(arrivals(flight, [*frames, *measured(flight)[5:]]), each=publish)
    node.reports("diagnosis.cause", "sources_disagree")
    assert (node.status["diagnosis.sources"], node.status["trusted"]) == ("pose, features", "False")
    assert np.allclose(node.position, flight.truth.positions[-1], atol=0.05)


def test_trusted_follows_the_bound_the_diagnosis_and_the_imus_silence(bench):
    (flight, frames), heard = scene(7.0), []
    latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    bench.node.create_subscription(Bool, "/trusted", lambda each: heard.append(each.data), latched)
    node = bench.filter("position_alert_limit:=0.05")
    bench.wait(lambda: heard)
    node.follow(arrivals(flight, frames)[:200])
    node.reports("state", "tracking")
    assert heard == [False]

    assert node.set({"position_alert_limit": 0.5}).successful
    node.follow(arrivals(flight, frames)[200:300])
    bench.wait(lambda: heard == [False, True, False])
    assert 0.05 < float(node.status["position_bound"]) < 0.5

    node.follow(arrivals(replace(flight, gyro=np.degrees(flight.gyro)), frames)[300:])
    node.reports("diagnosis.cause", "gyro_units")
    assert (node.status["level"], node.status["trusted"], heard[-1]) == (b"\x02", "False", False)
    bench.wait(lambda: "gyro_units: the gyro" in node.process.log)
    answer = bench.call(Trigger, "/se23_estimator/save_calibration")
    assert (answer.success, "gyro_units" in answer.message) == (False, True)
