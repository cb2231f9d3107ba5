"""The groups SO(3), SE(3) and SE2(3)."""
