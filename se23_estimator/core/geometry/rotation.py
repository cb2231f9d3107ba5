"""Rotations on plain floats, which beat NumPy on a single 3-vector many times over.

Quaternions are Hamilton's, ordered x, y, z, w. The functions that only multiply and add also
take one array per component, and then work on a whole flight at once.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Vec3 = tuple[float, float, float]
Quat = tuple[float, float, float, float]
Floats = Sequence[float] | Array

ZERO: Vec3 = (0.0, 0.0, 0.0)
NO_ROTATION: Quat = (0.0, 0.0, 0.0, 1.0)


def add(a: Floats, b: Floats, scale: Any = 1.0) -> Vec3:
    """Return a + scale * b."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


def subtract(a: Floats, b: Floats) -> Vec3:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


def scaled(a: Floats, scale: Any) -> Vec3:
    return a[0] * scale, a[1] * scale, a[2] * scale


def cross(a: Floats, b: Floats) -> Vec3:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def multiply(a: Floats, b: Floats) -> Quat:
    ax, ay, az, aw = a
    bx, by, bz, bw = b
    return (
        aw * bx + ax * bw + ay * bz - az * by,
        aw * by - ax * bz + ay * bw + az * bx,
        aw * bz + ax * by - ay * bx + az * bw,
        aw * bw - ax * bx - ay * by - az * bz,
    )


def conjugate(q: Floats) -> Quat:
    return -q[0], -q[1], -q[2], q[3]


def normalised(q: Floats) -> Quat:
    x, y, z, w = q
    scale = 1.0 / math.hypot(x, y, z, w)
    return x * scale, y * scale, z * scale, w * scale


def rotate(q: Floats, vector: Floats) -> Vec3:
    x, y, z, w = q
    a, b, c = vector
    tx, ty, tz = 2.0 * (y * c - z * b), 2.0 * (z * a - x * c), 2.0 * (x * b - y * a)
    return a + w * tx + y * tz - z * ty, b + w * ty + z * tx - x * tz, c + w * tz + x * ty - y * tx


def exp(rotation_vector: Floats) -> Quat:
    x, y, z = rotation_vector
    angle = math.hypot(x, y, z)
    scale = math.sin(0.5 * angle) / angle if angle > 1e-12 else 0.5
    return x * scale, y * scale, z * scale, math.cos(0.5 * angle)


def log(q: Floats) -> Vec3:
    """Return the rotation vector, of length at most pi, exact at 0 and at 180 degrees."""
    x, y, z, w = q
    sine = math.hypot(x, y, z)
    scale = 2.0 * math.atan2(sine, abs(w)) / sine if sine > 1e-12 else 2.0
    if w < 0.0:
        scale = -scale
    return x * scale, y * scale, z * scale


def turn_between(source: Floats, target: Floats) -> Vec3:
    """Return the rotation vector, in map axes, that takes attitude `source` to `target`."""
    return log(multiply(target, conjugate(source)))


def yaw_of(q: Floats) -> float:
    """Return the part of a rotation that is about z, from -π to π."""
    *_, z, w = canonical(q)
    return 2.0 * math.atan2(z, w)


def angle_between(a: Floats, b: Floats) -> float:
    return math.hypot(*turn_between(a, b))


def angle_of(a: Floats, b: Floats) -> float:
    """Return the angle between two directions."""
    return math.atan2(math.hypot(*cross(a, b)), a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


def aligning(source: Floats, target: Floats) -> Quat:
    """Return the shortest rotation that takes the direction `source` to the direction `target`."""
    lengths = math.hypot(*source) * math.hypot(*target)
    if lengths == 0.0:
        return NO_ROTATION
    w = lengths + source[0] * target[0] + source[1] * target[1] + source[2] * target[2]
    if w > 1e-12 * lengths:
        return normalised((*cross(source, target), w))
    other = (0.0, 1.0, 0.0) if abs(source[1]) < abs(source[0]) else (1.0, 0.0, 0.0)
    return normalised((*cross(cross(source, other), source), 0.0))


def matrix_entries(q: Floats) -> tuple[float, ...]:
    """Return the rotation matrix, row by row."""
    x, y, z, w = q
    xx, yy, zz, xy, xz, yz = x * x, y * y, z * z, x * y, x * z, y * z
    wx, wy, wz = w * x, w * y, w * z
    return (
        1.0 - 2.0 * (yy + zz), 2.0 * (xy - wz), 2.0 * (xz + wy),
        2.0 * (xy + wz), 1.0 - 2.0 * (xx + zz), 2.0 * (yz - wx),
        2.0 * (xz - wy), 2.0 * (yz + wx), 1.0 - 2.0 * (xx + yy),
    )  # fmt: skip


def to_matrix(q: Floats) -> Array:
    return np.array(matrix_entries(q)).reshape(3, 3)


def from_matrix(matrix: Array) -> Quat:
    return from_rows(matrix.tolist())


def canonical(q: Floats) -> Quat:
    """Return q or -q, whichever its matrix gives, so that the sign does not depend on the way."""
    return from_matrix(to_matrix(q))


def from_rows(rows: Sequence[Floats]) -> Quat:
    """Return the quaternion, built on its largest component so that no angle loses precision."""
    (a, b, c), (d, e, f), (g, h, i) = rows
    if a + e + i > 0.0:
        return normalised((h - f, c - g, d - b, 1.0 + a + e + i))
    if a >= e and a >= i:
        return normalised((1.0 + a - e - i, b + d, c + g, h - f))
    if e >= i:
        return normalised((b + d, 1.0 - a + e - i, f + h, c - g))
    return normalised((c + g, f + h, 1.0 - a - e + i, d - b))


_GENERATORS = np.array(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]],
    dtype=float,
)


