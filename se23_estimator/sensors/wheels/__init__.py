"""Wheel odometry: the twist of a frame on the vehicle."""

from .driver import Wheels

__all__ = ["Wheels"]
