"""The survey's steps, in order, and what it has found in the end."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.calibration.noise import as_declared
from ..core.config import Config
from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.health import Health
from ..core.types import Calibration
from ..datasets.trajectory import Trajectory
from ..maps.tags import Tag
from ..sensors.landmarks.tags.optics import nominal_optics
from ..sensors.landmarks.tags.projection import Optics
from .adjustment import BROKEN_DOWN, TAG_SCALE, WILD, Adjustment
from .first_guess import FirstGuess, first_guess, rows_of
from .georeference import Georeference, georeference, located
from .inertial import Imu, Path
from .map_frame import from_first_tag, from_known_tags, inner_errors, tied_together
from .mending import misfits_of, with_tags_mended
from .odometry import Odometry, follow
from .recording import Recording
from .rig import calibration_of, size_of
from .solution import Fitted, Solution
from .stretches import Stretch, stretches_of

_LONGEST_INTERVAL_S, _MOST_ROUNDS, _MOST_TRIES = 0.2, 3, 3
_TOGETHER_S = 0.004
"""Pictures of two cameras that are this close share a state."""

_GROSS_SIZE, _SIZES = 0.05, (0.2, 5.0)
_LEAST_POSITION_STDDEV, _SCALE_STDDEV, _LEAST_ROTATION_STDDEV = 5e-4, 2e-4, math.radians(0.25)
"""What a lens's and an IMU's own errors leave, which no adjustment shows."""


@dataclass(frozen=True)
class Found:
    """A surveyed tag. `misfit` is the median of its corners' RMS distance, in pixels."""

    tag: Tag
    sightings: int
    misfit: float
    has_rival: bool


@dataclass(frozen=True, eq=False)
class Survey:
    found: dict[int, Found]
    path: Trajectory
    """The base's."""
    calibration: Calibration
    pixel_noise: float
    sightings: int
    rejected: int
    doubles: list[int]
    unconnected: list[int]
    too_rare: list[int]
    anchors: list[int]
    """The tags that fix the origin and the heading."""
    stretches: Sequence[Stretch] = ()
    georeference: Georeference | None = None


def survey(
    recording: Recording, known: Mapping[int, Tag], config: Config, health: Health
) -> Survey:
    """Return the map and the rig that a recording shows.

    Tags of a grossly wrong size spoil the first guess, so then all is done again.
    """
    factor = config.calibration.tag_scale
    for tries_left in range(_MOST_TRIES - 1, -1, -1):
        sized = replace(recording, seen=recording.seen.scaled(factor))
        imu, adjustment, solution, odometry = _adjusted(sized, factor, config, health)
        found = solution.tag_scale
        if abs(found - 1.0) < _GROSS_SIZE or not tries_left or not _SIZES[0] < found < _SIZES[1]:
            break
        factor *= found

    errors = adjustment.rig_errors()
    size = size_of(factor * found, factor * errors[:, TAG_SCALE], len(solution.path.times), config)
    adjustment.hold_what_is_right(solution, errors)
    solution = _with_size(solution, found if size.differs else size.declared[0] / factor)
    solution, rivals = _mended(adjustment, solution, recording)
    noise_scales = _noise_scales(odometry)
    calibrated = partial(
        calibration_of, recording, solution, adjustment, errors, noise_scales, size, config
    )
    result = _concluded(recording, solution, adjustment, rivals, imu, known, calibrated)
    stretches = stretches_of(recording, solution, adjustment, imu, odometry.bridged_by)
    result = replace(result, stretches=stretches)
    if known.keys() & result.found.keys():
        return result
    fixes = located(recording, recording.aids, config)
    return _in_enu(result, fixes and georeference(result.path, fixes))


def _in_enu(result: Survey, on_earth: Georeference | None) -> Survey:
    if on_earth is None:
        return result
    enu_T_old = on_earth.enu_T_path
    found = {
        key: replace(each, tag=replace(each.tag, map_T_tag=enu_T_old @ each.tag.map_T_tag))
        for key, each in result.found.items()
    }
    path = result.path.seen_from(enu_T_old)
    return replace(result, found=found, path=path, anchors=[], georeference=on_earth)


def _noise_scales(odometry: Odometry) -> tuple[float, float]:
    gyro, accel = odometry.noise_scales
    return max(gyro, 1.0), max(accel, 1.0)


