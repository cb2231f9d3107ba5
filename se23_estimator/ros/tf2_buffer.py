"""tf2's own buffer, behind the interface of `FrameTree`."""

import tf2_ros
from geometry_msgs.msg import TransformStamped
from rclpy.time import Time

from ..core.geometry.pose import Pose
from ..core.headers import stamp_of
from ..messages.common import transform_of
from ..messages.frame_tree import Link
from ..messages.odometry import fill_transform


class Tf2Buffer:
    def __init__(self) -> None:
        self._buffer = tf2_ros.Buffer()
        self._stamped = TransformStamped()

    def add(self, child: str, link: Link, static: bool) -> None:
        stamped = self._stamped
        stamped.header.frame_id, stamped.child_frame_id = link.parent, child
        fill_transform(stamped, link.stamp_ns, link.pose)
        insert = self._buffer.set_transform_static if static else self._buffer.set_transform
        insert(stamped, "se23_estimator")

    def at(self, target: str, source: str, stamp_ns: int) -> tuple[Pose, int] | None:
        try:
            found = self._buffer.lookup_transform_core(target, source, Time(nanoseconds=stamp_ns))
        except (tf2_ros.TransformException, ValueError):  # Time refuses a negative stamp.
            return None
        return transform_of(found), stamp_of(found)

    def forget_moving(self) -> None:
        self._buffer.clear()
