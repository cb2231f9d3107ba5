"""A grossly wrong lens or tag size, by fitting those and the poses to some pictures alone."""

import math
from collections.abc import Sequence

import numpy as np

from ....core.config import Config
from ....core.ekf.gate import chi2
from ....core.geometry import rotation as rot
from ....core.geometry.pose_fit import Matches, fit_pose
from ....core.geometry.rotation import Array
from ....core.integrity.finding import Finding, Passed
from ....core.types import Diagnosis
from ....core.wording import called
from ..sightings import Rows, Sightings
from .optics import lens_of
from .projection import BY_TAG, Optics, Viewpoint, spokes_of, tag_rows

FITTED = [0, 1, 2, 3, 5]
"""Of the optics: the focal length, the centre, k1 and the tags' size."""

_GROSS = np.array([0.08, 0.08, 0.08, 0.06, 0.04])
_VAGUE = np.array([0.5, 0.3, 0.3, 0.3, 0.5])
_SIGNIFICANT_SIGMAS, _MEDIAN_CHI2, _NO_FIT_CHI2 = 5.0, 7.3, 200.0
"""Standard deviations; and a tag's median chi-square if all is as declared, and if nothing fits."""

_FAVOURED = chi2(1, 0.01)
"""Twice the log-odds by which the pictures must favour the filter's value over the nominal."""

_MANY_TAGS, _AMONG_FEW = 5, np.array([np.inf] * 4 + [0.15])
"""Among fewer tags one that is misplaced could look like anything but a size that is far off."""

_OWN_PRIOR = np.array([1.0, 1.0, 1.0, 0.1, 0.1, 0.1, 0.015**-2, 0.015**-2])
"""Information on each picture's δθ and δp, and on how far a rolling shutter shifts its rows."""

_LEAST_MAP_ERROR, _MOST_STEPS = np.repeat([0.005, 0.01], 3), 20


def check_lens(
    views: Sequence[Sightings], sensor: str, config: Config, filtered: Array | None = None
) -> Finding:
    """Return a diagnosis if the optics that fit the pictures are far from the declared.

    `filtered` are the filter's optics. They count only where the pictures bear them out. Pictures
    of one flat wall hardly show the focal length, which the gyro shows the filter well.
    """
    saved = lens_of(sensor, config.calibration)
    nominal = np.array(Optics(k1=saved.k1, tag_scale=config.calibration.tag_scale))
    if (fitted := _fit(views, nominal)) is None:
        return Passed.UNDECIDED
    optics, stddevs = fitted
    if len({key for seen in views for key in seen.ids.tolist()}) < _MANY_TAGS:
        stddevs = np.maximum(stddevs, _AMONG_FEW / _SIGNIFICANT_SIGMAS)
    errors = (optics - nominal)[FITTED]
    if filtered is not None:
        own = (filtered - nominal)[FITTED]
        to_nominal, to_filter = (((errors - each) / stddevs) ** 2 for each in (0.0, own))
        favoured = (np.abs(own) > _GROSS) & (to_nominal - to_filter > _FAVOURED)
        if favoured.any() and to_filter.sum() < chi2(len(FITTED), 0.01):
            errors, stddevs = own, np.where(favoured, 0.0, stddevs)
    return judged_optics(errors, stddevs, sensor, config)


def judged_optics(errors: Array, stddevs: Array, sensor: str, config: Config) -> Finding:
    """Take the numbers of `FITTED`, less their nominal values."""
    gross = np.abs(errors) > np.maximum(_GROSS, _SIGNIFICANT_SIGMAS * stddevs)
    (focal, x, y, k1, size), saved = errors.tolist(), lens_of(sensor, config.calibration)
    if gross[3] and k1 < 0.0:
        return Diagnosis(
            "unrectified",
            f"the pictures of {called(sensor)} still have a distortion of k1 = {k1:.2f}, as when"
            " the detector is given raw ones; give the tag front end `pictures: raw`, and check"
            " that camera_info holds the lens's distortion",
        )
    if gross[:4].any():
        names = [each.frame for each in config.calibration.entries]
        entry = names.index(sensor if sensor in names else "") + 1 if "" in names else len(names)
        x, y = rot.add((*saved.centre_xy, 0.0), (x, y, 0.0), saved.focal_scale)[:2]
        focal = saved.focal_scale * (1.0 + focal)
        return Diagnosis(
            "lens",
            f"the focal length of {called(sensor)} is {focal:.2f} times that of its camera_info,"
            f" and its centre is {math.hypot(x, y):.2f} focal lengths off; publish the camera_info"
            f" of this camera at this resolution, or set calibration.sensor_{entry} to"
            f" {{frame: {sensor}, focal_scale: {focal:.3f}, centre_xy: [{x:.3f}, {y:.3f}],"
            f" k1: {saved.k1 + k1 * bool(gross[3]):.3f}}}",
        )
    if gross[4]:
        factor = config.calibration.tag_scale + size
        return Diagnosis(
            "tag_size",
            f"the tags' sizes are {1.0 / factor:.2f} times what the distances between them show;"
            f" multiply each size by {factor:.2f}: it is the black square's side, with no white"
            " border",
        )
    return Passed.YES if (np.abs(errors) + 2.0 * stddevs < _GROSS).all() else Passed.UNDECIDED