def _adjusted(
    recording: Recording, factor: float, config: Config, health: Health
) -> tuple[Imu, Adjustment, Solution, Odometry]:
    """Make a first guess and adjust it.

    The recording's tags are `factor` times as large as they were given.
    """
    odometry = follow(recording, config, health)
    gyro, accel = _noise_scales(odometry)
    noise = as_declared(config.imu)
    noise = noise._replace(gyro=noise.gyro * gyro**2, accel=noise.accel * accel**2)
    imu = Imu(recording.imu_times, recording.readings, noise, config.gravity)
    first = _first_solution(recording, first_guess(recording, odometry), imu, config)
    mounts = [each.imu_T_camera for each in recording.cameras]
    size = config.calibration.tag_scale / factor
    least_noise = 0.2 * recording.noise
    adjustment = Adjustment(imu, first, mounts, size, least_noise, odometry.bridges, config)
    return imu, adjustment, _mended(adjustment, first, recording)[0], odometry


def _mended(
    adjustment: Adjustment, solution: Solution, recording: Recording
) -> tuple[Solution, Array]:
    """Adjust and mend by turns. Return also how far each tag's rival pose is turned."""

    def tell(noise: float) -> None:
        print(f"  adjusting: corners are {noise * recording.focal:.2f} px off", flush=True)

    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        solution = adjustment.solve(solution, tell)
        mended, rivals, changed = with_tags_mended(solution, adjustment.noise)
        if not changed or not rounds_left:
            break
        solution = mended
    if not (np.isfinite(solution.tags).all() and solution.tag_scale > 0.0):
        raise InputError(BROKEN_DOWN)
    return solution, rivals if len(rivals) == len(solution.ids) else np.zeros(len(solution.ids))


def _with_size(solution: Solution, factor: float) -> Solution:
    """Make the tags so many times as large as they were given, and the whole scene with them."""
    stretch, path = factor / solution.tag_scale, solution.path
    return replace(
        solution,
        path=replace(
            path, positions=stretch * path.positions, velocities=stretch * path.velocities
        ),
        seen=solution.seen.scaled(factor),
        tags=solution.tags * np.repeat([stretch, 1.0], [3, 4]),
        cameras=tuple(
            each._replace(optics=_at_scale_one(each.optics)) for each in solution.cameras
        ),
    )


def _at_scale_one(optics: Array) -> Array:
    return np.array(Optics(*optics)._replace(tag_scale=1.0))


def _first_solution(recording: Recording, guess: FirstGuess, imu: Imu, config: Config) -> Solution:
    """Fill the stretches without tags with states, as the IMU's Jacobians hold only briefly."""
    odometry, which = guess.path, recording.shot_cameras[guess.path.shots]
    taken = recording.shot_times[odometry.shots] + np.take(odometry.time_offsets, which)
    order = taken.argsort(kind="stable")
    leads = np.diff(taken[order], prepend=-np.inf) > _TOGETHER_S
    state_of, own = (leads.cumsum() - 1)[order.argsort()], order[leads]
    cameras = Trajectory(taken, odometry.positions, odometry.q_xyzw).select(own)
    of_imu = [cameras.carrying(mount.inverse()) for mount in odometry.mounts]
    rows = which[own], np.arange(len(own))
    places = np.array([each.positions for each in of_imu])[rows]
    known = np.array([each.q_xyzw for each in of_imu])[rows]

    pieces = np.minimum(np.ceil(np.diff(taken[own]) / _LONGEST_INTERVAL_S), 3000).astype(int)
    slots = np.append(0, pieces.cumsum())
    index = np.arange(slots[-1] + 1)
    times, *columns = (
        np.interp(index, slots, c) for c in (taken[own], *places.T, *odometry.velocities[own].T)
    )
    positions, velocities = np.hsplit(np.array(columns).T, 2)
    q_xyzw = _attitudes(recording, times, slots, known, odometry.biases[:3])
    path = Path(times, q_xyzw, positions, velocities, np.tile(odometry.biases, (len(times), 1)))
    shots = slots[state_of[guess.seen.shots]]
    seen = replace(guess.seen, shots=shots, lags=taken[guess.seen.shots] - times[shots])
    fitted = tuple(
        Fitted(
            mount,
            offset,
            _at_scale_one(nominal_optics(each.sensor, config.calibration)),
            each.focal / recording.focal,
        )
        for each, mount, offset in zip(
            recording.cameras, odometry.mounts, odometry.time_offsets, strict=True
        )
    )
    tags, jitters = (guess.labels, guess.ids, guess.tags), np.zeros(len(times))
    return Solution(path, seen, *tags, fitted, np.zeros(18), imu.spins(path), jitters)


