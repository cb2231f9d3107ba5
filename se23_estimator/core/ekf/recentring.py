"""Errors about a corrected estimate, in terms of the errors about the uncorrected one.

Each δp and δv is a twist's part about the estimate's own position and velocity, so a correction
changes its meaning. Allowing for that makes this the right-invariant filter, in which a turn of
the vehicle together with all SLAM landmarks is unobservable at any estimate.
"""

import numpy as np

from ..geometry import rotation as rot
from ..geometry.block_matrix import CROSS, BlockMatrix
from .blocks import ATTITUDE, POSITION, VELOCITY, Shear
from .state import State

_BY_TURN = BlockMatrix(
    np.zeros((6, 3)), [(slice(0, 3), slice(0, 3), CROSS)], [(slice(3, 6), slice(0, 3), CROSS)]
)


def recentring(before: State, after: State) -> list[Shear]:
    """Return the shears that re-express the errors about a corrected state.

    Whatever the correction moved by d gains the error δθ x d.
    """
    (_, position, velocity), (_, new_position, new_velocity) = before.navigation, after.navigation
    back = rot.subtract(position, new_position) + rot.subtract(velocity, new_velocity)
    shears = [Shear((POSITION, VELOCITY), ATTITUDE, _BY_TURN(back))]
    for block in before.covariance.layout.nonlinear:
        shears += block.recentring(before, after)
    return shears
