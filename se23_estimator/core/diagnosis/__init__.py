"""Gross mistakes in the set-up, found apart from the filter, which they derail."""
