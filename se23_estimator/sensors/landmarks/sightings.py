"""Landmarks as a frame saw them, and their measurement models: points in space, tags by bearing."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.geometry import rotation as rot
from ...core.geometry.pose import Pose
from ...core.geometry.pose_fit import whiteners_of
from ...core.geometry.rotation import Array
from ...core.geometry.square import mapped_squares
from .cloud import Points
from .tags.projection import BY_OPTICS, BY_TAG, Optics, Viewpoint, tag_rows

_RELINEARISING_SHARE = 0.35
"""A tag expected further than this share of its range from where it is seen, as after a
blackout, is linearised where it is seen.
"""

_WELL_MODELLED_RADIUS_SQUARED, _LENS_GROWTH = 0.4, 4.0
"""Beyond this squared radius on the plane z = 1, or 32 degrees off the axis, a corner's noise grows
by so much of itself for each unit. Real lenses fit their models worst there.
"""

_MIXERS = np.array([2**61 - 1, 2**59 - 55, 2**57 - 13], dtype=np.uint64)


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    """One row for each landmark.

    A point has three numbers in `points`, in the sensor's frame, and a covariance as its `noise`.
    A tag has four such corners, and the standard deviation of each on the plane z = 1.
    """

    ids: Array
    points: Array
    noise: Array
    mapped: Array
    """Its position on the map, and a tag's quaternion."""
    stddevs: Array
    """Of those, for each number of the error."""
    sizes: Array
    rows: Array
    """How far down the picture each of a tag's corners is, from -0.5 to 0.5."""

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def are_tags(self) -> bool:
        return self.points.ndim == 3

    @property
    def centres(self) -> Array:
        return 0.25 * self.points.sum(axis=1) if self.are_tags else self.points

    def select(self, which: Array) -> "Sightings":
        if which.dtype == bool and which.all():
            return self
        return Sightings(*(getattr(self, name)[which] for name in self.__slots__))

    def with_noise(self, variance_ratio: float) -> "Sightings":
        return replace(self, noise=self.noise * variance_ratio ** (0.5 if self.are_tags else 1.0))

    def vagueness(self) -> Array:
        """Return a figure by which the best measured landmark sorts first."""
        return self.points[:, 0, 2] / self.sizes if self.are_tags else self.noise.trace(0, 1, 2)


def ids_of(cloud: Points) -> Array:
    """Return the points' ids. A mapped point with none gets a hash of its position."""
    if cloud.ids is not None:
        return cloud.ids
    bits = np.ascontiguousarray(cloud.landmarks).view(np.uint64)
    return ((bits ^ (bits >> np.uint64(29))) @ _MIXERS).view(np.int64)


def sighted_points(cloud: Points, stddev: float) -> Sightings:
    assert cloud.landmarks is not None
    ids, zeros = ids_of(cloud), np.zeros(len(cloud.points))
    stddevs = (zeros if cloud.map_stddevs is None else cloud.map_stddevs)[:, None].repeat(3, 1)
    seen = Sightings(ids, cloud.points, cloud.noise(stddev), cloud.landmarks, stddevs, zeros, zeros)
    return seen if cloud.ids is not None else seen.select(np.unique(ids, True)[1])


def sighted_tags(cloud: Points, stddev: float) -> Sightings:
    """Return a cloud's corners as whole tags.

    Only a corner's bearing is a measurement. Its range serves to start from.
    """
    assert cloud.ids is not None
    assert cloud.landmarks is not None
    assert cloud.tag_rotation_stddevs is not None
    covariances, points = cloud.noise(stddev), cloud.points
    squares = np.einsum("ij,ij->i", points, points)
    along = np.einsum("ni,nij,nj->n", points, covariances, points) / squares
    across = np.maximum(0.5 * (np.einsum("ijj->i", covariances) - along) / squares, 1e-14)
    beyond = np.maximum(squares / points[:, 2] ** 2 - 1.0 - _WELL_MODELLED_RADIUS_SQUARED, 0.0)
    noise = (np.sqrt(across) * (1.0 + _LENS_GROWTH * beyond)).reshape(-1, 4)
    poses, sizes, _ = mapped_squares(cloud.landmarks)
    stddevs = np.zeros((len(poses), 6))
    stddevs[:, :3] = 0.0 if cloud.map_stddevs is None else cloud.map_stddevs[::4, None]
    stddevs[:, 3:] = cloud.tag_rotation_stddevs[::4, None]
    rows = points[:, 1] / points[:, 2] if cloud.rows is None else cloud.rows
    ids, corners = cloud.ids[::4] // 4, points.reshape(-1, 4, 3)
    return Sightings(ids, corners, noise, poses, stddevs, sizes, rows.reshape(-1, 4))


