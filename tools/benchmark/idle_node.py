"""The baseline for the node's load: the same topics and timer, and no mathematics."""

import sys
from collections import deque
from contextlib import suppress

import rclpy
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Imu, NavSatFix, PointCloud2
from tf2_msgs.msg import TFMessage


def main() -> None:
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("idle")
    samples: deque[Imu] = deque(maxlen=2000)
    clouds: deque[PointCloud2] = deque(maxlen=10)
    quality = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
    node.create_subscription(Imu, "imu", lambda message: samples.append(message), quality)
    node.create_subscription(
        PointCloud2, "features", lambda message: clouds.append(message), quality
    )
    if "--wheels-and-fixes" in sys.argv:
        node.create_subscription(Odometry, "wheels", lambda _: None, quality)
        node.create_subscription(NavSatFix, "fix", lambda _: None, quality)
    odometry, transforms = Odometry(), TFMessage(transforms=[TransformStamped()])
    odometry_out = node.create_publisher(Odometry, "odometry", 100)
    transforms_out = node.create_publisher(TFMessage, "/tf", 100)

    def tick() -> None:
        if samples:
            odometry.header.stamp = samples[-1].header.stamp
            samples.clear()
            clouds.clear()
            odometry_out.publish(odometry)
            transforms_out.publish(transforms)

    node.create_timer(0.005, tick)
    with suppress(KeyboardInterrupt):
        rclpy.spin(node)


if __name__ == "__main__":
    main()
