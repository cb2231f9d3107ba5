"""Poses in the map frame from another system: motion capture, AMCL or SLAM."""

from .driver import Poses

__all__ = ["Poses"]
