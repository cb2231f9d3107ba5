import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not available")
pytest.importorskip("tf2_msgs.msg", reason="ROS 2 is not available")

from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from scenes import ground
from se23_estimator import ImuSample
from se23_estimator.core.headers import stamp_of
from se23_estimator.evaluation.replay import arrivals
from se23_estimator.messages.common import transform_of
from support.rig import transforms

DRIVE = ground.drive(12.0, ground.between(0.5, 13.0), lambda t: 0.2 * np.sin(t))
EVENTS = arrivals(DRIVE, ground.landmarks(DRIVE, ((9.0, 12.0),)))
WHEELS = {each.stamp_ns: each for each in ground.wheels(DRIVE, scale=1.0)}


def base_driver(bench):
    """Return a hook that publishes the twist and odom -> base_link, as the samples go out."""
    twists = bench.node.create_publisher(Odometry, "/wheel_odometry", 100)
    poses = bench.node.create_publisher(TFMessage, "/tf", 100)

    def publish(event):
        if isinstance(event, ImuSample) and (sample := WHEELS.get(event.stamp_ns)):
            pose = DRIVE.truth.pose(int(DRIVE.stamps_ns.searchsorted(event.stamp_ns)))
            moved = transforms("odom", {"base_link": pose}, event.stamp_ns)
            message = Odometry(header=moved.transforms[0].header, child_frame_id="base_link")
            twist = message.twist.twist
            twist.linear.x, twist.angular.z = sample.linear[0], sample.angular[2]
            twists.publish(message)
            poses.publish(moved)

    return publish


def test_the_wheeled_robots_parameters_give_nav2_a_steady_transform_dated_ahead(
    bench, pytestconfig
):
    heard, each = bench.listen(TFMessage, "/tf"), base_driver(bench)
    path = pytestconfig.rootpath / "config/wheeled.yaml"
    node = bench.filter(arguments=("--params-file", str(path)))
    node.follow(EVENTS[:-500], speed=2.0, each=each)
    node.follow(EVENTS[-500:], speed=2.0, each=each)
    assert np.allclose(node.position, DRIVE.truth.positions[-1], atol=0.1)
    bench.wait(lambda: int(node.status["wheel_samples"]) > 550)

    def ours():
        return [t for message in heard for t in message.transforms if t.header.frame_id == "map"]

    bench.wait(lambda: stamp_of(ours()[-1]) == EVENTS[-1].stamp_ns + 200_000_000)
    in_the_dark = {transform_of(t) for t in ours() if stamp_of(t) > DRIVE.stamps_ns[2000]}
    assert len(in_the_dark) == 1
    assert np.linalg.norm(in_the_dark.pop().position) < 0.05
