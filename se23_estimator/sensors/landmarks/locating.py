"""The sensor's pose from one frame and gravity, with no prior: to start from, or to relocalise."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.geometry import rotation as rot
from ...core.geometry.pose_fit import Matches, PoseFit, fit_pose
from ...core.geometry.rotation import Floats
from ...core.geometry.square import poses_of_squares, squares_seen
from .consensus import Consensus
from .frame import Frame, matches_in
from .mirror import DECISIVE, mirror_fit
from .sightings import Sightings

_USUAL_LEAN, _GRAVITY_STDDEV = 0.06, 0.3
"""How far, in radians, an accelerometer points away from the vertical: mostly, and when shaken."""


class Vertical(NamedTuple):
    """Roughly one direction: the recent specific force in the sensor's axes, and up in the map."""

    force: Floats
    up: Floats

    def cost_of(self, fit: PoseFit) -> float:
        lean = rot.angle_of(rot.rotate(fit.q_xyzw, self.force), self.up)
        return fit.cost + (lean / _GRAVITY_STDDEV) ** 2

    def righted(self, fit: PoseFit) -> PoseFit:
        """Turn a fit about its pivot toward the vertical, as far as it is the less certain."""
        lean = rot.log(rot.aligning(rot.rotate(fit.q_xyzw, self.force), self.up))
        share = fit.variances[0] / (fit.variances[0] + _USUAL_LEAN**2)
        return replace(fit, q_xyzw=rot.multiply(rot.exp(rot.scaled(lean, share)), fit.q_xyzw))


def poses_of(frame: Frame, found: Consensus | None, noise: float, up: Vertical) -> list[PoseFit]:
    """Return the fits that the frame allows, the likeliest first: none, one, or a planar pair."""
    assert frame.mapped is not None
    fits: list[PoseFit | None] = []
    if found is not None and found.fit is not None and len(found.matches) > 4 * frame.has_tags:
        fits = [found.fit, mirror_fit(found.matches, found.fit)]
    elif frame.has_tags:
        both = sorted(_of_largest_tag(frame.sightings.with_noise(noise)), key=up.cost_of)
        return [up.righted(fit) for fit in both]
    elif found is not None and len(found.matches) >= 2:
        fits = [_levelled(matches_in(frame.mapped, frame.stddev, noise), up)]
    return sorted((fit for fit in fits if fit is not None), key=up.cost_of)


def _of_largest_tag(seen: Sightings) -> list[PoseFit]:
    """Return the largest tag's one or two poses, in closed form from its corners' bearings."""
    seen = seen.select(seen.vagueness().argsort()[:1])
    corners, noise = seen.points[..., :2] / seen.points[..., 2:], float(seen.noise.mean())
    (solutions,), (misfits,) = squares_seen(corners, seen.sizes)
    x, y, z, *q_xyzw = seen.mapped[0].tolist()
    costs, fits = corners.size * (misfits / noise) ** 2, []
    for points, cost in zip(solutions, costs.tolist(), strict=True):
        if math.isfinite(cost) and cost < costs[0] + DECISIVE:
            a, b, c, *own = poses_of_squares(points[None])[0][0].tolist()
            turn = rot.multiply(q_xyzw, rot.conjugate(own))
            blur = noise * math.hypot(a, b, c) / float(seen.sizes[0])
            stddevs = np.repeat([math.sqrt(blur), blur * math.hypot(a, b, c)], 3)
            covariance = np.diag(stddevs**2 + seen.stddevs[0, ::-1] ** 2)
            fits.append(PoseFit(turn, (x, y, z), (a, b, c), covariance, cost))
    distinct = len(fits) > 1 and rot.angle_between(fits[0].q_xyzw, fits[1].q_xyzw) > 0.1
    return fits if distinct else fits[:1]


def _levelled(matches: Matches, vertical: Vertical) -> PoseFit | None:
    """Fit a pose to two points or a line, with the vertical as a further point."""
    spokes = matches.landmarks - matches.landmarks.mean(axis=0)
    reach, force = float(np.linalg.norm(spokes, axis=1).max()), math.hypot(*vertical.force)
    if not reach * force > 0.0:
        return None
    above = matches.points.mean(axis=0) + rot.scaled(vertical.force, reach / force)
    weight = (_GRAVITY_STDDEV * reach) ** -2
    fitted = fit_pose(
        Matches(
            np.vstack([matches.points, above]),
            np.vstack(
                [matches.landmarks, matches.landmarks.mean(axis=0) + rot.scaled(vertical.up, reach)]
            ),
            np.append(np.minimum(matches.weights, 25.0 * weight), weight),
        )
    )
    return fitted[0] if fitted and fitted[0].cost < DECISIVE else None
