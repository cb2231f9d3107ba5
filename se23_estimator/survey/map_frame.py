"""Choosing the map's origin and heading, and saying how well each tag is tied to the others."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.spatial import cKDTree

from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..maps.tags import Tag

UNTIED_M = 0.1
"""A tag whose distance from the rest is less certain than this is on no common path with them."""

_UNTIED_SHARE = 0.01


def tied_together(positions: Array, errors: Array, weights: Array) -> Array:
    """Return which tags belong to the largest group whose mutual places are known.

    `errors` are draws of the tags' errors, and `weights` say what each tag counts for.
    """
    left, best = np.ones(len(positions), dtype=bool), np.zeros(len(positions), dtype=bool)
    while weights[left].sum() > weights[best].sum():
        group = _grown(positions, errors, int(np.argmax(weights * left)), left)
        best, left = group if weights[group].sum() > weights[best].sum() else best, left & ~group
    return best


def _grown(positions: Array, errors: Array, seed: int, left: Array) -> Array:
    """Go on from the group's edge, as a long corridor's ends are tied only through its middle."""
    group = np.zeros(len(positions), dtype=bool)
    while True:
        apart = errors[:, :, :3] - errors[:, seed : seed + 1, :3]
        scatter = np.sqrt((apart**2).sum(axis=2).mean(axis=0))
        reach = np.minimum(np.linalg.norm(positions - positions[seed], axis=1), 100.0)
        new = left & ~group & (scatter < 2.0 * UNTIED_M + _UNTIED_SHARE * reach)
        group |= new
        if not new.any() or not (outside := left & ~group).any():
            return group
        gaps = cKDTree(positions[outside]).query(positions[group])[0]
        seed = int(np.flatnonzero(group)[gaps.argmin()])


def inner_errors(positions: Array, errors: Array) -> Array:
    """Return the draws less the rigid motion that all tags share."""
    shared = np.tile(np.eye(6), (len(positions), 1, 1))
    shared[:, :3, 3:] = -rot.skew(positions - positions.mean(axis=0))
    weights = np.ones((len(positions), 6))
    for _ in range(2):
        rows = (shared * weights[..., None]).reshape(-1, 6)
        fits = np.linalg.lstsq(rows, (errors * weights).reshape(len(errors), -1).T, rcond=None)[0]
        left = errors - (shared @ fits).transpose(2, 0, 1)
        scatter = left.std(axis=0)
        weights = 1.0 / (scatter + np.median(scatter, axis=0) + 1e-6)
    return left


def from_first_tag(first: Pose) -> Pose:
    """Return the transform into a map whose origin is this tag, and whose x is the tag's right."""
    right, up, _ = rot.to_matrix(first.q_xyzw).T
    x, y, _ = right if abs(right[2]) < 0.9 else up
    return Pose(rot.exp((0.0, 0.0, math.atan2(y, x))), first.position).inverse()


def from_known_tags(found: Mapping[int, Pose], known: Mapping[int, Tag]) -> Pose:
    """Return the turn about the vertical, and the move, that best take found tags to known ones."""
    keys = [key for key in known if key in found]
    source, target = (
        np.array([pose.position for pose in poses])
        for poses in ([found[key] for key in keys], [known[key].map_T_tag for key in keys])
    )
    weights = np.array([max(known[key].position_stddev, 1e-3) ** -2 for key in keys])
    source_centre, target_centre = (weights @ each / weights.sum() for each in (source, target))
    products = ((target - target_centre).T * weights) @ (source - source_centre)
    for key in keys:
        turns = (rot.to_matrix(pose.q_xyzw) for pose in (known[key].map_T_tag, found[key]))
        products += 0.5 * next(turns) @ next(turns).T / max(known[key].rotation_stddev, 2e-3) ** 2
    heading = math.atan2(products[1, 0] - products[0, 1], products[0, 0] + products[1, 1])
    q_xyzw = rot.exp((0.0, 0.0, heading))
    return Pose(
        q_xyzw, rot.subtract(target_centre.tolist(), rot.rotate(q_xyzw, source_centre.tolist()))
    )
