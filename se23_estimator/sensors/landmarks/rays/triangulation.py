"""Tracks against a window of poses: each one's point, and the rows that do not depend on it.

A point is at p + d / ρ, with p the last camera that saw it. From camera i it lies along
s = d + ρ (p - p_i), which holds for a point at infinity too.
"""

from typing import NamedTuple

import numpy as np

from ....core.geometry import rotation as rot
from ....core.geometry.rotation import Array
from .bearings import DIRECTION, ROW, across_of, axes_across, is_seen, lens_jacobian
from .window import Cameras

OPTICS = 5
"""The lens's four numbers, and the shutter's readout time."""

_PRIOR_INVERSE_DEPTH, _PRIOR_STDDEV, _FARTHEST, _NEAREST = 0.2, 0.5, 1e-3, 8.0
"""Inverse depths, in 1/m. The first two keep a fit finite, and the update does not see them."""

_OUTLIER_SIGMAS, _ROUNDS, _RANK_TOLERANCE = 4.0, 4, 1e-11
_PRIOR = np.diag([1e-6, 1e-6, _PRIOR_STDDEV**-2])


class Optics(NamedTuple):
    lens: Array = np.zeros(4)
    """Its estimated deviation from that of which the rays were freed."""
    readout: float = 0.0


class Rows(NamedTuple):
    """Whitened rows (n, m, 2, ...), of n points from m cameras each."""

    residuals: Array
    by_sight: Array
    by_camera: Array
    """By that camera's δθ and δp."""
    by_optics: Array


class Triangulated(NamedTuple):
    """For each of n tracks. The columns of a Jacobian are the clones', and then the optics'."""

    residuals: Array
    jacobians: Array
    """These two are less what a move of the point explains."""
    dof: Array
    is_whole: Array
    """Whether most of its sightings fit its point."""
    points: Array
    """In the map."""
    inverse_depths: Array
    fit_by_state: Array
    fit_covariances: Array
    """These two are of the errors across d, and of ρ."""
    point_by_fit: Array


def rows_of(
    sightings: Array, sights: Array, inverse_depths: Array, cameras: Cameras, optics: Optics
) -> Rows:
    """Measure no part of each sight (n, m, 3) across its ray. Each is its point's times ρ."""
    across = _in_map(sightings, cameras)
    expected = np.einsum("nmi,mij->nmj", sights, cameras.map_R_camera)
    lengths = np.sqrt(np.einsum("nmi,nmi->nm", sights, sights) + 1e-12)
    by_lens = lens_jacobian(sightings, expected / lengths[..., None])
    residuals, by_sight = _across(across, sights)
    by_turn, by_move = by_sight @ rot.skew(sights), by_sight * -inverse_depths[:, None, None, None]
    by_camera = np.concatenate([by_turn, by_move], axis=3)
    by_readout = (by_camera @ cameras.rates[..., None]) * sightings[..., ROW, None, None]
    by_optics = np.concatenate([by_lens, by_readout], axis=3)
    residuals -= by_optics.dot(np.append(optics.lens, optics.readout))
    return Rows(residuals, by_sight, by_camera, by_optics)


