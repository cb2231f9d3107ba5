"""Landmarks: their checks, their measurement models, their store, and pose fits to them."""
