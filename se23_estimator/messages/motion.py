"""The sources' usual messages from CDR bytes, as objects with the attributes of rclpy's messages.

They come often, and rclpy and rosbags both take several times as long to make them.
"""

from collections.abc import Callable
from types import SimpleNamespace as Fields

from .cdr_objects import Cursor


def _pose(cursor: Cursor) -> Fields:
    x, y, z, a, b, c, w = cursor.numbers("7d", 8)
    return Fields(position=Fields(x=x, y=y, z=z), orientation=Fields(x=a, y=b, z=c, w=w))


def _twist(cursor: Cursor) -> Fields:
    x, y, z, a, b, c = cursor.numbers("6d", 8)
    return Fields(linear=Fields(x=x, y=y, z=z), angular=Fields(x=a, y=b, z=c))


def _pose_with_covariance(cursor: Cursor) -> Fields:
    return Fields(pose=_pose(cursor), covariance=cursor.doubles(36))


def _twist_with_covariance(cursor: Cursor) -> Fields:
    return Fields(twist=_twist(cursor), covariance=cursor.doubles(36))


def _range(data: bytes) -> Fields:
    """Read a sensor_msgs/Range, with a variance of zero if it has none.

    Until Humble it has none, and a bag does not say which it holds.
    """
    cursor = Cursor(bytes(data) + bytes(4))
    header, (kind,) = cursor.header(), cursor.numbers("B", 1)
    names = "field_of_view", "min_range", "max_range", "range", "variance"
    return Fields(
        header=header, radiation_type=kind, **dict(zip(names, cursor.numbers("5f"), strict=True))
    )


def _stamped(**readers: Callable[[Cursor], object]) -> Callable[[bytes], Fields]:
    def read(data: bytes) -> Fields:
        cursor = Cursor(data)
        return Fields(header=cursor.header(), **{key: r(cursor) for key, r in readers.items()})

    return read


READERS = {
    "sensor_msgs/msg/Range": _range,
    "geometry_msgs/msg/PoseStamped": _stamped(pose=_pose),
    "geometry_msgs/msg/PoseWithCovarianceStamped": _stamped(pose=_pose_with_covariance),
    "geometry_msgs/msg/TwistStamped": _stamped(twist=_twist),
    "geometry_msgs/msg/TwistWithCovarianceStamped": _stamped(twist=_twist_with_covariance),
    "nav_msgs/msg/Odometry": _stamped(
        child_frame_id=Cursor.text, pose=_pose_with_covariance, twist=_twist_with_covariance
    ),
}
