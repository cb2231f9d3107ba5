"""The paper's correction over one interval, solved implicitly, for the attitude and for one axis.

docs/filter.md has the proof that each root lies inside the funnel.
"""

import math
from collections.abc import Callable
from math import atanh

from ..config import Gains
from .funnel import attitude_angle, attitude_error, barrier

_INSIDE = 1.0 - 1e-6
"""A root closer to the edge than this is moved here, so rounding cannot carry it across."""


def position_step(error: float, bound: float, dt: float, gains: Gains) -> tuple[float, float]:
    """Solve e+ + dt u(e+) + dt^2 v(e+) = e for one axis.

        u = (k_v / epsilon) Delta E + l_p e+        v = k_a ((k_v / mu) Delta + 1) Delta E

    Return the gains that were applied: (e - e+) / e for position, and dt v / e for velocity.
    """
    linear = 1.0 + dt * gains.l_p
    direct = dt * gains.k_v / gains.epsilon
    steady = dt * dt * gains.k_a
    steep = steady * gains.k_v / gains.mu

    size = abs(error) + 1e-15 * bound
    near_zero = linear + (direct + steady + steep / bound) / (bound * bound)
    high = _INSIDE * bound
    terms = bound, linear, direct + steady, steep
    after = _root(_position_side, terms, size, size / near_zero, size if size < high else high)
    slope = bound / ((bound - after) * (bound + after))
    return 1.0 - after / size, (steady + steep * slope) * slope * atanh(after / bound) / (dt * size)


def _position_side(x: float, terms: tuple[float, ...]) -> tuple[float, float]:
    """Return the left side of the position's equation at x, and its slope."""
    bound, linear, flat, steep = terms
    transformed, slope = atanh(x / bound), bound / ((bound - x) * (bound + x))
    factor, curvature = flat + steep * slope, 2.0 * x * slope * slope / bound
    return (
        linear * x + factor * slope * transformed,
        linear + factor * slope * slope + (factor + steep * slope) * curvature * transformed,
    )


def attitude_step(angle: float, bound: float, dt: float, k_w: float, sigma: float) -> float:
    """Solve angle+ + dt [k_w (Delta E + 1) + sigma Delta (e + 2) / (4 (e + 1))] s(angle+) = angle.

    `sigma` is the adaptive bound along the error's axis. s is the sine up to 90 degrees and 1
    beyond: the sine itself would stall at 180 degrees and allow several roots.
    Return the gain that was applied, (angle - angle+) / angle.
    """
    size = max(angle, 1e-12)
    guess = size / (1.0 + dt * (k_w + 0.5 * sigma / bound))
    high = min(size, attitude_angle(_INSIDE * bound))
    return 1.0 - _root(_attitude_side, (bound, dt, k_w, sigma), size, guess, high) / size


def _attitude_side(x: float, terms: tuple[float, ...]) -> tuple[float, float]:
    """Return the left side of the attitude's equation at x, and its slope."""
    bound, dt, k_w, sigma = terms
    error, sine = attitude_error(x), math.sin(x)
    transformed, slope = barrier(error, bound)
    curvature = 2.0 * error * slope * slope / bound
    adaptive = 0.25 * sigma * (error + 2.0) / (error + 1.0)
    rate = k_w * (slope * transformed + 1.0) + adaptive * slope
    growth = 0.5 * sine * (k_w * slope * slope + (k_w * transformed + adaptive) * curvature)
    s, ds = (sine, math.cos(x)) if x < 0.5 * math.pi else (1.0, 0.0)
    return x + dt * rate * s, 1.0 + dt * (rate * ds + growth * s)


def _root(
    rising: Callable[[float, tuple[float, ...]], tuple[float, float]],
    terms: tuple[float, ...],
    target: float,
    guess: float,
    high: float,
) -> float:
    """Solve rising(x) = target on [0, high] by Newton's method, bisecting when it strays."""
    low = 0.0
    x = guess if guess <= high else 0.5 * high
    for _ in range(100):
        value, slope = rising(x, terms)
        excess = value - target
        if high - low <= 1e-15 * high:
            break
        if excess > 0.0:
            high = x
        else:
            low = x
        x -= excess / slope
        if not low <= x <= high:
            x = 0.5 * (low + high)
        elif abs(excess) <= 1e-4 * target:
            break  # The step just taken has squared that relative error.
    return x
