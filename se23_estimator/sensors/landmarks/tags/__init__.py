"""Square tags: their projection, the camera that sees them, and their checks."""
