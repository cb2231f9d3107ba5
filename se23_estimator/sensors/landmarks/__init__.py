"""Landmarks in a feature cloud: mapped points, tags, and tracks that are placed as it goes.

They are one sensor, since one cloud may hold all three, and they share its calibration.
"""

from .driver import Landmarks

__all__ = ["Landmarks"]
