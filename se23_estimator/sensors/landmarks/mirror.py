"""The planar pose ambiguity.

A small flat target looks nearly the same tilted either way about the line of sight. When depth is
poorly measured, as with a tag, a frame then has two fits.
"""

import numpy as np

from ...core.geometry import rotation as rot
from ...core.geometry.pose_fit import Matches, PoseFit, refine

DECISIVE = 25.0
"""A difference in cost beyond which the worse fit is ruled out."""


def mirror_fit(matches: Matches, fit: PoseFit) -> PoseFit | None:
    """Return the other fit, if the landmarks are flat and it is distinct and nearly as good."""
    if matches.whiteners is None or sum(fit.variances[:3]) < 1e-4:
        return None
    spokes = matches.landmarks - fit.pivot_map
    extents, axes = np.linalg.eigh(spokes.T @ spokes)
    if extents[0] > 1e-2 * extents[1]:
        return None
    rows = matches.whiteners.reshape(-1, 3)
    sight = rot.to_matrix(fit.q_xyzw) @ np.linalg.eigh(rows.T @ rows)[1][:, 0]
    normal = axes[:, 0]
    flip = rot.aligning((2.0 * (normal @ sight) * sight - normal).tolist(), normal.tolist())
    start = rot.multiply(flip, fit.q_xyzw)
    found = refine(matches, start, fit.pivot_map, fit.pivot_body)
    if found is None or found[0].cost > fit.cost + DECISIVE:
        return None
    return found[0] if rot.angle_between(fit.q_xyzw, found[0].q_xyzw) > 0.1 else None
