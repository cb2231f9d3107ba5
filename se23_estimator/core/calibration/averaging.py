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

_P_NOMINAL_FOR_COVARIANCE = 0.9
"""The covariance always allows for a nominal value being wrong one time in ten."""

_SIGNIFICANCES = 3e-4, 3e-3
"""A nominal value that fails a test at the first level is given up, whatever its odds. From the
second on, the covariance allows for its being wrong.
"""
_HEAVY_TAIL_SHARE = 0.25
"""A wrong value's error has a heavy tail: that of Student's t with three degrees of freedom."""

_P_TO_PUBLISH_NOMINAL = 0.2
"""Above this probability the nominal value is published. A real IMU's errors cause brief dips."""


class Hypotheses:
    """For a stack of n states, with k numbers of calibration: which nominal values are right."""

    def __init__(self, values: Array, covariances: Array, priors: tuple[Prior, ...]) -> None:
        """Take the deviations (n, k) from the nominal values, and their covariances (n, k, k)."""
        self._values, self._covariances = values, covariances
        *variances, p_nominal, _ = zip(*priors, strict=True)
        self._prior = tuple(map(np.concatenate, variances))
        self._usual = np.concatenate(
            [
                each.slab_variance + np.inf
                if each.typical_variance is None
                else each.typical_variance
                for each in priors
            ]
        )
        first = np.minimum(p_nominal, [[[1.0]], [[_P_NOMINAL_FOR_COVARIANCE]]])
        self._odds = 2.0 * np.log(first / (1.0 - first))
        self._members, self._same_block, self._limits = _blocks(
            *(len(p.slab_variance) for p in priors)
        )
        self._own = covariances * self._same_block

    def each_alone(self) -> Array:
        """Return the probability that a block is right, whatever the others are."""
        return self._posterior(self._own)[0]

    def averaged(self, cross_cov: Array) -> tuple[Array, Array, Array]:
        """Given P(calibration, other), return what to add to the other's mean and covariance.

        Then return the calibration's own averaged values. Each nominal value is a measurement,
        whose noise grows as it is less believed. Two blocks may each explain one error, so a block
        must also be right given those before it.
        """
        (slab_variance, spike_variance, tolerance), values, own = (
            self._prior,
            self._values,
            self._own,
        )
        alone = self._posterior(own)
        strict, wary = np.minimum(alone, self._posterior(self._covariances, self._noise(alone[0])))
        noise, wary = self._noise(strict), wary.dot(self._members.T)
        noise /= 1.0 + noise / (self._usual + _HEAVY_TAIL_SHARE * values * values)
        innovation_cov = self._covariances.copy()
        _diagonal(innovation_cov)[:] += noise + spike_variance + 1e-20
        solved = np.linalg.solve(
            innovation_cov, np.concatenate([cross_cov, values[..., None]], axis=2)
        )
        gain, explained = solved[..., :-1].swapaxes(1, 2), self._covariances @ solved[..., -1:]

        # A block's other numbers are no proof of one that is unobserved: that keeps its prior odds.
        share = np.sqrt(_diagonal(own).clip(0.0) / (slab_variance + 1e-30)).clip(OBSERVED, 1.0)
        unobserved = ((share - OBSERVED) / OBSERVED) ** 2 * np.maximum(
            wary - _P_NOMINAL_FOR_COVARIANCE, 0.0
        )
        wrong, misses = np.sqrt(1.0 - wary + unobserved), values * np.sqrt(1.0 - wary)
        slab_cov = np.multiply(wrong[:, :, None] * own, wrong[:, None], order="C")
        slab_cov += misses[:, :, None] * self._same_block * misses[:, None]
        _diagonal(slab_cov)[:] += noise + (1.0 - wary) * tolerance * (slab_variance > 0.0)
        change = gain @ (slab_cov @ gain.swapaxes(1, 2) - cross_cov)
        return -(gain @ values[..., None])[..., 0], change, values - explained[..., 0]

    def _noise(self, p_nominal: Array) -> Array:
        belief = (p_nominal / _P_TO_PUBLISH_NOMINAL).clip(1e-9, 1.0).dot(self._members.T)
        return _diagonal(self._own).clip(0.0) * (1.0 / belief - 1.0)

    def _posterior(self, covariances: Array, noise: Array | float = 0.0) -> Array:
        """Return each block's probability of being nominal, by the Savage-Dickey ratio.

        That is the posterior's density at the nominal value, over the prior's. With the values as a
        last row, the Cholesky factor whitens them too.
        """
        (slab_variance, spike_variance, tolerance), (count, size) = self._prior, self._values.shape
        bordered = np.empty((count, size + 1, size + 1))
        bordered[:, :-1, :-1], bordered[:, -1, -1] = covariances, 1e30
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = self._values
        _diagonal(bordered)[:, :-1] += spike_variance + tolerance + noise
        roots = np.linalg.cholesky(bordered)
        narrowing = np.log(
            (slab_variance + spike_variance + tolerance) / _diagonal(roots)[:, :-1] ** 2
        )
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
    p_nominal = hypotheses_of(state).each_alone()[0] if state.priors else ()
    return {
        block
        for block, p_block in zip(state.priors, p_nominal, strict=True)
        if p_block < _P_TO_PUBLISH_NOMINAL
    }
