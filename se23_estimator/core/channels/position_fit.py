"""A position from a few readings of a plain sensor, as from ranges to anchors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..ekf.gate import chi2
from ..geometry.rotation import Array
from .reading import Reading
from .sensor import SensorState

_STARTS = np.array([(0.0, 0.0, 0.0), *product((-7.0, 7.0), (-5.0, 5.0), (-3.0, 3.0))])
_PRIOR_STDDEV, _VAGUEST_STDDEV, _CONVERGED_M, _MOST_ITERATIONS = 1e4, 100.0, 1e-3, 30

_MOTION_SIGMAS = 3.0
"""The vehicle may move between the readings, so their noise counts this many times over."""

_Rows = Callable[[Array], tuple[Array, Array]]


class _Fit(NamedTuple):
    cost: float
    position: Array
    covariance: Array


def fitted_position(
    readings: Sequence[Reading], guess: SensorState, is_near: bool = False
) -> Array | None:
    """Return the sensor's position, or None unless most rows agree on one.

    Of mirror images that fit alike, as on either side of anchors in a plane, the one nearest to
    the guess is taken. With `is_near`, the search starts from the guess alone.
    """

    def rows(position: Array) -> tuple[Array, Array]:
        found = [
            each.whitened(replace(guess, position=position, message=each.message), ["position"])
            for each in readings
        ]
        residual = np.concatenate([residual for residual, _ in found])
        jacobian = np.vstack([slopes["position"] for _, slopes in found])
        return residual / _MOTION_SIGMAS, jacobian / _MOTION_SIGMAS

    # One number fixes no position, wherever the search starts.
    if sum(len(each.rows) for each in readings) < 2:
        return None
    starts = _STARTS[:1] if is_near else _STARTS
    fits = [_fit(rows, guess.position + start, guess.position) for start in starts]
    least = min(each.cost for each in fits)
    alike = (each for each in fits if each.cost < least + 1.0)
    best = min(alike, key=lambda each: float(np.linalg.norm(each.position - guess.position)))
    agrees = np.mean(rows(best.position)[0] ** 2 < chi2(1)) > 0.5
    is_sharp = best.covariance[:2, :2].trace() < _VAGUEST_STDDEV**2
    return best.position if agrees and is_sharp else None


def _fit(rows: _Rows, position: Array, guess: Array) -> _Fit:
    """Minimise Cauchy's loss by Gauss-Newton, with a weak prior for what is not measured."""
    prior = np.eye(3) / _PRIOR_STDDEV**2
    for _ in range(_MOST_ITERATIONS):
        residual, jacobian = rows(position)
        squares = residual**2
        weights = 1.0 / (1.0 + squares / max(float(np.median(squares)), 1.0))
        normal = (jacobian.T * weights).dot(jacobian) + prior
        gradient = jacobian.T.dot(weights * residual) + prior.dot(guess - position)
        # A step stays within the distance at which the rows say that the position is.
        step = np.linalg.solve(normal, gradient)
        reach = 2.0 * np.sqrt(squares.sum() / ((jacobian**2).sum() + 1e-30)) * len(squares) ** 0.5
        position = position + step * min(1.0, reach / (np.linalg.norm(step) + 1e-30))
        if np.linalg.norm(step) < _CONVERGED_M:
            break
    return _Fit(float(np.log1p(squares).sum()), position, np.linalg.inv(normal))
