"""What every kind of measurement gives."""

from dataclasses import dataclass

from ..geometry.rotation import Array
from ..state.covariance import Jacobian


@dataclass(slots=True, eq=False)
class Measurement:
    """To first order, residual = the sum of jacobian[part] @ (that part's error), plus noise.

    The residual is measured minus expected, an error is true minus estimated, and `noise` is a
    covariance.
    """

    residual: Array
    jacobian: Jacobian
    noise: Array
