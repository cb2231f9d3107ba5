"""Landmarks that are not on a map: placed from the estimate, and refined together with it.

Their errors are tied to the pose's, so they join its covariance, and frames that hold them take
the Kalman gain in both estimators. That is what makes the covariance show the drift.
"""

from dataclasses import replace

import numpy as np

from . import covariance as cov
from . import rotation as rot
from .belief import Belief, Placed, offset_of
from .config import Config
from .consensus import find_consensus
from .kalman import SURPRISE, admit_surprise, inject
from .law import hold_inside
from .observation import Tracks
from .pose_fit import Matches, fit_pose, matches_of
from .rotation import Array, Vec3
from .verdict import Verdict, bounds_for, is_far

_REPLACEABLE_MISSES = 2
_FORGOTTEN_MISSES = 100


def correct_by_placed(belief: Belief, tracks: Tracks | None, config: Config) -> Verdict:
    """Correct the belief by the tracks that were placed before, and age the others."""
    placed = belief.placed
    if placed is None:
        return Verdict()
    belief.placed = placed = replace(placed, misses=placed.misses + 1)
    verdict, keep = Verdict(), placed.misses < _FORGOTTEN_MISSES
    if tracks is not None:
        _, seen, slots = np.intersect1d(tracks.ids, placed.ids, True, return_indices=True)
        if len(seen):
            verdict, used = _correct(belief, tracks, seen, slots, config)
            placed.misses[used] = 0
            # One that is seen but keeps disagreeing was placed from a wrong match: start it anew.
            keep[slots] = verdict.held | (placed.misses[slots] < _REPLACEABLE_MISSES)
    _keep(belief, keep)
    return verdict


def _correct(
    belief: Belief, tracks: Tracks, seen: Array, slots: Array, config: Config
) -> tuple[Verdict, Array]:
    """Return the verdict, and the slots of the landmarks that agreed."""
    assert belief.placed is not None
    assert belief.funnel is not None
    map_R_body = rot.to_matrix(belief.nav[:4])
    points, covariances = tracks.points[seen], tracks.covariances[seen]
    noise = map_R_body @ covariances @ map_R_body.T
    residual, cross, spread = _linearise(belief, points, noise, slots)

    count = len(seen)
    each = spread.reshape(count, 3, count, 3)[np.arange(count), :, np.arange(count)]
    consensus = find_consensus(_matches(belief, points, map_R_body.T @ each @ map_R_body, slots))
    if consensus is None:
        return Verdict(), slots[:0]
    if consensus.kept is not None:
        kept, ratio = consensus.kept, consensus.noise_ratio
        points, slots = points[kept], slots[kept]
        covariances = ratio * covariances[kept]

    points, covariances = _unbiased(belief, points, covariances, tracks.origin, slots)
    noise = map_R_body @ covariances @ map_R_body.T
    residual, cross, spread = _linearise(belief, points, noise, slots)

    funnel = belief.funnel.bounds(belief.stamp_ns, config.ppf)
    inverse = np.linalg.inv(spread)
    verdict = Verdict("kalman", inliers=len(slots))
    if residual @ inverse @ residual < 2.0 * len(residual) + SURPRISE:
        belief.surprises = 0
    elif consensus.fit is None:
        return Verdict(), slots[:0]
    else:
        belief.surprises += 1
        offset = offset_of(belief.nav, consensus.fit)
        far = is_far(offset.errors, belief.errors, bounds_for(consensus.fit, funnel))
        if far and belief.surprises == 1:
            return Verdict(held=True), slots[:0]
        if belief.surprises > 1:
            verdict.surprised = True
            admit_surprise(belief, offset)
            residual, cross, spread = _linearise(belief, points, noise, slots)
            inverse = np.linalg.inv(spread)
    gain = cross @ inverse
    # Joseph's form, multiplied out.
    change = (0.5 * gain @ spread - cross) @ gain.T
    belief.covariance = belief.covariance + change + change.T
    inject(belief, gain @ residual)

    fitted = fit_pose(_matches(belief, points, covariances, slots))
    if fitted is not None:
        belief.mark_fitted()
        verdict.bounds = bounds_for(fitted[0], funnel)
        verdict.gave_way = verdict.bounds != funnel
        verdict.errors = hold_inside(belief, fitted[0], verdict.bounds, config.gains)
        belief.errors = verdict.errors
    return verdict, slots


