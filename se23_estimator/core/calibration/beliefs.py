"""Whether a mount, a time offset or the map's vertical, is as declared.

Estimating one that was right costs accuracy. So the state always estimates it, and what is
published is a mixture of two estimates: the state as it is, and the state given that the declared
value is true. Their weights follow the odds that the data give.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.rotation import Array
from ..state.blocks import Block
from ..state.covariance import Layout

OBSERVED = 0.5
"""A quantity counts as observed once its deviation is down to this share of what it began with."""

_PRIOR = 0.9
_PRIOR_LOG_ODDS = math.log(_PRIOR / (1.0 - _PRIOR))
_FADE_PER_S = 1.0
"""The weight changes no faster than this, so that the published pose makes no step."""

_BENEFIT_OF_DOUBT = 0.2
"""A real IMU's errors cast passing doubts. Above this chance, only the covariance shows them."""

_PATIENCE_NS = 1_500_000_000
"""A doubt moves the pose only once it has lasted this long, in which wrong noise figures show."""

_PROVING_NS = 3_000_000_000
"""An IMU that is much noisier than it is taken for shows that within this time."""

_REINSTATING = 0.5
"""A refuted value counts again only once its chi-square is well below the usual one."""

_SIGNIFICANT = {1: 13.0, 2: 16.0, 6: 25.0}
"""By the block's width: a chi-square that a true declaration exceeds once in 3,000."""


class Hypothesis(NamedTuple):
    """Variances about the declared value, for each number of a block's error."""

    known: Array
    """If it is right. Zero, unless it is an earlier estimate."""
    tolerance: Array
    """What is too small to tell from the errors of the filter's own model."""
    free: Array
    """If it is wrong."""


class Belief(NamedTuple):
    """`chance` that the declared value is right. `weight` follows it, from `since_ns`.

    It does not fall before `held_ns`.
    """

    hypothesis: Hypothesis
    since_ns: int
    chance: float = _PRIOR
    weight: float = _PRIOR
    held_ns: int = 0
    past: tuple[tuple[int, Array], ...] = ()
    """The block's variances at the last two of some stamps that are `_PROVING_NS` apart."""

    @property
    def is_refuted(self) -> bool:
        return self.chance < 0.02

    @property
    def proven_variances(self) -> Array:
        """Return the variances from before anything that the noise figures may yet prove wrong."""
        return self.past[0][1] if len(self.past) == 2 else self.hypothesis.free

    def is_due(self, stamp_ns: int) -> bool:
        """One that is all but certain is weighed only once a second."""
        return 0.001 < self.chance < 0.999 or stamp_ns - self.since_ns > 950_000_000

    def weight_at(self, stamp_ns: int) -> float:
        rise = _FADE_PER_S * 1e-9 * (stamp_ns - self.since_ns)
        fall = _FADE_PER_S * 1e-9 * max(stamp_ns - max(self.since_ns, self.held_ns), 0)
        wanted = min(self.chance / _BENEFIT_OF_DOUBT, 1.0)
        return min(max(wanted, self.weight - fall), self.weight + rise)

    def reopened(self, stamp_ns: int) -> "Belief":
        return self._replace(since_ns=stamp_ns, chance=0.5, weight=self.weight_at(stamp_ns))

    def after(self, stamp_ns: int, error: Sequence[float], covariance: Array) -> "Belief":
        """Weigh the estimate's distance from the declared value, by Savage and Dickey's ratio."""
        known, tolerance, free = self.hypothesis
        spread = covariance + np.diag(known + tolerance)
        square = float(np.linalg.solve(spread, error).dot(error))
        narrowing = float(np.log(free + known + tolerance).sum()) - np.linalg.slogdet(spread)[1]
        allowed = min(2.0 * _PRIOR_LOG_ODDS + narrowing, _SIGNIFICANT[len(error)])
        if self.is_refuted:
            allowed = min(allowed, _REINSTATING * len(error))
        chance = 1.0 / (1.0 + math.exp(min(0.5 * (square - allowed), 50.0)))
        chance = 0.0 if chance < 1e-4 else chance
        weight, held_ns = self.weight_at(stamp_ns), self.held_ns
        if self.chance >= _BENEFIT_OF_DOUBT and weight >= _PRIOR:
            held_ns = stamp_ns + _PATIENCE_NS
        past = self.past
        if not past or stamp_ns - past[-1][0] >= _PROVING_NS:
            past = (*past[-1:], (stamp_ns, covariance.diagonal().copy()))
        return Belief(self.hypothesis, stamp_ns, chance, weight, held_ns, past)


def mixed(
    covariances: Array, layout: Layout, blocks: Sequence[Block], figures: Sequence[Array]
) -> tuple[Array, Array]:
    """Return the mixture's offsets from the estimates, and its covariances, for a stack of states.

    For each block, a row of its `figures` holds the weight, the chance, the error that the declared
    value would mean, and the three of its `Hypothesis`.
    """
    # The offsets follow the weights alone. By the mixture's wider covariance, one block's step
    # would move another off the value that it was just given.
    offsets, given = np.zeros(covariances.shape[:2]), covariances.copy()
    for block, rows in zip(blocks, figures, strict=True):
        weight, chance, own = rows[:, :1], rows[:, 1:2], layout[block]
        errors, known, tolerance, free = rows[:, 2:].reshape(len(rows), 4, -1).swapaxes(0, 1)
        misses = (errors - offsets[:, own])[..., None]
        if weight.any():
            steps = weight[..., None] * _gains(given, own, known)
            offsets += (steps @ misses)[..., 0]
            given -= steps @ given[:, own]
        gains = _gains(covariances, own, known)
        gaps = (gains @ misses)[..., 0]
        apart = chance * (1.0 - weight) ** 2 + (1.0 - chance) * weight**2
        change = ((1.0 - chance) * tolerance)[..., None] * gains.swapaxes(1, 2)
        change -= chance[..., None] * covariances[:, own]
        change += _unproven(covariances[:, own, own], free, chance) @ gains.swapaxes(1, 2)
        left = np.concatenate([gains, (apart * gaps)[..., None]], axis=2)
        covariances += left @ np.concatenate([change, gaps[:, None]], axis=1)
    return offsets, covariances


def _unproven(own: Array, free: Array, chance: Array) -> Array:
    """Return the doubt that stays with numbers which the motion has not shown.

    A mount's right rotation raises the chance of the whole, but is no proof of its height. So a
    number keeps the doubt that it began with, and loses it as it comes to count as observed.
    """
    left = np.sqrt(np.einsum("nii->ni", own).clip(0.0, free) / (free + 1e-30))
    shares = np.maximum(left - OBSERVED, 0.0) / (1.0 - OBSERVED)
    shares *= np.sqrt(np.maximum(chance - _PRIOR, 0.0))
    return shares[:, :, None] * own * shares[:, None]


def _gains(covariances: Array, own: slice, known: Array) -> Array:
    """Return how every error moves with a block's, once that is known to these variances."""
    cross = covariances[:, own]
    spread = cross[:, :, own] + (known[:, None] + 1e-14) * np.eye(known.shape[1])
    return cross.swapaxes(1, 2) @ np.linalg.inv(spread)