def _fit(views: Sequence[Sightings], nominal: Array) -> tuple[Array, Array] | None:
    """Return the optics and the deviations of `FITTED`, by Gauss-Newton with Cauchy's weights."""
    firsts = [(seen, pose) for seen in views if (pose := _first_pose(seen)) is not None]
    if len(firsts) < 3:
        return None
    poses = np.array([pose for _, pose in firsts])
    columns = zip(
        *([getattr(seen, name) for name in seen.__slots__] for seen, _ in firsts), strict=True
    )
    seen, optics = Sightings(*map(np.concatenate, columns)), nominal.copy()
    shots = np.repeat(np.arange(len(poses)), [len(each) for each, _ in firsts])
    prior = np.diag(np.append(np.tile(_OWN_PRIOR, len(poses)), _VAGUE**-2.0))
    for _ in range(_MOST_STEPS):
        system, typical = _linearised(seen, shots, poses, optics)
        normal, gradient = system[:, :-1].T @ system[:, :-1] + prior, system[:, -1] @ system[:, :-1]
        gradient[-5:] += (nominal - optics)[FITTED] / _VAGUE**2
        step = np.linalg.solve(normal, gradient)
        step /= max(np.abs(step[-5:]).max() / 0.15, 1.0)
        moves = step[:-5].reshape(-1, 8)
        poses = np.hstack(
            [poses[:, :3] + moves[:, 3:6], rot.turned_each(moves[:, :3], poses[:, 3:])]
        )
        optics[FITTED] += step[-5:]
        if not min(Optics(*optics).focal_scale, Optics(*optics).tag_scale) > 0.1:
            return None
        if np.abs(step[-5:]).max() < 4e-3 and typical < _NO_FIT_CHI2:
            # All pictures of a tag share its error on the map.
            repeats = len(seen) / len(set(seen.ids.tolist()))
            return optics, np.sqrt(repeats * np.linalg.inv(normal).diagonal()[-5:])
    return None


def _first_pose(seen: Sightings) -> Array | None:
    corners = seen.mapped[:, None, :3] + spokes_of(seen.mapped, seen.sizes)
    points = seen.points.reshape(-1, 3)
    fitted = fit_pose(Matches(points, corners.reshape(-1, 3), np.full(len(points), 1e4)))
    return fitted and np.array(fitted[0].pose.position + fitted[0].q_xyzw)


def _linearised(seen: Sightings, shots: Array, poses: Array, optics: Array) -> tuple[Array, float]:
    """Return the weighted [J | r], and the median chi-square. The map's errors count as noise."""
    still, count, places = np.zeros(3), len(seen), seen.mapped[:, :3]
    cameras = Viewpoint(rot.matrices_of(poses[:, 3:])[shots], poses[shots, :3], still, still)
    corners, spokes = (
        seen.points[..., :2] / seen.points[..., 2:],
        spokes_of(seen.mapped, seen.sizes),
    )
    residuals, jacobian = tag_rows(corners, seen.rows, places, spokes, cameras, Optics(*optics))
    jacobian[np.abs(residuals).max(axis=1) > 1.0] = 0.0  # A false tag may be behind the camera.
    by_tag = jacobian[..., BY_TAG]
    by_pose = Rows(residuals, by_tag, places).by_pose(cameras.position).reshape(count, 8, 6)
    by_shutter = (seen.rows[..., None, None] * np.eye(2)).reshape(count, 8, 2)
    by_map = by_tag * np.maximum(seen.stddevs, _LEAST_MAP_ERROR)[:, None]
    noise = by_map @ by_map.swapaxes(1, 2) + seen.noise.repeat(2, axis=1)[..., None] ** 2 * np.eye(
        8
    )
    own = np.concatenate(
        [by_pose, by_shutter, jacobian[..., 6:][..., FITTED], residuals[..., None]], axis=2
    )
    own = np.linalg.solve(np.linalg.cholesky(noise), own)
    squares = (own[..., -1] ** 2).sum(axis=1)
    typical = max(float(np.sort(squares)[count // 2]), _MEDIAN_CHI2)
    own *= ((typical + 0.25 * squares) / _MEDIAN_CHI2)[:, None, None] ** -0.5
    system = np.zeros((count, 8, len(poses) + 1, 8))
    system[np.arange(count), :, shots], system[:, :, -1, :6] = own[..., :8], own[..., 8:]
    return system.reshape(8 * count, -1)[:, :-2], typical
