"""Estimates to nav_msgs/Odometry and to transforms."""

from typing import Any

import numpy as np

from ..core.geometry.pose import Pose
from ..core.types import Estimate, LocalEstimate
from .common import set_stamp


def fill_pose(pose: Any, value: Pose | Estimate | LocalEstimate) -> None:
    p, q = pose.position, pose.orientation
    p.x, p.y, p.z = value.position
    q.x, q.y, q.z, q.w = value.q_xyzw


def fill_transform(stamped: Any, stamp_ns: int, value: Pose | Estimate) -> None:
    set_stamp(stamped, stamp_ns)
    p, q = stamped.transform.translation, stamped.transform.rotation
    p.x, p.y, p.z = value.position
    q.x, q.y, q.z, q.w = value.q_xyzw


def fill_odometry(message: Any, estimate: Estimate | LocalEstimate) -> None:
    """Pose covariance is position, then rotation about map axes. Twist is the child frame's."""
    set_stamp(message, estimate.stamp_ns)
    fill_pose(message.pose.pose, estimate)
    v, w = message.twist.twist.linear, message.twist.twist.angular
    v.x, v.y, v.z = estimate.body_velocity
    w.x, w.y, w.z = estimate.angular_velocity
    np.copyto(message.pose.covariance.reshape(6, 6), estimate.covariance[:6, :6])
    np.copyto(message.twist.covariance.reshape(6, 6), estimate.twist_covariance)
