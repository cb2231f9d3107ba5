"""Bayesian model averaging between a calibration's estimate and its nominal value.

To estimate a value that was right costs accuracy. So the filter always estimates it, and what is
published weighs two hypotheses for each block: that the nominal value is right, and that it is not.
"""

from functools import lru_cache

import numpy as np

from ..ekf.blocks import Block
from ..ekf.gate import chi2
from ..ekf.state import Prior, State
from ..geometry.rotation import Array

OBSERVED = 0.5
"""A quantity counts as observed once its deviation is down to this share of its prior's."""

_WARY_CHANCE = 0.9
"""The covariance always allows for a nominal value being wrong one time in ten."""

_SIGNIFICANCES = 3e-4, 3e-3
"""A nominal value that fails a test at the first level is given up, whatever its odds. From the
second on, the covariance allows for its being wrong.
"""
_TAIL = 0.25
"""A wrong value's error has a heavy tail: that of Student's t with three degrees of freedom."""

_KEPT_ABOVE = 0.2
"""Above this probability the nominal value is published. A real IMU's errors cause brief dips."""


class Hypotheses:
    """For a stack of n states, with k numbers of calibration: which nominal values are right."""

    def __init__(self, values: Array, covariances: Array, priors: tuple[Prior, ...]) -> None:
        """Take the deviations (n, k) from the nominal values, and their covariances (n, k, k)."""
        self._values, self._covariances = values, covariances
        *variances, chances, _ = zip(*priors, strict=True)
        self._prior = tuple(map(np.concatenate, variances))
        self._usual = np.concatenate(
            [each.if_wrong + np.inf if each.usual is None else each.usual for each in priors]
        )
        first = np.minimum(chances, [[[1.0]], [[_WARY_CHANCE]]])
        self._odds = 2.0 * np.log(first / (1.0 - first))
        self._members, self._same_block, self._limits = _blocks(*(len(p.if_wrong) for p in priors))
        self._own = covariances * self._same_block

    def each_alone(self) -> Array:
        """Return the chance that a block is right, whatever the others are."""
        return self._chances(self._own)[0]

    def averaged(self, cross: Array) -> tuple[Array, Array, Array]:
        """Given P(calibration, other), return what to add to the other's mean and covariance.

        Then return the calibration's own averaged values. Each nominal value is a measurement,
        whose noise grows as it is less believed. Two blocks may each explain one error, so a block
        must also be right given those before it.
        """
        (if_wrong, if_right, tolerance), values, own = self._prior, self._values, self._own
        alone = self._chances(own)
        strict, wary = np.minimum(alone, self._chances(self._covariances, self._noise(alone[0])))
        noise, wary = self._noise(strict), wary.dot(self._members.T)
        noise /= 1.0 + noise / (self._usual + _TAIL * values * values)
        spread = self._covariances.copy()
        _diagonal(spread)[:] += noise + if_right + 1e-20
        solved = np.linalg.solve(spread, np.concatenate([cross, values[..., None]], axis=2))
        gain, explained = solved[..., :-1].swapaxes(1, 2), self._covariances @ solved[..., -1:]

        # A block's other numbers are no proof of one that is unobserved: that keeps its prior odds.
        share = np.sqrt(_diagonal(own).clip(0.0) / (if_wrong + 1e-30)).clip(OBSERVED, 1.0)
        unobserved = ((share - OBSERVED) / OBSERVED) ** 2 * np.maximum(wary - _WARY_CHANCE, 0.0)
        wrong, misses = np.sqrt(1.0 - wary + unobserved), values * np.sqrt(1.0 - wary)
        if_not = np.multiply(wrong[:, :, None] * own, wrong[:, None], order="C")
        if_not += misses[:, :, None] * self._same_block * misses[:, None]
        _diagonal(if_not)[:] += noise + (1.0 - wary) * tolerance * (if_wrong > 0.0)
        change = gain @ (if_not @ gain.swapaxes(1, 2) - cross)
        return -(gain @ values[..., None])[..., 0], change, values - explained[..., 0]

    def _noise(self, chances: Array) -> Array:
        belief = (chances / _KEPT_ABOVE).clip(1e-9, 1.0).dot(self._members.T)
        return _diagonal(self._own).clip(0.0) * (1.0 / belief - 1.0)

    def _chances(self, covariances: Array, noise: Array | float = 0.0) -> Array:
        """Savage and Dickey's odds: the posterior's density at the nominal value, over the prior's.

        With the values as a last row, the Cholesky factor whitens them too.
        """
        (if_wrong, if_right, tolerance), (count, size) = self._prior, self._values.shape
        bordered = np.empty((count, size + 1, size + 1))
        bordered[:, :-1, :-1], bordered[:, -1, -1] = covariances, 1e30
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = self._values
        _diagonal(bordered)[:, :-1] += if_right + tolerance + noise
        roots = np.linalg.cholesky(bordered)
        narrowing = np.log((if_wrong + if_right + tolerance) / _diagonal(roots)[:, :-1] ** 2)
        allowed = np.minimum(self._odds + narrowing.clip(0.0).dot(self._members), self._limits)
        excess = (roots[:, -1, :-1] ** 2).dot(self._members) - allowed
        return 1.0 / (1.0 + np.exp(np.minimum(0.5 * excess, 50.0)))


def _diagonal(stack: Array) -> Array:
    """Return a view, for a stack that is contiguous."""
    return stack.reshape(len(stack), -1)[:, :: stack.shape[1] + 1]


@lru_cache(maxsize=16)
def _blocks(*widths: int) -> tuple[Array, Array, Array]:
    """Return which block each number is in, which pairs share one, and each block's limit."""
    members = np.eye(len(widths)).repeat(widths, axis=0)
    limits = np.array([[[chi2(width, level) for width in widths]] for level in _SIGNIFICANCES])
    return members, members.dot(members.T), limits


def hypotheses_of(state: State) -> Hypotheses:
    blocks, priors = tuple(state.priors), tuple(state.priors.values())
    return Hypotheses(state.value(blocks)[None], state.covariance.of(blocks)[None], priors)


def refuted(state: State) -> set[Block]:
    """Return the blocks whose nominal values the data rule out, whatever the others are."""
    chances = hypotheses_of(state).each_alone()[0] if state.priors else ()
    return {
        block for block, chance in zip(state.priors, chances, strict=True) if chance < _KEPT_ABOVE
    }
