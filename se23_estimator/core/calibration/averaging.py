"""Bayesian model averaging between a calibration's estimate and its nominal value.

To estimate a value that was right costs accuracy. So the filter always estimates it, and what is
published weighs two hypotheses for each block: that the nominal value is right, and that it is not.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..ekf.blocks import Block
from ..ekf.gate import chi2
from ..ekf.state import Prior, State
from ..geometry.rotation import Array

OBSERVED = 0.5
"""A quantity counts as observed once its deviation is down to this share of its prior's."""

_PRIOR_CHANCE, _SIGNIFICANCE, _REFUTED = 0.9, 3e-4, 0.02
_KEPT_ABOVE = 0.2
"""Above this probability the nominal value is published. A real IMU's errors cause brief dips."""


class Averaged(NamedTuple):
    """For a stack of states: what to add to the calibration's mean and to its covariance."""

    shift: Array
    change: Array
    chances: Array
    """That each block's nominal value is right."""


def averaged(values: Array, covariances: Array, priors: Sequence[Prior]) -> Averaged:
    """Take the deviations (n, k) of some blocks from their nominal values, and (n, k, k).

    The odds are Savage and Dickey's: the posterior's density at the nominal value over the prior's.
    """
    if_wrong, if_right, tolerance = map(np.concatenate, zip(*priors, strict=True))
    widths = [len(each.if_wrong) for each in priors]
    members = np.eye(len(widths)).repeat(widths, axis=0)
    same_block = members.dot(members.T)
    roots = np.linalg.cholesky(covariances * same_block + np.diag(if_right + tolerance))
    squares = (np.linalg.solve(roots, values[..., None])[..., 0] ** 2).dot(members)
    narrowing = np.log((if_wrong + if_right + tolerance) / np.einsum("nii->ni", roots) ** 2)
    allowed = np.minimum(
        2.0 * math.log(_PRIOR_CHANCE / (1.0 - _PRIOR_CHANCE)) + narrowing.dot(members),
        [chi2(width, _SIGNIFICANCE) for width in widths],
    )
    chances = 1.0 / (1.0 + np.exp(np.minimum(0.5 * (squares - allowed), 50.0)))

    chance, variances = chances.dot(members.T), np.einsum("nii->ni", covariances).clip(1e-30)
    pull = variances / (variances + if_right)
    shift = -np.minimum(chance / _KEPT_ABOVE, 1.0) * pull * values
    # A block's other numbers are no proof of one that is unobserved, so that keeps its prior odds.
    unobserved = (np.sqrt(variances / (if_wrong + 1e-30)).clip(OBSERVED, 1.0) - OBSERVED) / OBSERVED
    wrong = 1.0 - chance + unobserved**2 * np.maximum(chance - _PRIOR_CHANCE, 0.0)
    kept = np.sqrt(wrong + (1.0 - wrong) * (1.0 - pull))
    misses = np.stack([np.sqrt(1.0 - chance) * shift, np.sqrt(chance) * (pull * values + shift)], 2)
    change = (kept[:, :, None] * kept[:, None] - 1.0) * covariances
    change += misses @ misses.swapaxes(1, 2) * same_block
    np.einsum("nii->ni", change)[:] += (1.0 - chance) * tolerance * (if_wrong > 0.0)
    return Averaged(shift, change, chances)


def regression(cross: Array, own: Array) -> Array:
    """Return how other errors move with the calibration's, given P(calibration, other)."""
    return np.linalg.solve(own + 1e-20 * np.eye(own.shape[-1]), cross).swapaxes(-1, -2)


def refuted(state: State) -> set[Block]:
    """Return the blocks whose nominal values the data rule out."""
    if not state.priors:
        return set()
    blocks, priors = tuple(state.priors), list(state.priors.values())
    found = averaged(state.value(blocks)[None], state.covariance.of(blocks)[None], priors)
    return {
        block for block, chance in zip(blocks, found.chances[0], strict=True) if chance < _REFUTED
    }
