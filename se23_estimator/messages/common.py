"""The parts that many messages have."""

import math
from typing import Any

from ..core.geometry.pose import Pose, checked_pose
from ..core.geometry.rotation import ZERO, Vec3
from ..core.headers import frame_of

POSE_TYPES = (
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/PoseStamped",
    "nav_msgs/msg/Odometry",
)
TWIST_TYPES = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/TwistStamped",
    "geometry_msgs/msg/TwistWithCovarianceStamped",
)


def set_stamp(message: Any, stamp_ns: int) -> None:
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 1_000_000_000)


def xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def xyzw(q: Any) -> tuple[float, float, float, float]:
    return q.x, q.y, q.z, q.w


def transform_of(stamped: Any) -> Pose:
    what = f"the transform {frame_of(stamped)} -> {stamped.child_frame_id}"
    return checked_pose(xyzw(stamped.transform.rotation), xyz(stamped.transform.translation), what)


def pose_in(message: Any) -> tuple[Pose, Any, str]:
    """Return the unchecked pose of one of `POSE_TYPES`, its covariance if any, and its frame."""
    pose, covariance = message.pose, getattr(message.pose, "covariance", None)
    pose = pose if covariance is None else pose.pose
    child = getattr(message, "child_frame_id", "").lstrip("/")
    return Pose(xyzw(pose.orientation), xyz(pose.position)), covariance, child


def twist_frame(message: Any) -> str:
    """Return the frame in whose axes one of `TWIST_TYPES` is."""
    child = getattr(message, "child_frame_id", None)
    return frame_of(message) if child is None else child.lstrip("/")


def twist_in(message: Any) -> tuple[Vec3, Vec3, Vec3]:
    """Return the linear and the angular part, and the first's variances."""
    twist, variances = message.twist, ZERO
    if hasattr(twist, "covariance"):
        twist, variances = twist.twist, tuple(twist.covariance[0:15:7])
    return xyz(twist.linear), xyz(twist.angular), variances


def range_in(message: Any) -> tuple[float, float] | None:
    """Return a Range's distance and its variance or 0, unless it is out of range (REP 117)."""
    longest = message.max_range if message.max_range > message.min_range else math.inf
    if not max(message.min_range, 0.0) < message.range < longest:
        return None
    variance = getattr(message, "variance", 0.0)
    return message.range, variance if variance > 0.0 else 0.0
