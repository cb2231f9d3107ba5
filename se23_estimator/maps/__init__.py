"""What a map holds: points and tags."""
