"""The paper's four errors, their performance funnel, and the transformed error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from math import atanh
from typing import NamedTuple

from ..config import FunnelSettings
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.pose_fit import PoseFit
from ..geometry.rotation import Vec3

Errors = tuple[float, float, float, float]
"""The paper's e, or bounds on it: sin^2(angle / 2), then the centroid's error on each map axis."""

LEAST_BOUND_SIGMAS = 4.0
"""A bound is never tighter than this many standard deviations of the frame's own fit."""


class FitError(NamedTuple):
    """A pose fit as seen from an estimate, in map axes.

    `turn` takes the estimated attitude to the fitted one. `arm` runs from the IMU to the
    landmarks' centroid as the estimate sees it, and `shift` on from there to its true place.
    """

    turn: Vec3
    shift: Vec3
    arm: Vec3
    angle: float

    @property
    def errors(self) -> Errors:
        return (math.sin(0.5 * self.angle) ** 2, *self.shift)

    @property
    def move(self) -> Vec3:
        """Return the error of the IMU's own position."""
        return rot.subtract(rot.add(self.shift, self.arm), rot.rotate(rot.exp(self.turn), self.arm))


def fit_error(estimate: ExtendedPose, fit: PoseFit) -> FitError:
    (a, b, c, d), (px, py, pz), _ = estimate
    turn = rot.log(rot.multiply(fit.q_xyzw, (-a, -b, -c, d)))
    arm, (x, y, z) = rot.rotate((a, b, c, d), fit.pivot_body), fit.pivot_map
    shift = x - px - arm[0], y - py - arm[1], z - pz - arm[2]
    return FitError(turn, shift, arm, math.hypot(*turn))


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


def open_funnel(stamp_ns: int, errors: Sequence[float], settings: FunnelSettings) -> Funnel:
    """Open a funnel around the first error, with room for a velocity that is still unknown."""
    attitude = 1.2 * errors[0] / settings.attitude_delta + 2.0 * settings.attitude_final
    # A wrong attitude takes gravity for acceleration, which costs metres before it is mended.
    reach = 2.0 * max(map(abs, errors[1:])) + 2.0 * math.sqrt(errors[0])
    position = reach / settings.position_delta + 2.0 * settings.position_final
    return Funnel(stamp_ns, (attitude, position, position, position))


def bounds_for(fit: PoseFit, funnel: Errors) -> Errors:
    """Return the funnel's bounds, widened where the fit is less certain than they are."""
    a, b, c, x, y, z = fit.variances
    attitude, *position = funnel
    if (
        LEAST_BOUND_SIGMAS**2 * (a + b + c) < 4.0 * attitude
        and LEAST_BOUND_SIGMAS**2 * (x + y + z) < min(position) ** 2
    ):
        return funnel
    return (
        max(funnel[0], attitude_error(min(LEAST_BOUND_SIGMAS * math.sqrt(a + b + c), math.pi))),
        max(funnel[1], LEAST_BOUND_SIGMAS * math.sqrt(x)),
        max(funnel[2], LEAST_BOUND_SIGMAS * math.sqrt(y)),
        max(funnel[3], LEAST_BOUND_SIGMAS * math.sqrt(z)),
    )


def share_used(errors: Errors, bounds: Errors) -> float:
    """Return the largest of the four errors, as a share of its bound."""
    (e, x, y, z), (a, b, c, d) = errors, bounds
    return max(e / a, abs(x) / b, abs(y) / c, abs(z) / d)


def attitude_error(angle: float) -> float:
    """Return the paper's e_1 for whitened landmarks."""
    return math.sin(0.5 * angle) ** 2


def attitude_angle(error: float) -> float:
    return 2.0 * math.asin(math.sqrt(min(error, 1.0)))


def barrier(error: float, bound: float) -> tuple[float, float]:
    """Return the transformed error E = artanh(e / bound) and its slope Delta = dE/de."""
    return atanh(error / bound), bound / ((bound - error) * (bound + error))
