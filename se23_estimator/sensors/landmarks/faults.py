"""How far one wrong landmark could have moved the pose, without the tests noticing it."""

import math

import numpy as np

from ...core.ekf.blocks import POSE, Block, Members
from ...core.ekf.gate import chi2
from ...core.ekf.state import State
from ...core.geometry.pose_fit import PoseFit
from .misplaced import MISPLACED

_TEST_VARIANCE_FLOOR = 0.3
"""A landmark that nothing checks could be anywhere. This floor under the test's variance, as a
share of the prior's, takes it to be within eight of its stated deviations.
"""

_WORST_LEVERAGE, _MOST_LEVERAGE = 2.0, 0.5
"""Of a point in a fit: over the mean, and at most."""


def fault_of_priors(state: State, block: Block) -> tuple[float, float]:
    """Return metres and radians, for landmarks in the state. This is RAIM's worst slope.

    With C the pose's covariance with one number of a landmark, an error of its mapped value that
    passes the test against the map moves the pose by at most √(limit · C (P₀ - P)⁻¹ C').
    """
    table = state.nominal[block]
    slots = np.flatnonzero(table.stddevs.all(axis=1) & ~table.dropped & (table.uses > 0))
    if not len(slots):
        return 0.0, 0.0
    members, priors = Members(block, slots), table.stddevs[slots] ** 2
    variance_gains = np.abs(priors - state.covariance.variances(members).reshape(priors.shape))
    cross_cov = state.covariance.of(POSE, members).reshape(2, 3, *priors.shape)
    slopes = (
        (cross_cov * cross_cov).sum(axis=1) / (variance_gains + _TEST_VARIANCE_FLOOR * priors)
    ).max(axis=(1, 2))
    attitude, position = np.sqrt(MISPLACED * slopes).tolist()
    return position, attitude


def fault_of_fit(fit: PoseFit, count: int) -> tuple[float, float]:
    """Return the same for a fit to so many exact points, one of which just passes the gate."""
    leverage = min(_WORST_LEVERAGE * 2.0 / count, _MOST_LEVERAGE)
    a, b, c, x, y, z = fit.variances
    share, turn = chi2(3) * leverage / (1.0 - leverage) / 3.0, a + b + c
    return math.sqrt(share * (x + y + z + turn * math.hypot(*fit.pivot_body) ** 2)), math.sqrt(
        share * turn
    )
