"""The error of a map of points, where it was declared too small or not at all.

Noise is new in every frame, and a map's error is not. So the products of one frame's residuals
with an earlier frame's, landmark by landmark, show the map's variance alone.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.geometry import rotation as rot
from ...core.geometry.pose_fit import Matches, PoseFit, linearise
from ...core.geometry.rotation import Array
from .sightings import block_diagonal

_MOST_POINTS = 16
_SIGNIFICANT_SIGMAS, _LEAST_CORRELATION = 4.0, 0.15
"""Standard errors of the residuals' correlation, and the least that is worth a state."""


class MapError(NamedTuple):
    """Sums over pairs of frames, each weighted by its degrees of freedom."""

    stddev: float = 0.0
    """Metres on each axis, once it is significant."""
    dof: float = 0.0
    variances: float = 0.0
    correlations: float = 0.0
    ids: Array = np.empty(0, dtype=np.int64)
    pulls: Array = np.empty((0, 3))
    """The last frame's residuals times their inverse covariances, in map axes."""

    def after(self, ids: Array, matches: Matches, fit: PoseFit) -> "MapError":
        """Return the map's error as estimated from the correlation of two frames' residuals.

        For pulls u = M e of errors e, the product's mean is the variance times trace(M M).
        """
        order = ids.argsort()[:_MOST_POINTS]
        system = linearise(matches.select(order), fit.q_xyzw, fit.pivot_map, fit.pivot_body)
        turn = rot.to_matrix(fit.q_xyzw)
        whiteners = block_diagonal(matches.all_whiteners()[order] @ turn.T)
        by_pose, pulls = system[:, :6].T.dot(whiteners), system[:, 6].dot(whiteners).reshape(-1, 3)
        new, old = np.nonzero(ids[order, None] == self.ids)
        latest = self._replace(ids=ids[order], pulls=pulls)
        if len(new) < 2:
            return latest
        weights = whiteners.T.dot(whiteners) - by_pose.T.dot(fit.covariance).dot(by_pose)
        rows = (3 * new[:, None] + np.arange(3)).ravel()
        weights = weights[rows[:, None], rows]
        a, b, size = pulls[new].ravel(), self.pulls[old].ravel(), float((weights**2).sum())
        lengths = math.sqrt(a.dot(a) * b.dot(b))
        if not lengths > 1e-4 * weights.trace() > 0.0:
            return latest
        product, weight = float(a.dot(b)), float(weights.trace()) ** 2 / size
        dof = self.dof + weight
        variances = self.variances + weight * product / size
        correlations = self.correlations + weight * product / lengths
        shows = correlations > max(_SIGNIFICANT_SIGMAS * math.sqrt(dof), _LEAST_CORRELATION * dof)
        stddev = math.sqrt(variances / dof) if (shows or self.stddev) and variances > 0.0 else 0.0
        return MapError(stddev or self.stddev, dof, variances, correlations, ids[order], pulls)
