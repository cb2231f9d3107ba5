"""Tags, and points of uncertain position, as a frame saw them and as the map declares them."""

from dataclasses import dataclass, replace

import numpy as np

from ..fitting.points import Points
from ..fitting.pose_fit import whiteners_of
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..geometry.square import UNIT_CORNERS, mapped_squares, outward_of
from ..state.blocks import REFINED, TAGS, Block
from ..state.rig import EdgeBias
from .estimated_points import unbiased

_NEAREST = 1e-3

_WELL_MODELLED, _LENS_GROWTH = 0.4, 4.0
"""Beyond this squared radius on the plane z = 1, or 32 degrees off the axis, a corner's noise grows
by so much of itself for each unit. Real lenses fit their models worst there.
"""


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    """`declared` and `stddevs` are as in a `RefinedSet`. The others are in the sensor's frame.

    A point has three `points` and a covariance as its `noise`. A tag has four corners, and the
    standard deviation of each on the plane z = 1.
    """

    block: Block
    ids: Array
    declared: Array
    stddevs: Array
    sizes: Array
    points: Array
    noise: Array

    def __len__(self) -> int:
        return len(self.ids)

    def select(self, which: Array) -> "Sightings":
        return Sightings(self.block, *(getattr(self, name)[which] for name in self.__slots__[1:]))

    def with_noise(self, variance_ratio: float) -> "Sightings":
        power = 0.5 if self.block is TAGS else 1.0
        return replace(self, noise=self.noise * variance_ratio**power)

    def rows(self, values: Array, map_T_sensor: Pose, bias: EdgeBias) -> tuple[Array, Array]:
        """Return each landmark's whitened residuals, and their Jacobian by its own error.

        A tag's has one more column, by the bias of the edges that all tags share.
        """
        if self.block is TAGS:
            return _tag_rows(self, values, map_T_sensor, bias)
        return _point_rows(self, values, map_T_sensor)


def sightings_of(cloud: Points, stddev: float) -> Sightings:
    assert cloud.landmarks is not None
    covariances, count = cloud.noise(stddev), len(cloud.points)
    stddevs = np.zeros(count) if cloud.map_stddevs is None else cloud.map_stddevs
    if cloud.tag_rotation_stddevs is None:
        ids = _ids_by_position(cloud.landmarks) if cloud.ids is None else cloud.ids
        stddevs = np.repeat(stddevs[:, None], 3, axis=1)
        seen = Sightings(
            REFINED, ids, cloud.landmarks, stddevs, np.zeros(count), cloud.points, covariances
        )
        return seen if cloud.ids is not None else seen.select(np.unique(ids, True)[1])
    assert cloud.ids is not None
    squares = np.einsum("ij,ij->i", cloud.points, cloud.points)
    along = np.einsum("ni,nij,nj->n", cloud.points, covariances, cloud.points) / squares
    across = np.maximum(0.5 * (np.einsum("ijj->i", covariances) - along) / squares, 1e-14)
    poses, sizes, _ = mapped_squares(cloud.landmarks)
    stddevs = np.repeat(np.column_stack([stddevs, cloud.tag_rotation_stddevs])[::4], 3, axis=1)
    beyond = np.maximum(squares / cloud.points[:, 2] ** 2 - 1.0 - _WELL_MODELLED, 0.0)
    corners, noise = cloud.points.reshape(-1, 4, 3), np.sqrt(across) * (1.0 + _LENS_GROWTH * beyond)
    noise = noise.reshape(-1, 4)
    return Sightings(TAGS, cloud.ids[::4] // 4, poses, stddevs, sizes, corners, noise)


def _ids_by_position(positions: Array) -> Array:
    bits = np.ascontiguousarray(positions).view(np.uint64)
    return ((bits ^ (bits >> np.uint64(29))) @ _MIXERS).view(np.int64)


_MIXERS = np.array([2**61 - 1, 2**59 - 55, 2**57 - 13], dtype=np.uint64)


def tag_rows(
    corners: Array, sizes: Array, tags: Array, map_R_camera: Array, camera: Array, edge_bias: float
) -> tuple[Array, Array]:
    """Measure (x / z, y / z) of R'(p + Q c - P), for each corner c of a tag at (p, Q).

    Return residuals (n, 8) on that plane, and their Jacobians by the tag and by the edges' bias.
    There may be one camera for all tags, or one for each.
    """
    spokes = UNIT_CORNERS @ rot.matrices_of(tags[:, 3:]).swapaxes(1, 2) * sizes[:, None, None]
    expected = (spokes + (tags[:, :3] - camera)[:, None]) @ map_R_camera
    depths = np.maximum(expected[..., 2:], _NEAREST)
    plane, axes = expected[..., :2] / depths, map_R_camera.swapaxes(-1, -2)[..., None, :, :]
    jacobian = np.empty((len(tags), 4, 2, 7))
    by_move = (axes[..., :2, :] - plane[..., None] * axes[..., 2:, :]) / depths[..., None]
    jacobian[..., :3] = by_move
    jacobian[..., 3:6] = by_move @ rot.skew(-spokes.reshape(-1, 3)).reshape(-1, 4, 3, 3)
    jacobian[..., 6] = outward = outward_of(plane)
    return (corners - plane - edge_bias * outward).reshape(-1, 8), jacobian.reshape(-1, 8, 7)


def _tag_rows(
    seen: Sightings, values: Array, map_T_sensor: Pose, bias: EdgeBias
) -> tuple[Array, Array]:
    corners, noise = seen.points[..., :2] / seen.points[..., 2:], seen.noise.repeat(2, axis=1)
    camera = rot.to_matrix(map_T_sensor.q_xyzw), np.array(map_T_sensor.position)
    residuals, jacobian = tag_rows(corners, seen.sizes, values, *camera, bias.outward)
    return residuals / noise, jacobian / noise[..., None]


def _point_rows(seen: Sightings, values: Array, map_T_sensor: Pose) -> tuple[Array, Array]:
    """Measure y = R'(p - P)."""
    turn = rot.to_matrix(map_T_sensor.q_xyzw)
    expected = (values - map_T_sensor.position) @ turn
    points, covariances = unbiased(expected, seen.points, seen.noise)
    whiteners = whiteners_of(covariances)
    return np.einsum("nij,nj->ni", whiteners, points - expected), whiteners @ turn.T
