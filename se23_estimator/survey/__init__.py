"""Making a map of tags, and the camera's calibration, from one recording."""
