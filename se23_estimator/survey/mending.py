"""What small steps cannot mend: a tag's false pose, a misread id, a false double."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Array
from .adjustment import WILD
from .first_guess import LEAST_SIGHTINGS
from .solution import Solution

_DECISIVE, _DISTINCT = 30.0, 0.15


def misfits_of(solution: Solution, noise: float) -> Array:
    """Return each sighting's squared misfit, in variances."""
    return (solution.sighting_rows()[0] ** 2).sum(axis=1) / noise**2


def with_tags_mended(solution: Solution, noise: float) -> tuple[Solution, Array, bool]:
    """Return the solution, how far each tag's rival pose is turned if it fits as well, and whether
    anything has changed.
    """
    count = len(solution.ids)
    solution = _without_strays(_merged(solution), noise)
    held, costs = _refitted(solution, solution.tags, noise)
    other, other_costs = _refitted(solution, _mirrored(solution), noise)
    angles = np.linalg.norm(rot.turns_between(held[:, 3:], other[:, 3:]), axis=1)
    distinct = angles > _DISTINCT
    better = distinct & (other_costs < costs - 1.0)
    rivals = angles * (distinct & (np.abs(other_costs - costs) < _DECISIVE))
    solution = replace(solution, tags=np.where(better[:, None], other, solution.tags))
    return solution, rivals, bool(better.any()) or len(solution.ids) < count


def _keeping(solution: Solution, labels: Array) -> Solution:
    """Take new labels for the sightings, -1 for one to drop, and drop the tags that have none."""
    used = labels >= 0
    kept, labels = np.unique(labels[used], return_inverse=True)
    seen, ids, tags = solution.seen.select(used), solution.ids[kept], solution.tags[kept]
    return replace(solution, seen=seen, labels=labels, ids=ids, tags=tags)


def _merged(solution: Solution) -> Solution:
    """Return the solution with tags that share a place made one, by the id seen more often."""
    counts, target = np.bincount(solution.labels), np.arange(len(solution.ids))
    sizes = np.bincount(solution.labels, solution.seen.sizes) / counts
    places = solution.tags[:, :3]
    for pair in cKDTree(places).query_pairs(max(sizes.max(), 0.2)):
        weak, strong = sorted(pair, key=counts.__getitem__)
        apart = np.linalg.norm(places[weak] - places[strong])
        if solution.ids[weak] == solution.ids[strong]:
            target[weak] = strong if apart < max(sizes[strong], 0.2) else target[weak]
        elif apart < 0.5 * sizes[strong] and 3 * counts[weak] < counts[strong]:
            target[weak] = -1
    return _keeping(solution, target[solution.labels])


def _without_strays(solution: Solution, noise: float) -> Solution:
    """Drop a rare tag that hardly a sighting bears out: its id was misread here and there."""
    fitting = np.bincount(solution.labels, misfits_of(solution, noise) < 30.0 * WILD)
    sound = (fitting >= LEAST_SIGHTINGS) | (fitting == fitting.max())
    return _keeping(solution, np.where(sound[solution.labels], solution.labels, -1))


def _mirrored(solution: Solution) -> Array:
    """Return each tag tilted the other way about its mean line of sight."""
    sights = solution.viewpoints().position - solution.tags[solution.labels, :3]
    sights = _sums(solution, sights / (sights**2).sum(axis=1, keepdims=True))
    normals = rot.matrices_of(solution.tags[:, 3:])[:, :, 2]
    axes = np.cross(normals, sights)
    sines = np.linalg.norm(axes, axis=1, keepdims=True) + 1e-12
    angles = np.arctan2(sines, (normals * sights).sum(axis=1, keepdims=True))
    turned = rot.turned_each(2.0 * angles * axes / sines, solution.tags[:, 3:])
    return np.hstack([solution.tags[:, :3], turned])


def _refitted(solution: Solution, tags: Array, noise: float) -> tuple[Array, Array]:
    """Fit each tag alone to the path as it is. Return the tags and their robust costs."""
    for _ in range(6):
        residuals, by_tag = replace(solution, tags=tags).sighting_rows()
        squares = (residuals**2).sum(axis=1) / noise**2
        weighted = (
            by_tag[..., :6].swapaxes(1, 2) / (noise**2 * (1.0 + squares / WILD))[:, None, None]
        )
        normal = _sums(solution, weighted @ by_tag[..., :6]) + np.diag(np.repeat([1.0, 30.0], 3))
        steps = np.linalg.solve(normal, _sums(solution, weighted @ residuals[..., None]))[..., 0]
        tags = np.hstack([tags[:, :3] + steps[:, :3], rot.turned_each(steps[:, 3:], tags[:, 3:])])
    return tags, _sums(solution, WILD * np.log1p(squares / WILD))


def _sums(solution: Solution, values: Array) -> Array:
    columns = values.reshape(len(values), -1).T
    sums = np.array([np.bincount(solution.labels, column) for column in columns]).T
    return sums.reshape(-1, *values.shape[1:])
