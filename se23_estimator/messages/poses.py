"""PoseStamped, PoseWithCovarianceStamped and Odometry, from CDR bytes to a sample on the base."""

from typing import NamedTuple

import numpy as np

from ..core.config import Config
from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.types import PoseSample
from .cdr_objects import Cursor
from .cloud_queue import missing_transform
from .common import frame_of, stamp_of
from .frame_tree import LATEST
from .frames import Frames

BARE, WITH_CHILD = "geometry_msgs/msg/PoseStamped", "nav_msgs/msg/Odometry"
POSE_TYPES = ("geometry_msgs/msg/PoseWithCovarianceStamped", BARE, WITH_CHILD)


class PoseMessage(NamedTuple):
    stamp_ns: int
    parent: str
    child: str
    pose: Pose
    covariance: Array | None


def read_pose(data: bytes, kind: str) -> PoseMessage:
    cursor = Cursor(data)
    head = cursor.stamped()
    child = cursor.text().lstrip("/") if kind == WITH_CHILD else ""
    x, y, z, a, b, c, w = cursor.numbers("7d", 8)
    covariance = None if kind == BARE else np.reshape(cursor.numbers("36d", 8), (6, 6))
    pose = Pose((a, b, c, w), (x, y, z))
    return PoseMessage(stamp_of(head), frame_of(head), child, pose, covariance)


def placed(message: PoseMessage, frames: Frames, config: Config) -> PoseSample:
    """Only a static transform may lead to the map: a moving one may well be our own."""
    stamp_ns, parent, child, pose, covariance = message
    if parent and parent != config.map_frame:
        if (map_T_parent := frames.fixed(config.map_frame, parent)) is None:
            raise InputError(
                f"dropped a pose in the frame {parent!r}; set map_frame to that, or publish a"
                f" static transform from {config.map_frame!r} to it"
            )
        pose, covariance = _in_map(map_T_parent, pose, covariance)
    child, base = config.poses.child_frame or child or config.base_frame, config.base_frame
    if child == base:
        return PoseSample(stamp_ns, pose, covariance)
    if (saved := config.calibration.saved.get(child)) and saved.mount:
        return PoseSample(stamp_ns, pose, covariance, saved.mount, child)
    if (found := frames.lookup(base, child, LATEST)) is None:
        raise InputError(missing_transform(base, "pose", child))
    return PoseSample(stamp_ns, pose, covariance, found[0], child)


def _in_map(map_T_parent: Pose, pose: Pose, covariance: Array | None) -> tuple[Pose, Array | None]:
    """An attitude that was left blank must not become a measurement by being turned."""
    moved, turn = map_T_parent @ pose, np.kron(np.eye(2), rot.to_matrix(map_T_parent.q_xyzw))
    is_blank = not any(pose.q_xyzw[:3]) and (covariance is None or not covariance[3:, 3:].any())
    if covariance is not None and covariance.item(0) != -1.0:
        covariance = turn @ np.nan_to_num(covariance, nan=1e9, posinf=1e9) @ turn.T
    return Pose(pose.q_xyzw, moved.position) if is_blank else moved, covariance
