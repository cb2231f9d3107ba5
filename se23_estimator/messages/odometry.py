"""Poses and estimates into the fields of messages."""

from typing import Any

from ..core.geometry.pose import Pose
from ..core.types import Estimate
from .common import set_stamp


def fill_pose(pose: Any, value: Pose | Estimate) -> None:
    p, q = pose.position, pose.orientation
    p.x, p.y, p.z = value.position
    q.x, q.y, q.z, q.w = value.q_xyzw


def fill_transform(stamped: Any, stamp_ns: int, value: Pose | Estimate) -> None:
    set_stamp(stamped, stamp_ns)
    p, q = stamped.transform.translation, stamped.transform.rotation
    p.x, p.y, p.z = value.position
    q.x, q.y, q.z, q.w = value.q_xyzw
