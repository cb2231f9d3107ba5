"""Square tags. Seen upright, a tag has x to the right, y up and z toward you."""

import math
from functools import lru_cache

import numpy as np

from . import rotation as rot
from .rotation import Array

UNIT_CORNERS = np.array([[-0.5, 0.5, 0.0], [0.5, 0.5, 0.0], [0.5, -0.5, 0.0], [-0.5, -0.5, 0.0]])
"""Clockwise from the top left."""

_NEXT, _PREVIOUS = np.array([1, 2, 3, 0]), np.array([3, 0, 1, 2])


def poses_of_squares(corners: Array) -> tuple[Array, Array]:
    """Return rows of position and quaternion, and the sizes, for corners (n, 4, 3)."""
    right, up = (UNIT_CORNERS.T[:2] @ corners).transpose(1, 2, 0)
    sizes, normal = np.linalg.norm(right, axis=0), np.array(rot.cross(right, up))
    right, normal = right / sizes, normal / np.linalg.norm(normal, axis=0)
    matrices = np.array([right, rot.cross(normal, right), normal]).T
    q_xyzw = np.reshape([rot.from_rows(rows) for rows in matrices.tolist()], (-1, 4))
    return np.hstack([corners.mean(axis=1), q_xyzw]), sizes


def mapped_squares(corners: Array) -> tuple[Array, Array, Array]:
    """Return what `poses_of_squares` does, and which are squares at all.

    A camera sees the same tags for many frames, so the answers are kept.
    """
    numbers, size = corners.tobytes(), 12 * corners.itemsize
    rows = [_mapped_square(numbers[at : at + size]) for at in range(0, len(numbers), size)]
    table = np.array(rows).reshape(-1, 9)
    return table[:, :7], table[:, 7], table[:, 8] > 0.0


@lru_cache(maxsize=1024)
def _mapped_square(numbers: bytes) -> Array:
    a, b, c, d = corners = np.frombuffer(numbers).reshape(4, 3)
    sides = np.linalg.norm([b - a, d - a, (c - a) / math.sqrt(2.0)], axis=1)
    is_square = np.ptp(sides) + np.linalg.norm(a - b + c - d) < 0.02 * sides[0]
    pose, size = poses_of_squares((corners if is_square else UNIT_CORNERS)[None])
    return np.array([*pose[0], size[0], is_square])


def squares_seen(corners: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the two ways in which each square may stand, given its corners on the plane z = 1.

    They come as the corners in the camera's frame (n, 2, 4, 3), and their RMS misfits (n, 2) on
    that plane, the better first. The method is IPPE (Collins and Bartoli, 2014): the rotation
    follows from how the picture stretches at the square's centre, up to the sign of its tilt.
    Here the squares run along the last axis, which is far faster than stacks of small matrices.
    """
    plane = corners.transpose(2, 1, 0).copy()
    centre, stretch = _at_centres(plane)

    # Look along the ray to the centre, by the shortest turn.
    length = np.sqrt(1.0 + (centre * centre).sum(axis=0))
    ray = centre / length
    bent = ray / (1.0 + 1.0 / length)
    flat = stretch - bent[:, None] * (ray[:, None] * stretch).sum(axis=0)
    (a, d), b = (flat * flat).sum(axis=0), (flat[:, 0] * flat[:, 1]).sum(axis=0)
    largest = 0.5 * (a + d + np.hypot(a - d, 2.0 * b))
    tilt = sizes * np.sqrt(np.maximum(1.0 - np.array([a, d]) / largest, 0.0))
    tilt[1] *= np.copysign(1.0, -b)
    flat *= sizes / np.sqrt(largest)
    inward = (ray[:, None] * flat).sum(axis=0)
    level = np.concatenate([flat - bent[:, None] * inward, -inward[None]])
    along = np.concatenate([ray, 1.0 / length[None]])[:, None] * tilt
    spokes = UNIT_CORNERS[:, :2] @ np.array([level + along, level - along])

    # Each corner must lie on its ray, which is linear in the centre's place.
    gaps, middle = spokes[:, :2] - plane * spokes[:, 2:], 0.25 * plane.sum(axis=1, keepdims=True)
    apart = plane - middle
    depth = (apart * gaps).sum(axis=(1, 2), keepdims=True) / (apart * apart).sum(axis=(0, 1))
    across = middle * depth - 0.25 * gaps.sum(axis=2, keepdims=True)
    points = spokes + np.concatenate([across, depth], axis=1)
    misses = points[:, :2] / points[:, 2:] - plane
    misfits = np.sqrt(0.125 * (misses * misses).sum(axis=(1, 2)))
    misfits[~(points[:, 2].min(axis=1) > 0.0)] = np.inf
    swapped = misfits[1] < misfits[0]
    points, misfits = (np.where(swapped, each[::-1], each) for each in (points, misfits))
    return points.transpose(3, 0, 2, 1), misfits.T


def edges_of(corners: Array) -> Array:
    """Return the way from each of the corners (n, 4, 2) to the next, as a complex number."""
    points = np.ascontiguousarray(corners, float).view(complex)[..., 0]
    return points.take(_NEXT, axis=1) - points


def outward_of(corners: Array) -> Array:
    """Return how corners (n, 4, 2) move as their outlines' edges all move out by one."""
    ahead = edges_of(corners)
    ahead /= np.abs(ahead) + 1e-12
    behind = ahead.take(_PREVIOUS, axis=1)
    outward = (behind - ahead) / np.maximum((behind.conj() * ahead).imag, 0.1)
    return outward.view(float).reshape(-1, 4, 2)


def are_outlines(corners: Array) -> Array:
    """Tell which corners (n, 4, 2) go clockwise round a convex shape, as a tag's do."""
    edges = edges_of(corners)
    turns = (edges.conj() * edges.take(_NEXT, axis=1)).imag
    return turns.min(axis=1) > 0.005 * (np.abs(edges) ** 2).sum(axis=1)


def _at_centres(plane: Array) -> tuple[Array, Array]:
    """Return where the unit square's centre appears (2, n), and the homography's Jacobian there.

    The centre is where the diagonals cross. A corner's depth goes with its opposite's distance
    from there, and so with the area of the triangle of the three other corners.
    """
    ahead = plane.take(_NEXT, axis=1) - plane
    behind = ahead.take(_PREVIOUS, axis=1)
    depths = (behind[0] * ahead[1] - behind[1] * ahead[0]).take((2, 3, 0, 1), axis=0)
    depths /= depths.sum(axis=0)
    centre = (plane * depths).sum(axis=1)
    return centre, 4.0 * UNIT_CORNERS.T[:2] @ ((plane - centre[:, None]) * depths)