def triangulated(sightings: Array, cameras: Cameras, optics: Optics, noise: float) -> Triangulated:
    """Fit each point by Gauss-Newton, and leave out single wild sightings.

    `noise` multiplies the declared variances.
    """
    seen, (count, clones, _) = is_seen(sightings), sightings.shape
    last = clones - 1 - seen[:, ::-1].argmax(axis=1)
    rays = sightings[np.arange(count), last, DIRECTION]
    directions = np.einsum("nij,nj->ni", cameras.map_R_camera[last], rays)
    by_fit = np.empty((count, clones, 3, 3))
    by_fit[..., :2] = axes_across(directions).swapaxes(1, 2)[:, None]
    by_fit[..., 2] = cameras.positions[last, None] - cameras.positions
    fits, across = (
        np.tile((0.0, 0.0, _PRIOR_INVERSE_DEPTH), (count, 1)),
        _in_map(sightings, cameras),
    )
    weights, shift = seen / np.sqrt(noise), 0.0
    for step in range(_ROUNDS + 1):
        sights = directions[:, None] + (by_fit @ fits[:, None, :, None])[..., 0]
        if step in (1, _ROUNDS):
            rows = rows_of(sightings, sights, fits[:, 2], cameras, optics)
            residuals, by_sight = rows.residuals, rows.by_sight
            shift = rows.by_optics.dot(np.append(optics.lens, optics.readout))
        else:
            residuals, by_sight = _across(across, sights)
            residuals -= shift
        if step > 1:
            weights = _weights(residuals, seen, noise, step == _ROUNDS)
        left = (residuals * weights[..., None]).reshape(count, -1, 1)
        slopes = ((by_sight @ by_fit) * weights[..., None, None]).reshape(count, -1, 3)
        information = slopes.swapaxes(1, 2) @ slopes
        if step < _ROUNDS:
            gradient = slopes.swapaxes(1, 2) @ left
            gradient[:, 2, 0] += (_PRIOR_INVERSE_DEPTH - fits[:, 2]) / _PRIOR_STDDEV**2
            fits += np.linalg.solve(information + _PRIOR, gradient)[..., 0]
            fits[:, 2] = fits[:, 2].clip(_FARTHEST, _NEAREST)

    whole = np.zeros((count, clones, 2, 6 * clones + OPTICS + 1))
    own = whole[..., : 6 * clones].reshape(count, clones, 2, clones, 6)
    np.einsum("nmimj->nmij", own)[...] = rows.by_camera
    whole[..., -1 - OPTICS : -1], whole[..., -1] = rows.by_optics, residuals
    whole = (whole * weights[..., None, None]).reshape(count, 2 * clones, -1)
    covariances = np.linalg.inv(information + 1e-10 * (information + 10.0) * np.eye(3))
    explained = covariances @ slopes.swapaxes(1, 2) @ whole
    whole -= slopes @ explained

    used, depths = (weights > 0.0).sum(axis=1), 1.0 / fits[:, 2:]
    arms = sights[np.arange(count), last] * depths
    point_by_fit = np.concatenate([by_fit[:, 0, :, :2], -arms[..., None]], axis=2)
    return Triangulated(
        residuals=whole[..., -1],
        jacobians=whole[..., :-1],
        dof=np.maximum(2 * used - 3, 1),
        is_whole=used >= np.maximum(0.7 * seen.sum(axis=1), 2),
        points=cameras.positions[last] + arms,
        inverse_depths=fits[:, 2],
        fit_by_state=-explained[..., :-1],
        fit_covariances=covariances,
        point_by_fit=point_by_fit * depths[..., None],
    )


def misfits_of(residuals: Array, jacobians: Array, covariance: Array) -> Array:
    """Return each track's squared residual, weighed against the covariance of what it rests on."""
    flat = jacobians.reshape(-1, len(covariance)).dot(covariance).reshape(jacobians.shape)
    innovation_covs = flat @ jacobians.swapaxes(1, 2) + np.eye(residuals.shape[1])
    return np.einsum(
        "ni,ni->n", residuals, np.linalg.solve(innovation_covs, residuals[..., None])[..., 0]
    )


def compressed(residuals: Array, jacobians: Array) -> tuple[Array, Array]:
    """Return as many whitened rows as the Jacobian has rank, with the same information.

    A plain QR would keep a row for each unseen direction, with residual in it for the gate.
    """
    flat = jacobians.reshape(-1, jacobians.shape[-1])
    values, vectors = np.linalg.eigh(flat.T.dot(flat))
    kept = values > _RANK_TOLERANCE * values[-1]
    roots, axes = np.sqrt(values[kept]), vectors[:, kept].T
    return axes.dot(residuals.ravel().dot(flat)) / roots, roots[:, None] * axes


def _in_map(sightings: Array, cameras: Cameras) -> Array:
    return np.asarray(across_of(sightings) @ cameras.map_R_camera.swapaxes(1, 2))


def _across(across: Array, sights: Array) -> tuple[Array, Array]:
    """Return the residuals, and their slopes by the sight, which its length does not change."""
    inverse = (np.einsum("nmi,nmi->nm", sights, sights) + 1e-12)[..., None] ** -0.5
    units = sights * inverse
    residuals = -np.einsum("nmij,nmj->nmi", across, units)
    return residuals, (across + residuals[..., None] * units[..., None, :]) * inverse[..., None]


def _weights(residuals: Array, seen: Array, noise: float, is_final: bool) -> Array:
    """Return each sighting's robust weight: redescending, or at the end 0 for an outlier.

    The limit widens with the median residual, while the poses themselves are poor.
    """
    squares = np.einsum("nmi,nmi->nm", residuals, residuals)
    ordered = np.sort(squares[seen])
    squares /= max(noise, ordered[len(ordered) // 2])
    robust = squares < _OUTLIER_SIGMAS**2 if is_final else (1.0 + 0.25 * squares) ** -0.75
    return np.asarray(seen * robust / np.sqrt(noise))
