"""The pose that one frame gives by itself, and how certain it is."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from . import rotation as rot
from .kabsch import best_rotation
from .pose import Pose
from .rotation import Array, Quat, Vec3

MAX_ATTITUDE_VARIANCE = 0.5**2
"""Points that leave the attitude more open than this are in effect on one line."""

_EYE, _ONES = np.eye(3), np.ones(3)


@dataclass(slots=True, eq=False)
class Matches:
    """Measured points in the IMU's frame, each with its landmark in the map frame.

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
        """Return the covariance of the attitude and of the IMU's position."""
        shift = np.eye(6)
        shift[3:, :3] = rot.skew(rot.rotate(self.q_xyzw, self.pivot_body))
        return shift @ self.covariance @ shift.T

    def with_noise(self, variance_ratio: float) -> "PoseFit":
        return replace(
            self, covariance=self.covariance * variance_ratio, cost=self.cost / variance_ratio
        )


def whiteners_of(covariances: Array) -> Array:
    """Return the inverse Cholesky factors. A covariance that is not positive definite gives NaN."""
    a, _, _, b, d, _, c, e, f = covariances.reshape(-1, 9).T.copy()
    # C = L D L' with L unit lower triangular; the factor is D^(-1/2) L^(-1).
    ratio_b, ratio_c = b / a, c / a
    d, e = d - ratio_b * b, e - ratio_b * c
    ratio_e = e / d
    scales = np.array([a, d, f - ratio_c * c - ratio_e * e]) ** -0.5
    factors = np.empty((len(covariances), 3, 3))
    factors[:] = _EYE
    factors[:, 1, 0] = -ratio_b
    factors[:, 2, 0] = ratio_b * ratio_e - ratio_c
    factors[:, 2, 1] = -ratio_e
    factors *= scales.T[:, :, None]
    return factors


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
    shares = weights / total
    pivot_map, pivot_body = shares.dot(matches.landmarks), shares.dot(matches.points)
    spokes, seen = matches.landmarks - pivot_map, matches.points - pivot_body
    weighted = spokes.T * weights
    q_xyzw = best_rotation(weighted.dot(seen).tolist())
    if q_xyzw is None:
        return None
    if matches.whiteners is not None:
        return refine(matches, q_xyzw, pivot_map, pivot_body)

    covariance = _round_covariance(weighted.dot(spokes), total)
    if covariance is None:
        return None
    residuals = seen - spokes.dot(rot.to_matrix(q_xyzw))
    squares = (residuals * residuals).dot(_ONES)
    pivots = tuple(pivot_map.tolist()), tuple(pivot_body.tolist())
    return PoseFit(q_xyzw, *pivots, covariance, float(squares.dot(weights))), squares * weights


def fit_near(matches: Matches, guess: Pose) -> tuple[PoseFit, Array] | None:
    """Return `fit_pose`'s result in half its time if the guess is close, and otherwise None."""
    pivot_map = matches.weights.dot(matches.landmarks) / sum(matches.weights.tolist())
    arm = rot.rotate(rot.conjugate(guess.q_xyzw), rot.subtract(pivot_map.tolist(), guess.position))
    return refine(matches, guess.q_xyzw, pivot_map, np.array(arm), hurried=True)


def _round_covariance(scatter: Array, total: float) -> Array | None:
    """Invert the attitude's information, trace(M) I - M, by its cofactors."""
    (xx, b, c), (_, yy, e), (_, _, zz) = scatter.tolist()
    a, d, f, b, c, e = yy + zz, xx + zz, xx + yy, -b, -c, -e
    i, j, k = d * f - e * e, c * e - b * f, b * e - c * d
    m, n, o = a * f - c * c, b * c - a * e, a * d - b * b
    determinant = a * i + b * j + c * k
    if not 0.0 < i + m + o < MAX_ATTITUDE_VARIANCE * determinant or determinant < 1e-12 * a * d * f:
        return None
    entries = np.array([0.0, i, j, k, m, n, o, determinant / total]) / determinant
    return entries[_ROUND_LAYOUT]


