"""Phrases that several messages share."""

import math
from collections.abc import Iterable

from .geometry import rotation as rot
from .geometry.pose import Pose


def called(sensor: str, source: str = "") -> str:
    return f"source {source!r}" if source else repr(sensor) if sensor else "the sensor"


def joined(messages: Iterable[tuple[str, str]]) -> str:
    """Return one message, "what is wrong; what to do", for several that have those two halves."""
    halves = (dict.fromkeys(filter(None, half)) for half in zip(*messages, strict=True))
    return "; ".join(filter(None, map(", and ".join, halves)))


def static_transform(pose: Pose, parent: str, child: str, frame_parameter: str = "") -> str:
    """Return this pose as a URDF joint's origin, and as the command that publishes it."""
    flags = ("x", "y", "z", "qx", "qy", "qz", "qw")
    values = zip(flags, pose.position + rot.canonical(pose.q_xyzw), strict=True)
    numbers = " ".join(f"--{flag} {_rounded(value)}" for flag, value in values)
    xyz, rpy = (" ".join(map(_rounded, e)) for e in (pose.position, _roll_pitch_yaw(pose.q_xyzw)))
    return (
        f'<origin xyz="{xyz}" rpy="{rpy}"/> in a URDF, or ros2 run tf2_ros'
        f" static_transform_publisher {numbers} --frame-id {parent} --child-frame-id {child}"
    ) + f" and set {frame_parameter} to {child}" * bool(frame_parameter)


def _rounded(value: float) -> str:
    return f"{round(value, 4) + 0.0:.4f}"


def _roll_pitch_yaw(q_xyzw: rot.Quat) -> rot.Vec3:
    """Return the angles about fixed x, y and z. The roll is taken last, so any pitch will do."""
    x, y, z = rot.rotate(q_xyzw, (1.0, 0.0, 0.0))
    level = math.hypot(x, y)
    yaw, pitch = math.atan2(y, x) if level > 1e-6 else 0.0, math.atan2(-z, level)
    unrolled = rot.multiply(rot.exp((0.0, 0.0, yaw)), rot.exp((0.0, pitch, 0.0)))
    return rot.log(rot.multiply(rot.conjugate(unrolled), q_xyzw))[0], pitch, yaw


def missing_transform(base: str, topic: str, frame: str) -> str:
    if not frame:
        return f"messages on the {topic} topic have an empty frame_id; name the sensor's frame"
    return (
        f"no transform from {base!r} to {frame!r}, the frame of the {topic} topic; publish it on"
        " /tf_static (a bag played with --start-offset skips that), or set base_frame"
    )
