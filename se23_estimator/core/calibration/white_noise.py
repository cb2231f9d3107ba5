"""The IMU's white noise, measured from its own samples.

Fourth differences remove smooth motion. They are taken of single samples and of the means of
several. White noise has the same density at every such scale, while vibration adds to the short
scales and motion to the long ones, so the least of them counts.
"""

from functools import lru_cache

import numpy as np

from ..geometry.rotation import Array

WINDOW_S, LEAST_SAMPLES = 0.5, 12

_LEAST_BLOCKS = 12
_LEAST_OF_SEVERAL = 0.74
"""The mean of the least of several scales' estimates, for white noise of unit density."""


def white_noise(readings: Array, period_s: float) -> tuple[float, float]:
    """Return the squared noise densities of the gyro and the accelerometer, from rows of six."""
    differences, means = _filters(len(readings))
    terms = differences.dot(readings)
    terms *= terms
    gyro, accel = means.dot(terms).reshape(-1, 2, 3).sum(axis=2).min(axis=0).tolist()
    return gyro * period_s, accel * period_s


@lru_cache(maxsize=32)
def _filters(count: int) -> tuple[Array, Array]:
    """Return rows of fourth differences with unit gain for white noise, and each scale's mean."""
    scales, size = [], 1
    while count // size >= _LEAST_BLOCKS:
        blocks = count // size
        means = np.eye(blocks).repeat(size, axis=1) / np.sqrt(70.0 * size)
        rows = np.diff(means, 4, axis=0)[-48:]
        scales.append(np.pad(rows, ((0, 0), (count - blocks * size, 0))))
        size *= 2
    labels = np.repeat(np.arange(len(scales)), [len(rows) for rows in scales])
    members = labels == np.arange(len(scales))[:, None]
    counts = 3.0 * members.sum(axis=1, keepdims=True)
    return np.vstack(scales), members / (counts * (_LEAST_OF_SEVERAL if len(scales) > 1 else 1.0))
