"""Square tags. Seen upright, a tag has x to the right, y up and z toward you."""

import math
from functools import lru_cache

import numpy as np

from . import rotation as rot
from .rotation import Array

UNIT_CORNERS = np.array([[-0.5, 0.5, 0.0], [0.5, 0.5, 0.0], [0.5, -0.5, 0.0], [-0.5, -0.5, 0.0]])
"""Clockwise from the top left."""


def poses_of_squares(corners: Array) -> tuple[Array, Array]:
    """Return rows of position and quaternion, and the sizes, for corners (n, 4, 3)."""
    right, up = (UNIT_CORNERS.T[:2] @ corners).transpose(1, 2, 0)
    sizes, normal = np.linalg.norm(right, axis=0), np.array(rot.cross(right, up))
    right, normal = right / sizes, normal / np.linalg.norm(normal, axis=0)
    matrices = np.array([right, rot.cross(normal, right), normal]).T
    q_xyzw = np.reshape([rot.from_rows(rows) for rows in matrices.tolist()], (-1, 4))
    return np.hstack([corners.mean(axis=1), q_xyzw]), sizes


def mapped_squares(corners: Array) -> tuple[Array, Array, Array]:
    """Return what `poses_of_squares` does, and which are squares at all. Do not change them.

    A camera sees the same tags for many frames, so the last answers are kept.
    """
    return _mapped_squares(corners.tobytes())


@lru_cache(maxsize=4)
def _mapped_squares(numbers: bytes) -> tuple[Array, Array, Array]:
    corners = np.frombuffer(numbers).reshape(-1, 4, 3)
    a, b, c, d = corners.transpose(1, 0, 2)
    sides = np.linalg.norm([b - a, d - a, (c - a) / math.sqrt(2.0)], axis=2)
    skewness = np.ptp(sides, axis=0) + np.linalg.norm(a - b + c - d, axis=1)
    square = skewness < 0.02 * sides[0]
    return *poses_of_squares(np.where(square[:, None, None], corners, UNIT_CORNERS)), square


def squares_seen(corners: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the two ways in which each square may stand, given its corners on the plane z = 1.

    They come as the corners in the camera's frame (n, 2, 4, 3), and their RMS misfits (n, 2) on
    that plane, the better first. The method is IPPE (Collins and Bartoli, 2014): the rotation
    follows from how the picture stretches at the square's centre, up to the sign of its tilt.
    """
    centres, stretches = _at_centres(corners)
    rays = np.column_stack([centres, np.ones(len(centres))])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    turns = np.column_stack([-rays[:, 1], rays[:, 0], np.zeros(len(rays)), 1.0 + rays[:, 2]])
    facing = rot.matrices_of(turns / np.linalg.norm(turns, axis=1, keepdims=True))
    projected = facing[:, :2, :2] - centres[:, :, None] * facing[:, 2:, :2]
    flat = np.linalg.solve(projected, stretches)
    (a, b), (_, d) = (flat.swapaxes(1, 2) @ flat).transpose(1, 2, 0)
    largest = 0.5 * (a + d + np.hypot(a - d, 2.0 * b))
    tilts = np.sqrt(np.maximum(1.0 - np.array([a, d]) / largest, 0.0)).T
    tilts[:, 1] *= np.copysign(1.0, -b)
    flat /= np.sqrt(largest)[:, None, None]
    both = [np.concatenate([flat, sign * tilts[:, None]], axis=1) for sign in (1.0, -1.0)]
    edges = sizes[:, None, None, None] * facing[:, None] @ np.stack(both, axis=1)
    spokes = UNIT_CORNERS[:, :2] @ edges.swapaxes(2, 3)

    # Each corner must lie on its ray, which is linear in the centre's place.
    across = np.concatenate([np.tile(np.eye(2), (len(rays), 4, 1, 1)), -corners[..., None]], axis=3)
    squares = across.swapaxes(2, 3) @ across
    pulls = (squares[:, None] @ spokes[..., None]).sum(axis=2)
    points = spokes - np.linalg.solve(squares.sum(axis=1)[:, None], pulls).swapaxes(2, 3)
    misses = points[..., :2] / points[..., 2:] - corners[:, None]
    misfits = np.sqrt((misses**2).mean(axis=(2, 3)))
    misfits[~(points[..., 2] > 0.0).all(axis=2)] = np.inf
    order = np.arange(len(rays))[:, None], misfits.argsort(axis=1)
    return points[order], misfits[order]


def outward_of(corners: Array) -> Array:
    """Return how corners (n, 4, 2) move as their outlines' edges all move out by one."""
    ahead = corners[:, (1, 2, 3, 0)] - corners
    ahead /= np.hypot(ahead[..., :1], ahead[..., 1:]) + 1e-12
    behind = ahead[:, (3, 0, 1, 2)]
    sines = behind[..., :1] * ahead[..., 1:] - behind[..., 1:] * ahead[..., :1]
    return (behind - ahead) / np.maximum(sines, 0.1)


def are_outlines(corners: Array) -> Array:
    """Tell which corners (n, 4, 2) go clockwise round a convex shape, as a tag's do."""
    edges = corners[:, (1, 2, 3, 0)] - corners
    after = edges[:, (1, 2, 3, 0)]
    turns = edges[..., 0] * after[..., 1] - edges[..., 1] * after[..., 0]
    return (turns > 0.02 * (edges**2).sum(axis=2).mean(axis=1, keepdims=True)).all(axis=1)


def _at_centres(corners: Array) -> tuple[Array, Array]:
    """Return where the unit square's centre appears, and the homography's Jacobian there."""
    rays = np.concatenate([corners, np.ones((len(corners), 4, 1))], axis=2)
    # Opposite corners of a square have the same sum, which fixes the four depths up to a scale.
    three = (rays[:, :3] * [[1.0], [-1.0], [1.0]]).swapaxes(1, 2)
    rays[:, :3] *= np.linalg.solve(three, rays[:, 3, :, None])
    middle, edges = rays.mean(axis=1), (UNIT_CORNERS.T[:2] @ rays).swapaxes(1, 2)
    centres = middle[:, :2] / middle[:, 2:]
    return centres, (edges[:, :2] - centres[:, :, None] * edges[:, 2:]) / middle[:, 2:, None]
