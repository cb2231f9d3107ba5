"""Pose clones: a pose that is kept in the state, for measurements relative to it.

Its block is (δθ, δp) in map axes, and its nominal value a `Pose`.
"""

import numpy as np

from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from .blocks import Block, Shear
from .covariance import Jacobian
from .state import State

ZUPT_CLONE = Block("the pose at which a standstill began", 6, is_local=True, is_anchored=True)
"""While the state has it, the vehicle is held still."""


def with_clone(
    state: State, block: Block, pose: Pose, jacobian: Jacobian, noise: Array | None = None
) -> State:
    """Add a clone, or replace it, with an error of J times the state's plus `noise`."""
    noise = np.zeros((6, 6)) if noise is None else noise
    if state.has(block):
        covariance = state.covariance.replaced(block, jacobian, noise)
        state = state.with_covariance(covariance).with_value(block, 0.0)
    else:
        state = state.added(block, noise, jacobian)
    return state.with_nominal(block, pose)


def pose_of(state: State, block: Block) -> Pose:
    nominal, (a, b, c, x, y, z) = state.nominal[block], state.value(block).tolist()
    return Pose(
        rot.multiply(rot.exp((a, b, c)), nominal.q_xyzw), rot.add(nominal.position, (x, y, z))
    )


class DriftingClone(Block):
    """A clone that stays for long, so that its δp is kept a twist's part about its own position."""

    def recentring(self, before: State, after: State) -> list[Shear]:
        jacobian = np.zeros((6, 6))
        jacobian[3:, :3] = rot.skew((before.value(self) - after.value(self))[3:])
        return [Shear(self, self, jacobian)]
