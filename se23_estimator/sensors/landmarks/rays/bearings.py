"""One picture's rays, each as a unit vector with two whitened axes across it."""

from typing import NamedTuple

import numpy as np

from ....core.config import SensorSettings
from ....core.geometry import rotation as rot
from ....core.geometry.rotation import Array

MOST_RAYS = 400
"""Of one picture. Those with the lowest ids are kept, which a tracker has followed longest."""

_LEAST_FORWARD = 0.3
"""The cosine from z within which a pinhole's errors of focal length, centre and k1 apply."""

DIRECTION, ACROSS, ROW, WIDTH = slice(0, 3), slice(3, 9), 9, 10
"""A sighting's columns: the ray, the whitened axes across it (2, 3), and its row in the picture.
Zeros stand for no sighting.
"""


class Bearings(NamedTuple):
    ids: Array
    """In rising order."""
    sightings: Array


def bearings_of(
    ids: Array, rays: Array, stddevs: Array, rows: Array | None, lens: SensorSettings
) -> Bearings:
    """Take rays of any length in the camera's frame, and free them of a saved lens's error."""
    order = ids.argsort()[:MOST_RAYS]
    rays = rays[order] / np.linalg.norm(rays[order], axis=1, keepdims=True)
    if (lens.focal_scale, *lens.centre_xy, lens.k1) != (1.0, 0.0, 0.0, 0.0):
        plane, is_ahead = _on_plane(rays)
        plane = bent = (plane - lens.centre_xy) / lens.focal_scale
        for _ in range(3):
            plane = bent / (1.0 + lens.k1 * (plane * plane).sum(axis=1, keepdims=True))
        ahead = np.column_stack([plane, np.ones(len(plane))])
        rays = np.where(is_ahead, ahead / np.linalg.norm(ahead, axis=1, keepdims=True), rays)
    sightings = np.zeros((len(rays), WIDTH))
    sightings[:, DIRECTION] = rays
    sightings[:, ACROSS] = axes_across(rays).reshape(-1, 6) / stddevs[order, None]
    sightings[:, ROW] = 0.0 if rows is None else rows[order]
    return Bearings(ids[order], sightings)


def axes_across(directions: Array) -> Array:
    """Return two unit vectors (n, 2, 3) that are normal to each unit vector, and to each other."""
    by_cross = rot.skew(directions)
    first = by_cross[np.arange(len(directions)), np.abs(directions).argmin(axis=1)]
    first /= np.sqrt(np.einsum("ni,ni->n", first, first))[:, None]
    return np.stack([first, np.einsum("nij,nj->ni", by_cross, first)], axis=1)


def is_seen(sightings: Array) -> Array:
    return np.asarray(sightings[..., DIRECTION].any(axis=-1))


def across_of(sightings: Array) -> Array:
    return sightings[..., ACROSS].reshape(*sightings.shape[:-1], 2, 3)


def lens_jacobian(sightings: Array, expected: Array) -> Array:
    """Return how the rows move with the focal length, the centre and k1, for expected unit rays.

    At the measured rays, their noise would be in it too, and would drag the focal length.
    """
    plane, is_ahead = _on_plane(expected)
    by_plane = across_of(sightings)[..., :2] * (is_ahead * expected[..., 2:])[..., None]
    by_focal = by_plane @ plane[..., None]
    by_k1 = by_focal * np.einsum("...i,...i->...", plane, plane)[..., None, None]
    return np.concatenate([by_focal, by_plane, by_k1], axis=-1)


def _on_plane(rays: Array) -> tuple[Array, Array]:
    """Return where unit rays meet the plane z = 1, and which of them are ahead."""
    return rays[..., :2] / np.maximum(rays[..., 2:], _LEAST_FORWARD), rays[..., 2:] > _LEAST_FORWARD
