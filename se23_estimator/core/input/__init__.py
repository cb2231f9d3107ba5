"""Samples, frames and wheel twists: checked once, and put in the order of their stamps."""
