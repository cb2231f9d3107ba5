"""Offline runs, errors against the truth, and the report."""