def _unbiased(
    belief: Belief, points: Array, covariances: Array, origin: Vec3, slots: Array
) -> tuple[Array, Array]:
    """Linearise triangulated points about their expected place instead of the measured one.

    Their noise is even in bearing and inverse range, while their covariance follows the measured
    ray and range. Weights that depend on the noise in this way would shrink the whole map.
    """
    assert belief.placed is not None
    expected = belief.pose.inverse().apply(belief.placed.positions[slots]) - origin
    reach, measured = (
        np.linalg.norm(v, axis=1)[:, None] + 1e-12 for v in (expected, points - origin)
    )
    wanted, rays, ratio = expected / reach, (points - origin) / measured, reach / measured
    along = np.einsum("ni,nij,nj->n", rays, covariances, rays)
    chosen = (along > 0.8 * np.einsum("ijj->i", covariances)) & (np.abs(ratio[:, 0] - 1.0) < 0.7)

    across_wanted, across_rays = (np.eye(3) - v[:, :, None] * v[:, None] for v in (wanted, rays))
    moved = origin + expected * (2.0 - ratio) + reach * np.einsum("nij,nj->ni", across_wanted, rays)
    carry = across_wanted @ across_rays + (ratio * wanted)[:, :, None] * rays[:, None]
    carry *= ratio[:, :, None]
    carried = carry @ covariances @ carry.transpose(0, 2, 1)
    return np.where(chosen[:, None], moved, points), np.where(
        chosen[:, None, None], carried, covariances
    )


def _matches(belief: Belief, points: Array, covariances: Array, slots: Array) -> Matches:
    assert belief.placed is not None
    return matches_of(points, belief.placed.positions[slots], covariances)


def _rows(slots: Array) -> Array:
    return (cov.SIZE + 3 * slots[:, None] + np.arange(3)).ravel()


def _pose_jacobian(arms: Array) -> Array:
    """Return how the ends of arms fixed to the IMU move with its attitude and position."""
    return np.hstack([-rot.skew(arms).reshape(-1, 3), np.tile(np.eye(3), (len(arms), 1))])


def _add_blocks(matrix: Array, blocks: Array) -> Array:
    index = np.arange(len(blocks))
    matrix.reshape(len(blocks), 3, len(blocks), 3)[index, :, index] += blocks
    return matrix


def _linearise(
    belief: Belief, points: Array, noise: Array, slots: Array
) -> tuple[Array, Array, Array]:
    """Return the residual in map axes, P H' and H P H' + R."""
    assert belief.placed is not None
    arms = belief.placed.positions[slots] - belief.nav[4:7]
    residual = (points @ rot.to_matrix(belief.nav[:4]).T - arms).ravel()
    rows, jacobian = _rows(slots), _pose_jacobian(arms)
    cross = belief.covariance[:, rows] - belief.covariance[:, :6] @ jacobian.T
    spread = np.ascontiguousarray(cross[rows] - jacobian @ cross[:6])
    return residual, cross, _add_blocks(spread, noise)


def _keep(belief: Belief, keep: Array) -> None:
    placed = belief.placed
    if placed is None or keep.all():
        return
    rows = np.concatenate([np.arange(cov.SIZE), _rows(np.flatnonzero(keep))])
    belief.covariance = belief.covariance[rows][:, rows]
    kept = Placed(placed.ids[keep], placed.positions[keep], placed.misses[keep])
    belief.placed = kept if keep.any() else None


def place_new(belief: Belief, tracks: Tracks, limit: int) -> None:
    """Place the best measured new tracks, in free slots and those of the longest unseen."""
    new, room = np.arange(len(tracks.ids)), limit
    if belief.placed is not None:
        misses = belief.placed.misses
        new = new[~np.isin(tracks.ids, belief.placed.ids)]
        stale = np.argsort(-misses, kind="stable")[: (misses >= _REPLACEABLE_MISSES).sum()]
        evicted = stale[: max(len(new) + len(misses) - limit, 0)]
        room = limit - len(misses) + len(evicted)
        _keep(belief, ~np.isin(np.arange(len(misses)), evicted))
    new = new[np.argsort(np.einsum("ijj->i", tracks.covariances[new]), kind="stable")[:room]]
    if not len(new):
        return

    map_R_body = rot.to_matrix(belief.nav[:4])
    arms = tracks.points[new] @ map_R_body.T
    jacobian = _pose_jacobian(arms)
    cross = jacobian @ belief.covariance[:6]
    own = _add_blocks(
        cross[:, :6] @ jacobian.T, map_R_body @ tracks.covariances[new] @ map_R_body.T
    )
    belief.covariance = np.block([[belief.covariance, cross.T], [cross, own]])
    added = Placed(tracks.ids[new], arms + belief.nav[4:7], np.zeros(len(new), dtype=int))
    if belief.placed is not None:
        added = Placed(
            np.concatenate([belief.placed.ids, added.ids]),
            np.vstack([belief.placed.positions, added.positions]),
            np.concatenate([belief.placed.misses, added.misses]),
        )
    belief.placed = added
