"""The stamp and the frame of a message, whichever library decoded it."""

from typing import Any


def has_stamp(message: Any) -> bool:
    return hasattr(message, "header")


def stamp_of(message: Any) -> int:
    stamp = message.header.stamp
    return stamp.sec * 1_000_000_000 + stamp.nanosec


def frame_of(message: Any) -> str:
    """Return the frame's name, without the leading slash of ROS 1."""
    return message.header.frame_id.lstrip("/")
