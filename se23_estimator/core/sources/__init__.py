"""The sources of measurements, which all have one shape, and `fuse`, which applies them."""