def _attitudes(
    recording: Recording, times: Array, slots: Array, known: Array, bias: Array
) -> Array:
    """Return the known attitudes in their slots, and those that the gyro gives in the others."""
    q_xyzw, samples = np.zeros((len(times), 4)), recording.imu_times.searchsorted(times)
    q_xyzw[slots], steps = known, np.diff(recording.imu_times, append=recording.imu_times[-1])
    for slot in np.setdiff1d(np.arange(len(times)), slots).tolist():
        rows, q = slice(samples[slot - 1], samples[slot]), q_xyzw[slot - 1].tolist()
        for turn in (
            (recording.readings[rows, :3] - bias) * np.minimum(steps[rows, None], 0.25)
        ).tolist():
            q = rot.multiply(q, rot.exp(turn))
        q_xyzw[slot] = q
    return q_xyzw


def _concluded(
    recording: Recording,
    solution: Solution,
    adjustment: Adjustment,
    rivals: Array,
    imu: Imu,
    known: Mapping[int, Tag],
    calibrated: Callable[[float], Calibration],
) -> Survey:
    """Return the survey, with each tag's deviations and findings.

    `calibrated` takes the deviation of the map's vertical.
    """
    errors = adjustment.tag_errors()
    misfits, groups, ids = (
        misfits_of(solution, adjustment.noise),
        rows_of(solution.labels),
        solution.ids,
    )
    counts, places = np.bincount(solution.labels), solution.tags[:, :3]
    doubles = [key for key, count in Counter(ids.tolist()).items() if count > 1]
    single = ~np.isin(ids, doubles)
    tied = tied_together(places, errors, counts * (1.0 + 1e3 * np.isin(ids, list(known))))
    kept = np.flatnonzero(tied & single)
    if not len(kept):
        raise InputError("every tag seems to hang twice; check --tag-size, TF and the IMU's units")

    poses = {
        int(ids[i]): Pose(tuple(solution.tags[i, 3:].tolist()), tuple(places[i].tolist()))
        for i in kept
    }
    anchors = [key for key in known if key in poses]
    first = int(ids[min(kept, key=lambda i: (solution.seen.shots[groups[i][0]], ids[i]))])
    new_T_old = from_known_tags(poses, known) if anchors else from_first_tag(poses[first])
    if recording.aids.is_on_floor and not anchors:
        start = Pose(
            *(tuple(e[0].tolist()) for e in (solution.path.q_xyzw, solution.path.positions))
        )
        height = (new_T_old @ start @ recording.base_T_imu.inverse()).position[2]
        new_T_old = Pose(position=(0.0, 0.0, -height)) @ new_T_old

    inner, found = inner_errors(places[kept], errors[:, kept]), {}
    reaches = np.linalg.norm(places[kept] - places[kept].mean(axis=0), axis=1)
    for i, draws, reach in zip(kept.tolist(), inner.swapaxes(0, 1), reaches.tolist(), strict=True):
        # One figure serves all three axes, so it is that of the worst direction.
        move, turn = (
            np.linalg.norm(half, 2) / math.sqrt(len(half)) for half in np.hsplit(draws, 2)
        )
        tag = Tag(
            float(solution.seen.sizes[groups[i][0]]),
            new_T_old @ poses[int(ids[i])],
            math.hypot(move, _LEAST_POSITION_STDDEV, _SCALE_STDDEV * reach),
            min(math.hypot(turn, _LEAST_ROTATION_STDDEV, rivals[i]), 1.5),
        )
        pixels = recording.focal * adjustment.noise * math.sqrt(np.median(misfits[groups[i]]) / 4.0)
        found[int(ids[i])] = Found(tag, recording.counts[int(ids[i])], pixels, bool(rivals[i]))

    lean = float(np.sqrt((errors[:, kept, 3:5].mean(axis=1) ** 2).mean(axis=0).max()))
    path = imu.between(solution.path)
    stamps_ns = recording.zero_ns + np.round(path.times * 1e9).astype(np.int64)
    of_imu = Trajectory(stamps_ns, path.positions, path.q_xyzw)
    return Survey(
        dict(sorted(found.items())),
        of_imu.seen_from(new_T_old).carrying(recording.base_T_imu.inverse()),
        calibrated(lean),
        recording.focal * adjustment.noise,
        len(recording.seen),
        len(recording.seen) - int((misfits < 3.0 * WILD).sum()),
        sorted(doubles),
        sorted(set(ids[single & ~tied].tolist())),
        sorted(recording.counts.keys() - set(ids.tolist())),
        anchors or [first],
    )
