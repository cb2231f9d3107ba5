"""Phrases that several messages share."""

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
    """Return the command of tf2_ros that publishes this pose."""
    flags = ("x", "y", "z", "qx", "qy", "qz", "qw")
    values = zip(flags, pose.position + rot.canonical(pose.q_xyzw), strict=True)
    numbers = " ".join(f"--{flag} {round(value, 4) + 0.0:.4f}" for flag, value in values)
    command = f"static_transform_publisher {numbers} --frame-id {parent} --child-frame-id {child}"
    return command + f" and set {frame_parameter} to {child}" * bool(frame_parameter)


def missing_transform(base: str, topic: str, frame: str) -> str:
    if not frame:
        return f"messages on the {topic} topic have an empty frame_id; name the sensor's frame"
    return (
        f"no transform from {base!r} to {frame!r}, the frame of the {topic} topic; publish it on"
        " /tf_static (a bag played with --start-offset skips that), or set base_frame"
    )
