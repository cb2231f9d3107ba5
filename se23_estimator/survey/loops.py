"""Closing loops in a quantity that drifts: telling a tag that is seen again from its double."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..core.geometry.rotation import Array

_GATE_SIGMAS = 4.0


class Visits(NamedTuple):
    """Visits to tags, in order of time. Each gives the tag's value less the drift until then."""

    ids: Array
    values: Array
    variances: Array
    drift: Array
    """The variance of the drift, from the beginning up to each visit."""


def close_loops(visits: Visits, slack: float, period: float = 0.0) -> tuple[Array, Array]:
    """Return which of the distinct tags each visit was to, and what to add to its value.

    A visit is to a tag of its id if a Kalman filter over the drift and the tags expects that, to
    within `slack`. Values that repeat after a `period` are taken at their nearest.
    """
    count, values = len(visits.ids), visits.values.copy()
    room = 2 * len(np.unique(visits.ids)) + 2
    means, covariance = np.zeros((room, values.shape[1])), np.zeros((room, room))
    known: dict[int, list[int]] = {}
    labels, size = np.zeros(count, dtype=int), 1
    for index, growth in enumerate(np.diff(visits.drift, prepend=visits.drift[:1]).tolist()):
        covariance[0, 0] += growth
        slots, noise = known.setdefault(int(visits.ids[index]), []), visits.variances[index]
        gaps = means[slots] - means[0] - values[index]
        laps = period * np.round(gaps / period) if period else 0.0 * gaps
        innovation_vars = (
            covariance[slots, slots] - 2.0 * covariance[0, slots] + covariance[0, 0] + noise
        )
        misses = np.linalg.norm(gaps - laps, axis=1) / (
            _GATE_SIGMAS * np.sqrt(innovation_vars) + slack
        )
        if slots and misses.min() < 1.0:
            best = int(misses.argmin())
            labels[index], values[index] = slots[best], values[index] + laps[best]
            HP = covariance[0, :size] - covariance[slots[best], :size]
            means[:size] += np.outer(HP / innovation_vars[best], gaps[best] - laps[best])
            covariance[:size, :size] -= np.outer(HP / innovation_vars[best], HP)
            continue
        if size == len(means):
            means, covariance = np.pad(means, ((0, size), (0, 0))), np.pad(covariance, (0, size))
        means[size], covariance[size], covariance[:, size] = (
            means[0] + values[index], covariance[0], covariance[0]
        )  # fmt: skip
        covariance[size, size] = covariance[0, 0] + noise
        slots.append(size)
        labels[index], size = size, size + 1
    return labels - 1, _smoothed(visits._replace(values=values), labels - 1)


def _smoothed(visits: Visits, labels: Array) -> Array:
    """Return the drift at each visit in hindsight, by least squares."""
    count = len(labels)
    steps = np.sqrt(np.diff(visits.drift, prepend=visits.drift[:1]) + 1e-6)
    walk = sparse.diags(1.0 / steps) @ (sparse.eye(count) - sparse.eye(count, k=-1))
    weights = visits.variances**-0.5
    tags = sparse.csr_matrix((weights, (np.arange(count), labels)))
    system = sparse.bmat([[walk, None], [-sparse.diags(weights), tags]]).tocsc()
    wanted = np.vstack([0.0 * visits.values, weights[:, None] * visits.values])
    return splu((system.T @ system).tocsc()).solve(system.T @ wanted)[:count]