_ROUND_LAYOUT = np.diag([0, 0, 0, 7, 7, 7])
_ROUND_LAYOUT[:3, :3] = [[1, 2, 3], [2, 4, 5], [3, 5, 6]]


def linearise(matches: Matches, q_xyzw: Quat, pivot_map: Array, pivot_body: Array) -> Array:
    """Return the whitened system [J | r], three rows a point, for a pose given by its pivot.

    J is over the attitude and the pivot's position, in map axes, and r is measured minus expected.
    """
    whiteners = matches.all_whiteners()
    spokes = matches.landmarks - pivot_map
    map_R_body = rot.to_matrix(q_xyzw)
    system = spokes.dot(_SPOKE_JACOBIAN).reshape(-1, 3, 7)
    system += _PIVOT_JACOBIAN
    system[:, :, 6] = (matches.points - pivot_body).dot(map_R_body.T) - spokes
    return (whiteners.reshape(-1, 3).dot(map_R_body.T).reshape(-1, 3, 3) @ system).reshape(-1, 7)


_SPOKE_JACOBIAN = np.concatenate([rot.skew(_EYE), np.zeros((3, 3, 4))], axis=2).reshape(3, 21)
_PIVOT_JACOBIAN = np.hstack([np.zeros((3, 3)), -_EYE, np.zeros((3, 1))])


def refine(
    matches: Matches, q_xyzw: Quat, pivot_map: Array, pivot_body: Array, hurried: bool = False
) -> tuple[PoseFit, Array] | None:
    """Run Gauss-Newton from the given pose, halving any step that makes things worse.

    In a hurry, give up unless two steps are enough.
    """
    best: tuple[float, Quat, Array] | None = None
    step = np.zeros(6)
    for remaining in range(1 if hurried else 24, -1, -1):
        system = linearise(matches, q_xyzw, pivot_map, pivot_body)
        normal = system.T.dot(system)
        cost = float(normal[6, 6])
        if best is not None and cost > best[0] and remaining:
            step *= 0.5
            q_xyzw, pivot_body = _stepped(best[1], best[2], step)
            continue
        try:
            covariance = np.linalg.inv(normal[:6, :6])
        except np.linalg.LinAlgError:
            return None
        variance = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
        if not 0.0 < variance < 4.0 * MAX_ATTITUDE_VARIANCE:
            return None
        step = covariance.dot(normal[:6, 6])
        best = cost, q_xyzw, pivot_body
        q_xyzw, pivot_body = _stepped(q_xyzw, pivot_body, step)
        # What a step leaves undone is about its angle times its whitened length.
        turn = math.hypot(*step.tolist()[:3])
        if turn * turn * float(step.dot(normal[6, :6])) < 0.04 and turn < 0.02:
            break
        if hurried and not remaining:
            return None
    if variance > MAX_ATTITUDE_VARIANCE:
        return None
    residuals = (system[:, 6] - system[:, :6].dot(step)).reshape(-1, 3)
    misfits = (residuals * residuals).dot(_ONES)
    pivots = tuple(pivot_map.tolist()), tuple(pivot_body.tolist())
    return PoseFit(q_xyzw, *pivots, covariance, sum(misfits.tolist())), misfits


def _stepped(q_xyzw: Quat, pivot_body: Array, step: Array) -> tuple[Quat, Array]:
    """Turn about the pivot and shift, keeping the pivot on the landmarks' centroid."""
    values = step.tolist()
    turned = rot.multiply(rot.exp(values[:3]), q_xyzw)
    return turned, pivot_body - rot.rotate(rot.conjugate(turned), values[3:])


def misfits_of(matches: Matches, pose: Pose) -> Array:
    """Return each point's squared whitened residual at the given pose."""
    residuals = matches.points - (matches.landmarks - pose.position) @ rot.to_matrix(pose.q_xyzw)
    if matches.whiteners is None:
        return np.einsum("ij,ij,i->i", residuals, residuals, matches.weights)
    residuals = np.einsum("nij,nj->ni", matches.whiteners, residuals)
    return np.einsum("ij,ij->i", residuals, residuals)
