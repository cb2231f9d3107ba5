"""The parts that many messages have."""

from typing import Any

from ..core.geometry.pose import Pose, checked_pose
from ..core.headers import frame_of

POSE_TYPES = (
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/PoseStamped",
    "nav_msgs/msg/Odometry",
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
