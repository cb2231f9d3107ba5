"""Tracks of one camera, fused as rays over a window of pose clones (an MSCKF with SLAM points)."""
