"""A bag of a robot with every kind of source."""

import numpy as np

from scenes import ground, instruments
from scenes.own_sensors import stamped
from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot

from .sources import as_messages, as_odometry, placed

FLIGHT = placed(ground.circling(10.0), 2.0, (1.0, 0.5, 0.0))
MOUNTS = {
    "imu0": Pose(),
    "gps": Pose(position=(-0.3, 0.2, 0.5)),
    "beam": Pose(rot.exp((0.0, np.pi / 2, 0.0))),
}
FIXES = instruments.fixes(FLIGHT, antenna=MOUNTS["gps"])


def framed(messages, frame):
    return [
        instruments.changed(each, header=stamped(each.stamp_ns, frame).header) for each in messages
    ]


def outdoor_topics():
    orientations = framed(instruments.orientations(FLIGHT), "base_link")
    compass = [instruments.changed(each, quaternion=each.orientation) for each in orientations]
    speeds = instruments.velocities(FLIGHT, "map", MOUNTS["gps"])
    return [
        *as_messages("/gps/fix", "sensor_msgs/NavSatFix", FIXES),
        *as_messages("/gps/velocity", "geometry_msgs/TwistWithCovarianceStamped", speeds),
        *as_messages("/compass", "geometry_msgs/QuaternionStamped", compass),
        *as_messages(
            "/baro", "sensor_msgs/FluidPressure", instruments.pressures(FLIGHT, False, -400.0)
        ),
        *as_odometry("/odom", ground.wheels(FLIGHT)),
    ]


def ranges():
    return as_messages("", "sensor_msgs/Range", instruments.radio_ranges(FLIGHT, np.full(8, 0.1)))


def write(bags, path, extra, mountings=MOUNTS):
    return bags.write(path, FLIGHT, [], mountings=mountings, extra=extra)