class Rows(NamedTuple):
    """Each landmark's whitened residuals (n, m), and their Jacobians."""

    residuals: Array
    by_landmark: Array
    """By its position and, for a tag, its rotation about its centre; in map axes."""
    places: Array
    """In the map."""
    by_optics: Array = np.empty((0, 7))

    def by_pose(self, root: rot.Floats) -> Array:
        """Return the Jacobian by a twist of the sensor about `root`: the landmarks' opposite."""
        by_move = self.by_landmark[..., :3]
        by_turn = by_move @ rot.skew(self.places - root)
        if self.by_landmark.shape[2] > 3:
            by_turn -= self.by_landmark[..., 3:]
        return np.concatenate([by_turn, -by_move], axis=2).reshape(-1, 6)


def point_rows(seen: Sightings, positions: Array, map_T_sensor: Pose) -> Rows:
    """Measure y = R'(l - p)."""
    turn = rot.to_matrix(map_T_sensor.q_xyzw)
    expected = (positions - map_T_sensor.position).dot(turn)
    points, covariances = unbiased(expected, seen.points, seen.noise)
    whiteners = whiteners_of(covariances)
    return Rows(
        np.einsum("nij,nj->ni", whiteners, points - expected), whiteners @ turn.T, positions
    )


def unbiased(expected: Array, points: Array, covariances: Array) -> tuple[Array, Array]:
    """Linearise triangulated points about their expected place instead of the measured one.

    Their noise is even in bearing and inverse range, while their covariance follows the measured
    ray and range. Weights that depend on the noise in this way would shrink the whole map.
    """
    reach, measured = (np.linalg.norm(v, axis=1)[:, None] + 1e-12 for v in (expected, points))
    wanted, rays, ratio = expected / reach, points / measured, reach / measured
    along = np.einsum("ni,nij,nj->n", rays, covariances, rays)
    chosen = (along > 0.8 * np.einsum("ijj->i", covariances)) & (np.abs(ratio[:, 0] - 1.0) < 0.7)
    chosen &= np.einsum("ij,ij->i", wanted, rays) > 0.95

    across_wanted, across_rays = (np.eye(3) - v[:, :, None] * v[:, None] for v in (wanted, rays))
    moved = expected * (2.0 - ratio) + reach * np.einsum("nij,nj->ni", across_wanted, rays)
    carry = across_wanted @ across_rays + (ratio * wanted)[:, :, None] * rays[:, None]
    carry *= ratio[:, :, None]
    carried = carry @ covariances @ carry.transpose(0, 2, 1)
    return np.where(chosen[:, None], moved, points), np.where(
        chosen[:, None, None], carried, covariances
    )


def sighted_tag_rows(
    seen: Sightings, places: Array, spokes: Array, camera: Viewpoint, optics: Optics
) -> Rows:
    about = None
    if (far := _far_off((places - camera.position).dot(camera.map_R_camera), seen.centres)).any():
        about = np.where(far[:, None, None], seen.points, np.nan)
    corners, noise = seen.points[..., :2] / seen.points[..., 2:], seen.noise.repeat(2, axis=1)
    residuals, jacobian = tag_rows(corners, seen.rows, places, spokes, camera, optics, about)
    jacobian /= noise[..., None]
    by_optics = jacobian[..., BY_OPTICS].reshape(residuals.size, -1)
    return Rows(residuals / noise, jacobian[..., BY_TAG], places, by_optics)


def _far_off(expected: Array, seen: Array) -> Array:
    return ((expected - seen) ** 2).sum(axis=1) > _RELINEARISING_SHARE**2 * (seen**2).sum(axis=1)


def block_diagonal(blocks: Array) -> Array:
    count, rows, columns = blocks.shape
    matrix, index = np.zeros((count, rows, count, columns)), np.arange(count)
    matrix[index, :, index] = blocks
    return matrix.reshape(count * rows, -1)
