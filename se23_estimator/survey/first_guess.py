"""From a drifting path to a first guess at every tag, with loops closed and doubles told apart."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Array
from ..core.geometry.square import poses_of_squares
from .loops import Visits, close_loops
from .odometry import Odometry
from .recording import Recording, Sightings

LEAST_SIGHTINGS = 5

_LONGEST_BLINK_S, _LEAST_IN_VISIT, _COMPARED = 1.0, 3, 24
_SLACK_M, _SLACK_SHARE = 0.25, 0.12
"""One picture places a tag to within this much, and this share of its distance."""


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """`labels` say which tag each sighting is of. A row of `tags` is position and quaternion."""

    path: Odometry
    seen: Sightings
    labels: Array
    ids: Array
    tags: Array


def first_guess(recording: Recording, path: Odometry) -> FirstGuess:
    seen = recording.seen.select(np.isin(recording.seen.shots, path.shots))
    seen = replace(seen, shots=path.shots.searchsorted(seen.shots))
    times = recording.shot_times[path.shots]
    visits = _visits(seen, _centres(seen, path), times)
    if not visits:
        raise InputError("no tag stays in view for three pictures; move more slowly, and closer")
    turning, moving = _drifts(times, path.positions, recording.imu_times)
    path = _with_heading_mended(path, seen, visits, turning, recording.noise)

    centres, ids = _centres(seen, path), seen.ids[[rows[0] for rows in visits]]
    middles = seen.shots[[rows[len(rows) // 2] for rows in visits]]
    places = np.array([np.median(centres[rows], axis=0) for rows in visits])
    ranges = _ranges(seen)
    stddevs = np.array([0.03 + 0.02 * np.median(ranges[rows]) for rows in visits])
    labels, moves = close_loops(Visits(ids, places, stddevs**2, moving[middles]), _SLACK_M)
    path = replace(path, positions=path.positions + _spread(moves, moving[middles], moving))

    places = np.array(
        [np.median((places + moves)[labels == i], axis=0) for i in range(labels.max() + 1)]
    )
    ids = ids[np.unique(labels, return_index=True)[1]]
    seen, labels, kept = _assigned(seen, _centres(seen, path), ids, places)
    if not len(kept):
        raise InputError(f"no tag is seen {LEAST_SIGHTINGS} times in one place; record for longer")
    turns = [likeliest_turn(seen, rows, path.q_xyzw, recording.noise) for rows in rows_of(labels)]
    return FirstGuess(path, seen, labels, ids[kept], np.hstack([places[kept], turns]))


def rows_of(labels: Array) -> list[Array]:
    """Return the rows of each label, for labels from 0 with none left out."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def turns_of(seen: Sightings, cameras_q: Array) -> Array:
    """Return both of each sighting's attitudes in the map: (n, 2, 4)."""
    in_camera = poses_of_squares(seen.solutions.reshape(-1, 4, 3))[0][:, 3:]
    turns = rot.multiply(np.repeat(cameras_q[seen.shots], 2, axis=0).T, in_camera.T)
    return np.array(turns).T.reshape(-1, 2, 4)


def likeliest_turn(seen: Sightings, rows: Array, cameras_q: Array, noise: float) -> Array:
    """Return the attitude that most sightings allow. The false one changes with the view."""
    seen = seen.select(rows[:: math.ceil(len(rows) / _COMPARED)])
    turns = turns_of(seen, cameras_q)
    shown = max(noise, float(np.median(seen.misfits[:, 0])))
    worse = np.minimum((seen.misfits**2 - seen.misfits[:, :1] ** 2) / shown**2 * 4.0, 9.0)
    cosines = turns.reshape(-1, 4) @ turns.reshape(-1, 4).T
    apart = np.minimum(8.0 * (1.0 - np.abs(cosines)) / 0.1**2, 9.0).reshape(len(cosines), -1, 2)
    costs = apart + np.nan_to_num(worse, nan=9.0)
    best = int(costs.min(axis=2).sum(axis=1).argmin())
    near = np.sign(cosines[best]) * (apart[best].ravel() < 9.0)
    return np.array(rot.normalised(near @ turns.reshape(-1, 4)))


def _ranges(seen: Sightings) -> Array:
    return np.linalg.norm(seen.solutions[:, 0].mean(axis=1), axis=1)


def _centres(seen: Sightings, path: Odometry) -> Array:
    arms = rot.rotate(path.q_xyzw[seen.shots].T, seen.solutions[:, 0].mean(axis=1).T)
    return path.positions[seen.shots] + np.array(arms).T


