"""A flat floor, as an assumption that a slope ends."""

from .driver import Floor

__all__ = ["Floor"]
