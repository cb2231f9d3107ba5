"""The pose that one frame gives by itself, and how certain it is."""

import math
from dataclasses import dataclass, field
from operator import mul

import numpy as np

from . import rotation as rot
from .block_matrix import MATRIX, BlockMatrix, LinearMatrix
from .kabsch import best_rotation
from .pose import IDENTITY, Pose
from .rotation import Array, Floats, Quat, Vec3

MAX_ATTITUDE_VARIANCE = 0.5**2
"""Points that leave the attitude more open than this are in effect on one line."""

_EYE, _ONES = np.eye(3), np.ones(3)


@dataclass(slots=True, eq=False)
class Matches:
    """Measured points in the sensor's frame, each with its landmark in the map frame.

    `weights` are inverse variances. Where the noise is not round they are those of the mean
    variance, and `whiteners` holds a matrix A for each point, with A' A its inverse covariance.
    """

    points: Array
    landmarks: Array
    weights: Array
    whiteners: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    def select(self, which: Array) -> "Matches":
        whiteners = None if self.whiteners is None else self.whiteners[which]
        return Matches(self.points[which], self.landmarks[which], self.weights[which], whiteners)

    def with_noise(self, variance_ratio: float) -> "Matches":
        whiteners = None if self.whiteners is None else self.whiteners / math.sqrt(variance_ratio)
        return Matches(self.points, self.landmarks, self.weights / variance_ratio, whiteners)

    def all_whiteners(self) -> Array:
        if self.whiteners is None:
            return np.sqrt(self.weights)[:, None, None] * _EYE
        return self.whiteners


@dataclass(slots=True, eq=False)
class PoseFit:
    """An attitude, and a pivot: the landmarks' centroid, located in both frames.

    `covariance` is that of the attitude and of the pivot's place in the map, in map axes. About
    the centroid the two are nearly independent. `cost` is the sum of squared whitened residuals.
    """

    q_xyzw: Quat
    pivot_map: Vec3
    pivot_body: Vec3
    covariance: Array
    cost: float
    variances: list[float] = field(init=False)

    def __post_init__(self) -> None:
        self.variances = self.covariance.diagonal().tolist()

    @property
    def pose(self) -> Pose:
        arm = rot.rotate(self.q_xyzw, self.pivot_body)
        return Pose(self.q_xyzw, rot.subtract(self.pivot_map, arm))

    def pose_covariance(self) -> Array:
        """Return the covariance of the attitude and of the body's position."""
        shift = np.eye(6)
        shift[3:, :3] = rot.skew(rot.rotate(self.q_xyzw, self.pivot_body))
        return shift @ self.covariance @ shift.T

    def carried(self, body_T_fitted: Pose) -> "PoseFit":
        """Return the fit of a body that the fitted frame, such as a sensor's, is fixed to."""
        if body_T_fitted is IDENTITY:
            return self
        turn = body_T_fitted.q_xyzw
        q_xyzw = rot.multiply(self.q_xyzw, rot.conjugate(turn))
        pivot_body = rot.add(body_T_fitted.position, rot.rotate(turn, self.pivot_body))
        return PoseFit(q_xyzw, self.pivot_map, pivot_body, self.covariance, self.cost)

    def with_noise(self, variance_ratio: float) -> "PoseFit":
        covariance, cost = self.covariance * variance_ratio, self.cost / variance_ratio
        return PoseFit(self.q_xyzw, self.pivot_map, self.pivot_body, covariance, cost)


def whiteners_of(covariances: Array) -> Array:
    """Return the inverse Cholesky factors. A covariance that is not positive definite gives NaN."""
    entries = covariances.reshape(-1, 9).T.copy()
    a, b, c = entries[0], entries[3], entries[6]
    # C = L D L' with L unit lower triangular; the factor is D^(-1/2) L^(-1).
    minus_a = -a
    first, second = b / minus_a, c / minus_a
    d, e = entries[4] + first * b, entries[7] + first * c
    third = e / d
    factors = np.zeros(entries.shape)
    scales = factors[::4]
    np.reciprocal(np.sqrt(np.array((a, d, entries[8] + second * c - third * e))), scales)
    np.multiply(first, scales[1], factors[3])
    np.multiply(third, -scales[2], factors[7])
    np.add(first * factors[7], second * scales[2], factors[6])
    return factors.T.copy().reshape(-1, 3, 3)


