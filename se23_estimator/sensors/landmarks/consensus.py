"""Rejection of wrong matches by a frame's own rigidity.

Distances between points do not depend on the pose, so nothing here leans on the estimate, and a
wrong estimate cannot lock good frames out. A clean frame costs one comparison beyond its fit.
A dirty one costs a fixed number of fits, and distances among a fixed number of points.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core.ekf.gate import chi2
from ...core.geometry.pose import Pose
from ...core.geometry.pose_fit import Matches, PoseFit, fit_near, fit_pose, misfits_of
from ...core.geometry.rotation import Array

_GATE, _MEDIAN_MISFIT = chi2(3), chi2(3, 0.5)
_SAMPLED_POINTS = 64
_SEED_GROUPS = 4
_UNAMBIGUOUS = 12
_MIN_SHARE = 0.25


@dataclass(slots=True, eq=False)
class Consensus:
    """The points that agree, and their pose if they fix one.

    `kept` indexes the frame's matches, or is None for all of them. `noise_ratio` is how much
    larger than declared their variance is; `matches` and `fit` already allow for it.
    """

    matches: Matches
    fit: PoseFit | None
    kept: Array | None = None
    noise_ratio: float = 1.0


def find_consensus(matches: Matches, guess: Pose | None = None) -> Consensus | None:
    """Return the largest rigid part of a frame, or None if the frame is nonsense.

    A guess at the pose only saves time. It counts if it leads straight to a fit of every point.
    """
    if guess is not None and matches.whiteners is not None and len(matches) >= _UNAMBIGUOUS:
        fitted = fit_near(matches, guess)
        if fitted is not None and _is_clean(*fitted):
            return Consensus(matches, fitted[0])
    fitted = fit_pose(matches)
    if fitted is not None:
        if _is_clean(*fitted):
            return Consensus(matches, fitted[0])
    elif len(matches) < 3 or _landmarks_in_line(matches):
        return Consensus(matches, None)
    if len(matches) < 4:
        return _as_noisy(matches, fitted[0]) if fitted else None

    sample = np.arange(len(matches))
    if len(sample) > _SAMPLED_POINTS:
        sample = np.random.default_rng(0).choice(sample, _SAMPLED_POINTS, replace=False)
    strain = _strain(matches.select(sample))
    found = _search(matches, sample, strain, 1.0)
    if found is None or 2 * len(found.matches) < len(matches):
        # The declared noise may be far too small. The lowest quarter of the strains then shows
        # the true one, as a quarter of a Gaussian's draws lie within 0.32 of its deviation.
        pairs = strain[np.triu_indices(len(sample), 1)]
        ratio = float(np.quantile(pairs, 0.25)) / 0.32**2
        noisier = _search(matches, sample, strain, ratio) if ratio > 4.0 else None
        if noisier is not None and (found is None or found.noise_ratio > 1.0):
            return noisier
    return found


def _is_clean(fit: PoseFit, misfits: Array) -> bool:
    count = len(misfits)
    gate = _GATE + 2.0 * math.log(max(count / 30.0, 1.0))
    return fit.cost < _plausible_cost(count) and max(misfits.tolist()) < gate


def _plausible_cost(count: int) -> float:
    dof = 3 * count - 6
    return dof + 4.0 * math.sqrt(2.0 * dof) + 8.0


def _landmarks_in_line(matches: Matches) -> bool:
    """Tell whether even correct matches to these landmarks would leave the attitude open."""
    round_matches = Matches(matches.landmarks, matches.landmarks, matches.weights)
    return fit_pose(round_matches) is None


def _strain(matches: Matches) -> Array:
    """Return, for each pair, how far its measured distance is from the map's, in variances."""
    offsets = matches.points[:, None] - matches.points
    measured = np.sqrt(np.einsum("ijk,ijk->ij", offsets, offsets))
    known = np.linalg.norm(matches.landmarks[:, None] - matches.landmarks, axis=2)
    if matches.whiteners is None:
        variance = 1.0 / matches.weights[:, None]
    else:
        along = offsets @ np.linalg.inv(matches.whiteners) / (measured[:, :, None] + 1e-12)
        # Noise across the pair's line lengthens it too, in the second order.
        across = 3.0 / matches.weights[:, None]
        variance = np.einsum("ijk,ijk->ij", along, along) + across**2 / (known**2 + across)
    return (measured - known) ** 2 / (variance + variance.T)


def _search(matches: Matches, sample: Array, strain: Array, ratio: float) -> Consensus | None:
    """Grow a few groups of points that keep all their distances, and return the largest."""
    agree = (strain < 9.0 * ratio).astype(float)
    # Two right matches share many partners; a wrong one agrees with a few by chance.
    shared = agree * (agree @ agree)
    promise = shared.sum(axis=1)
    best = None
    for _ in range(_SEED_GROUPS):
        seed = int(promise.argmax())
        group = _clique(agree, shared, seed)
        promise[group] = -1.0
        found = _grow(matches, sample[group], ratio)
        if found is not None and (best is None or len(found.matches) > len(best.matches)):
            best = found
        if promise.max() < 0.0 or (best is not None and 2 * len(best.matches) > len(matches)):
            break
    return best


def _clique(agree: Array, shared: Array, seed: int) -> list[int]:
    group, candidates = [], agree[seed] > 0.0
    for index in np.argsort(-shared[seed], kind="stable").tolist():
        if candidates[index]:
            group.append(index)
            candidates &= agree[index] > 0.0
    return group


def _grow(matches: Matches, kept: Array, ratio: float) -> Consensus | None:
    """Fit to a group, take in every point that agrees with the fit, and repeat until settled."""
    for rounds_left in range(9, -1, -1):
        chosen = matches.select(kept)
        fitted = fit_pose(chosen)
        if fitted is None:
            return None
        fit, own = fitted
        dof = 3 * len(kept) - 6
        level = max(1.0, float(np.median(own)) / _MEDIAN_MISFIT * 3 * len(kept) / dof)
        if own.max() > _GATE * min(level, 4.0 * ratio):
            # A wrong match slipped in and has bent the fit: shed the worst before judging the rest.
            agreeing = kept[own < 0.5 * own.max()]
        else:
            agreeing = np.flatnonzero(misfits_of(matches, fit.pose) < _GATE * level)
        if rounds_left == 0 or np.array_equal(agreeing, kept):
            break
        kept = agreeing
    if len(kept) < max(4.0, _MIN_SHARE * len(matches)):
        return None
    if fit.cost < _plausible_cost(len(kept)):
        return Consensus(chosen, fit, kept)
    return _as_noisy(chosen, fit, kept) if 2 * len(kept) >= len(matches) else None


def _as_noisy(matches: Matches, fit: PoseFit, kept: Array | None = None) -> Consensus | None:
    """Tell noisy points from nonsense, whose residuals are as large as the landmarks' spread."""
    residual = np.linalg.norm(fit.pose.apply(matches.points) - matches.landmarks, axis=1)
    spread = np.linalg.norm(matches.landmarks - matches.landmarks.mean(axis=0), axis=1)
    if not np.median(residual) < 0.2 * np.median(spread):
        return None
    ratio = fit.cost / (3 * len(matches) - 6)
    return Consensus(matches.with_noise(ratio), fit.with_noise(ratio), kept, ratio)
