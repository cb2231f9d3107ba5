"""What every kind of measurement gives the filter."""

from typing import NamedTuple

from ..geometry.rotation import Array
from .covariance import Jacobian


class Measurement(NamedTuple):
    """To first order, residual = the sum of jacobian[part] @ (that part's error), plus noise.

    The residual is measured minus expected, and an error is true minus estimated. The Jacobian
    begins with the blocks of `IMU_STATE`. `noise` is a covariance, or None for whitened rows.
    """

    residual: Array
    jacobian: Jacobian
    noise: Array | None = None
    shared_noise: Array | None = None
    """Columns of how the rows move with further errors of unit variance, which they all share."""