def matches_of(points: Array, landmarks: Array, covariances: Array) -> Matches:
    weights = 3.0 / np.einsum("ijj->i", covariances)
    return Matches(points, landmarks, weights, whiteners_of(covariances))


def fit_pose(matches: Matches) -> tuple[PoseFit, Array] | None:
    """Return the best pose and each point's squared whitened residual; None if there is no pose.

    Weighted Kabsch is exact for round noise, and otherwise starts Gauss-Newton.
    """
    if len(matches) < 3:
        return None
    weights = matches.weights
    total = sum(weights.tolist())
    both = np.concatenate((matches.landmarks, matches.points), axis=1)
    centre = weights.dot(both)
    centre /= total
    both -= centre
    first, second, third = (both.T[:3] * weights).dot(both).tolist()
    q_xyzw = best_rotation(first[3:], second[3:], third[3:])
    if q_xyzw is None:
        return None
    x, y, z, a, b, c = centre.tolist()
    if matches.whiteners is not None:
        return refine(matches, q_xyzw, (x, y, z), (a, b, c))

    covariance = _round_covariance(first[:3], second[1:3], third[2], total)
    if covariance is None:
        return None
    residuals = both.dot(_DIFFERENCE(rot.matrix_entries(q_xyzw)))
    residuals *= residuals
    misfits = residuals.dot(_ONES)
    misfits *= weights
    return PoseFit(q_xyzw, (x, y, z), (a, b, c), covariance, sum(misfits.tolist())), misfits


_DIFFERENCE = BlockMatrix(np.eye(6, 3, -3), [(slice(0, 3), slice(0, 3), -MATRIX)])
"""For R: the matrix that takes a row (spoke, seen) to seen - R' spoke."""


def fit_near(matches: Matches, guess: Pose, hurried: bool = True) -> tuple[PoseFit, Array] | None:
    """Return the fit nearest to a guess. In a hurry, return None unless the guess is close."""
    weights = matches.weights
    pivot_map = rot.scaled(weights.dot(matches.landmarks).tolist(), 1.0 / sum(weights.tolist()))
    arm = rot.rotate(rot.conjugate(guess.q_xyzw), rot.subtract(pivot_map, guess.position))
    return refine(matches, guess.q_xyzw, pivot_map, arm, hurried)


def _round_covariance(first: Floats, second: Floats, zz: float, total: float) -> Array | None:
    """Invert the attitude's information, trace(M) I - M, by cofactors, given M's upper rows."""
    (xx, b, c), (yy, e) = first, second
    a, d, f, b, c, e = yy + zz, xx + zz, xx + yy, -b, -c, -e
    i, j, k = d * f - e * e, c * e - b * f, b * e - c * d
    m, n, o = a * f - c * c, b * c - a * e, a * d - b * b
    determinant = a * i + b * j + c * k
    if not 0.0 < i + m + o < MAX_ATTITUDE_VARIANCE * determinant or determinant < 1e-12 * a * d * f:
        return None
    s = 1.0 / determinant
    return np.array((0.0, i * s, j * s, k * s, m * s, n * s, o * s, 1.0 / total))[_ROUND_LAYOUT]


_ROUND_LAYOUT = np.diag([0, 0, 0, 7, 7, 7])
_ROUND_LAYOUT[:3, :3] = [[1, 2, 3], [2, 4, 5], [3, 5, 6]]