def _visits(seen: Sightings, centres: Array, times: Array) -> list[Array]:
    """Return the runs of sightings of one tag in one place, by the time of their middles."""
    runs: dict[int, list[list[int]]] = {}
    closed: list[list[int]] = []
    at, places = times[seen.shots].tolist(), centres.tolist()
    reaches = (_SLACK_M + _SLACK_SHARE * _ranges(seen)).tolist()
    for row, key in enumerate(seen.ids.tolist()):
        closed += [run for run in runs.get(key, ()) if at[row] - at[run[-1]] > _LONGEST_BLINK_S]
        runs[key] = [run for run in runs.get(key, ()) if at[row] - at[run[-1]] <= _LONGEST_BLINK_S]
        near = (run for run in runs[key] if math.dist(places[row], places[run[-1]]) < reaches[row])
        if (run := next(near, None)) is None:
            runs[key].append([row])
        else:
            run.append(row)
    closed += [run for each in runs.values() for run in each]
    long = [np.array(run) for run in closed if len(run) >= _LEAST_IN_VISIT]
    return sorted(long, key=lambda rows: rows[len(rows) // 2])


def _drifts(times: Array, positions: Array, imu_times: Array) -> tuple[Array, Array]:
    """Return, up to each picture, generous variances of the drift in heading and in position."""
    steps, gaps = np.diff(times), np.diff(imu_times)
    lost = np.diff(np.interp(times, imu_times, np.append(0.0, np.cumsum(gaps * (gaps > 0.1)))))
    travelled = np.minimum(np.linalg.norm(np.diff(positions, axis=0), axis=1), 3.0 * steps)
    turning = 1e-5 * steps + (0.002 * steps) ** 2 + np.minimum(0.7 * lost, 3.0) ** 2
    moving = 1e-3 * (steps + travelled) + (0.05 * steps**2) ** 2 + (2.0 * lost) ** 2
    moving += 1e4 * (lost > 5.0)
    return np.append(0.0, turning.cumsum()), np.append(0.0, moving.cumsum())


def _spread(values: Array, known_at: Array, wanted_at: Array) -> Array:
    return np.column_stack([np.interp(wanted_at, known_at, column) for column in values.T])


def _with_heading_mended(
    path: Odometry, seen: Sightings, visits: list[Array], drift: Array, noise: float
) -> Odometry:
    turns = np.array([likeliest_turn(seen, rows, path.q_xyzw, noise) for rows in visits])
    ids, middles = seen.ids[[rows[0] for rows in visits]], [r[len(r) // 2] for r in visits]
    longest = {ids[index]: index for index in np.argsort([len(rows) for rows in visits])}
    x, y, z, w = rot.multiply(turns.T, rot.conjugate(turns[[longest[key] for key in ids]].T))
    level, at = np.hypot(x, y) < 0.1, drift[seen.shots[middles]]
    headings = 2.0 * np.arctan2(z, w)[level, None]
    found = Visits(ids[level], headings, np.full(level.sum(), 0.1**2), at[level])
    more = _spread(close_loops(found, 0.1, 2.0 * np.pi)[1], at[level], drift) * (0.0, 0.0, 1.0)
    yaws = rot.exp_each(more).T
    steps = np.array(rot.rotate(yaws, np.diff(path.positions, axis=0, prepend=0.0).T)).T
    velocities = np.array(rot.rotate(yaws, path.velocities.T)).T
    q_xyzw = rot.turned_each(more, path.q_xyzw)
    return replace(path, positions=steps.cumsum(axis=0), q_xyzw=q_xyzw, velocities=velocities)


def _assigned(
    seen: Sightings, centres: Array, ids: Array, places: Array
) -> tuple[Sightings, Array, Array]:
    """Give each sighting to the nearest tag of its id. Return those with one, and which tags."""
    labels, nearest = np.full(len(seen), -1), 2.0 * (_SLACK_M + _SLACK_SHARE * _ranges(seen))
    keys, inverse = np.unique(seen.ids, return_inverse=True)
    by_id = dict(zip(keys.tolist(), rows_of(inverse), strict=True))
    for label, key in enumerate(ids.tolist()):
        rows = by_id[key]
        distances = np.linalg.norm(centres[rows] - places[label], axis=1)
        closer = distances < nearest[rows]
        labels[rows[closer]], nearest[rows[closer]] = label, distances[closer]
    kept = np.flatnonzero(np.bincount(labels[labels >= 0], minlength=len(ids)) >= LEAST_SIGHTINGS)
    used = np.isin(labels, kept)
    return seen.select(used), kept.searchsorted(labels[used]), kept
