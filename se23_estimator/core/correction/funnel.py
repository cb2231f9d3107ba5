"""The performance funnel, the transformed error, and the implicit steps that stay inside it.

docs/filter.md has the proof that each step's root lies inside the funnel.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import atanh
from typing import NamedTuple

from ..config import FunnelSettings, Gains
from ..geometry.rotation import ZERO, Vec3

Errors = tuple[float, float, float, float]
"""The paper's e, or bounds on it: sin^2(angle / 2), then the centroid's error on each map axis."""

_INSIDE = 1.0 - 1e-6
"""A root closer to the edge than this is moved here, so rounding cannot carry it across."""


@dataclass(frozen=True, slots=True)
class Funnel:
    """A funnel that opened at `opened_ns`, with the widths that the first error asked for."""

    opened_ns: int
    widths: Errors

    def starts(self, settings: FunnelSettings) -> Errors:
        attitude, x, y, z = self.widths
        position = settings.position_start
        return settings.attitude_start or attitude, position or x, position or y, position or z

    def xi(self, stamp_ns: int, settings: FunnelSettings) -> Errors:
        """Return xi(t) = (xi_0 - xi_inf) exp(-l t) + xi_inf for each of the four errors."""
        elapsed = (stamp_ns - self.opened_ns) * 1e-9
        attitude, x, y, z = self.starts(settings)
        left = math.exp(-settings.attitude_rate * elapsed)
        attitude = attitude * left + settings.attitude_final * (1.0 - left)
        left = math.exp(-settings.position_rate * elapsed)
        final = settings.position_final * (1.0 - left)
        return attitude, x * left + final, y * left + final, z * left + final

    def bounds(self, stamp_ns: int, settings: FunnelSettings) -> Errors:
        """Return delta * xi, where the barrier stands."""
        attitude, x, y, z = self.xi(stamp_ns, settings)
        delta = settings.position_delta
        return attitude * settings.attitude_delta, x * delta, y * delta, z * delta

    def is_closed(self, stamp_ns: int, settings: FunnelSettings) -> bool:
        attitude, *position = self.xi(stamp_ns, settings)
        return (
            attitude < 1.25 * settings.attitude_final
            and max(position) < 1.25 * settings.position_final
        )


class FunnelState(NamedTuple):
    """The funnel, the errors that the last fix left, and the paper's adaptive noise bound."""

    funnel: Funnel
    errors: Errors = (0.0, 0.0, 0.0, 0.0)
    sigma: Vec3 = ZERO


def open_funnel(stamp_ns: int, errors: Sequence[float], settings: FunnelSettings) -> Funnel:
    """Open a funnel around the first error, with room for a velocity that is still unknown."""
    attitude = 1.2 * errors[0] / settings.attitude_delta + 2.0 * settings.attitude_final
    # A wrong attitude takes gravity for acceleration, which costs metres before it is mended.
    reach = 2.0 * max(map(abs, errors[1:])) + 2.0 * math.sqrt(errors[0])
    position = reach / settings.position_delta + 2.0 * settings.position_final
    return Funnel(stamp_ns, (attitude, position, position, position))


def attitude_error(angle: float) -> float:
    """Return the paper's e_1 for whitened landmarks."""
    return math.sin(0.5 * angle) ** 2


def attitude_angle(error: float) -> float:
    return 2.0 * math.asin(math.sqrt(min(error, 1.0)))


def barrier(error: float, bound: float) -> tuple[float, float]:
    """Return the transformed error E = artanh(e / bound) and its slope Delta = dE/de."""
    return atanh(error / bound), bound / ((bound - error) * (bound + error))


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