def linearise(matches: Matches, q_xyzw: Quat, pivot_map: Vec3, pivot_body: Vec3) -> Array:
    """Return the whitened system [J | r], three rows a point, for a pose given by its pivot.

    J is over the attitude and the pivot's position, in map axes, and r is measured minus expected.
    """
    # In the body's axes, [J | r] is affine in a landmark's spoke from the pivot, but for the point.
    affine = _SYSTEM((*rot.matrix_entries(q_xyzw), *pivot_body))
    system = (matches.landmarks - pivot_map).dot(affine[:3])
    system += affine[3]
    system = system.reshape(-1, 3, 7)
    system[:, :, 6] += matches.points
    return (matches.all_whiteners() @ system).reshape(-1, 7)


def _system_basis() -> LinearMatrix:
    """Return the map from R and the pivot b to the matrix (s, 1) -> [R'[s]x, -R', -R's - b]."""
    basis, turned = np.zeros((12, 4, 3, 7)), np.eye(9).reshape(9, 3, 3).transpose(0, 2, 1)
    basis[:9, :3, :, :3] = turned[:, None] @ rot.skew(_EYE)
    basis[:9, :3, :, 6] = -turned.transpose(0, 2, 1)
    basis[:9, 3, :, 3:6] = -turned
    basis[9:, 3, :, 6] = -_EYE
    return LinearMatrix(np.zeros((4, 21)), basis.reshape(12, 4, 21))


_SYSTEM = _system_basis()


def refine(
    matches: Matches, q_xyzw: Quat, pivot_map: Vec3, pivot_body: Vec3, hurried: bool = False
) -> tuple[PoseFit, Array] | None:
    """Run Gauss-Newton from the given pose, halving any step that makes things worse.

    In a hurry, give up unless two steps are enough.
    """
    best: tuple[float, Quat, Vec3] | None = None
    step = [0.0] * 6
    for remaining in range(1 if hurried else 24, -1, -1):
        system = linearise(matches, q_xyzw, pivot_map, pivot_body)
        normal = system.T.dot(system)
        *gradient, cost = normal[6].tolist()
        if best is not None and cost > best[0] and remaining:
            step = [0.5 * each for each in step]
            q_xyzw, pivot_body = _stepped(best[1], best[2], step)
            continue
        try:
            covariance = np.linalg.inv(normal[:6, :6])
        except np.linalg.LinAlgError:
            return None
        variance = sum(covariance.diagonal().tolist()[:3])
        if not 0.0 < variance < 4.0 * MAX_ATTITUDE_VARIANCE:
            return None
        step = covariance.dot(normal[6, :6]).tolist()
        best = cost, q_xyzw, pivot_body
        q_xyzw, pivot_body = _stepped(q_xyzw, pivot_body, step)
        # What a step leaves undone is about its angle times its whitened length.
        turn = math.hypot(*step[:3])
        if turn * turn * sum(map(mul, step, gradient)) < 0.04 and turn < 0.02:
            break
        if hurried and not remaining:
            return None
    if variance > MAX_ATTITUDE_VARIANCE:
        return None
    residuals = system.dot(np.array((*step, -1.0)))
    misfits = (residuals * residuals).reshape(-1, 3).dot(_ONES)
    return PoseFit(q_xyzw, pivot_map, pivot_body, covariance, sum(misfits.tolist())), misfits


def _stepped(q_xyzw: Quat, pivot_body: Vec3, step: list[float]) -> tuple[Quat, Vec3]:
    """Turn about the pivot and shift, keeping the pivot on the landmarks' centroid."""
    turned = rot.multiply(rot.exp(step[:3]), q_xyzw)
    return turned, rot.subtract(pivot_body, rot.rotate(rot.conjugate(turned), step[3:]))


def misfits_of(matches: Matches, pose: Pose) -> Array:
    """Return each point's squared whitened residual at the given pose."""
    residuals = matches.points - (matches.landmarks - pose.position) @ rot.to_matrix(pose.q_xyzw)
    if matches.whiteners is None:
        return np.einsum("ij,ij,i->i", residuals, residuals, matches.weights)
    residuals = np.einsum("nij,nj->ni", matches.whiteners, residuals)
    return np.einsum("ij,ij->i", residuals, residuals)
