"""Stamps, frame names and transforms."""

from typing import Any

from ..core.geometry.pose import Pose, checked_pose


def stamp_of(message: Any) -> int:
    stamp = message.header.stamp
    return stamp.sec * 1_000_000_000 + stamp.nanosec


def frame_of(message: Any) -> str:
    """Return the frame's name, without the leading slash of ROS 1."""
    return message.header.frame_id.lstrip("/")


def set_stamp(message: Any, stamp_ns: int) -> None:
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 1_000_000_000)


def xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def xyzw(q: Any) -> tuple[float, float, float, float]:
    return q.x, q.y, q.z, q.w


def transform_of(stamped: Any) -> Pose:
    what = f"the transform {frame_of(stamped)} -> {stamped.child_frame_id}"
    return checked_pose(xyzw(stamped.transform.rotation), xyz(stamped.transform.translation), what)
