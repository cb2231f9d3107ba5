"""Extrinsics, time offsets and noise: their models, observability and model averaging."""
