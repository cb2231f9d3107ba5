"""Phrases that several messages share."""

from .geometry import rotation as rot
from .geometry.pose import Pose
from .types import BASE_POSE


def called(sensor: str) -> str:
    return repr(sensor) if sensor else "the sensor"


def static_transform(pose: Pose, parent: str, child: str) -> str:
    """Return the command of tf2_ros that publishes this pose."""
    flags = ("x", "y", "z", "qx", "qy", "qz", "qw")
    values = zip(flags, pose.position + rot.canonical(pose.q_xyzw), strict=True)
    numbers = " ".join(f"--{flag} {round(value, 4) + 0.0:.4f}" for flag, value in values)
    command = f"static_transform_publisher {numbers} --frame-id {parent} --child-frame-id {child}"
    return command + f" and set poses.child_frame to {child}" * (child == BASE_POSE)
