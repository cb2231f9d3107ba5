"""Measurement models, and the one way by which they update the filter and the observer."""