def skew(vectors: Floats) -> Array:
    """Return [v]x, the matrix of the cross product, for one vector or for each row."""
    flat = np.dot(vectors, _GENERATORS)
    return flat.reshape(*flat.shape[:-1], 3, 3)


def integral_coefficients(angle_squared: float) -> tuple[float, float, float]:
    """Return (c1, c2, c3) of the first and second integrals of exp([phi]x s) over s in [0, 1].

        Gamma_1 = I + c1 [phi]x + c2 [phi]x^2        Gamma_2 = I / 2 + c2 [phi]x + c3 [phi]x^2

    The closed forms cancel badly at small angles, where their series take over.
    """
    s = angle_squared
    if s < 2.5e-3:
        return (
            1 / 2 - s * (1 / 24 - s * (1 / 720)),
            1 / 6 - s * (1 / 120 - s * (1 / 5040)),
            1 / 24 - s * (1 / 720 - s * (1 / 40320)),
        )
    angle = math.sqrt(s)
    c1 = (1.0 - math.cos(angle)) / s
    return c1, (1.0 - math.sin(angle) / angle) / s, (0.5 - c1) / s


def integrals(rotation_vector: Floats) -> tuple[Array, Array]:
    """Return Gamma_1, which is the left Jacobian of SO(3), and Gamma_2."""
    c1, c2, c3 = integral_coefficients(float(np.dot(rotation_vector, rotation_vector)))
    once = skew(rotation_vector)
    twice = once @ once
    return np.eye(3) + c1 * once + c2 * twice, 0.5 * np.eye(3) + c2 * once + c3 * twice


def exp_each(vectors: Array) -> Array:
    """Return the quaternions (n, 4) of rotation vectors (n, 3)."""
    halves = 0.5 * np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + 1e-300
    return np.concatenate([vectors * (0.5 * np.sin(halves) / halves), np.cos(halves)], axis=1)


def turns_between(sources: Array, targets: Array) -> Array:
    """Return `turn_between` for each row of two arrays of quaternions."""
    *vector, w = multiply(targets.T, conjugate(sources.T))
    sine = np.maximum(np.linalg.norm(vector, axis=0), 1e-300)
    return (np.array(vector) * np.copysign(2.0 * np.arctan2(sine, np.abs(w)) / sine, w)).T


_UNITS = np.eye(4)
_PRODUCTS = np.array([multiply(a, b) for a in _UNITS for b in _UNITS])
_TURNED_AXES = np.array([
    [multiply(multiply(a, axis), conjugate(b))[:3] for axis in _UNITS[:3]]
    for a in _UNITS for b in _UNITS
]).swapaxes(1, 2).reshape(16, 9)  # fmt: skip
"""Both are bilinear in two quaternions, so a stack takes one matrix product."""


def turned_each(vectors: Array, q_xyzw: Array) -> Array:
    """Return each attitude turned by its rotation vector, in map axes."""
    return (exp_each(vectors)[:, :, None] * q_xyzw[:, None]).reshape(-1, 16).dot(_PRODUCTS)


def matrices_of(q_xyzw: Array) -> Array:
    pairs = (q_xyzw[:, :, None] * q_xyzw[:, None]).reshape(-1, 16)
    return pairs.dot(_TURNED_AXES).reshape(-1, 3, 3)
