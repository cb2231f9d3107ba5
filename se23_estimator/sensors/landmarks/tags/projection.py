"""How a camera sees the corners of tags. The filter and the survey both use this model."""

from typing import NamedTuple

import numpy as np

from ....core.geometry import rotation as rot
from ....core.geometry.rotation import Array
from ....core.geometry.square import UNIT_CORNERS, outward_of

_NEAREST = 1e-3
_EYE = np.eye(2)

BY_TAG, BY_OPTICS = slice(0, 6), slice(6, 13)
"""The columns of the Jacobian that `tag_rows` gives."""


class Optics(NamedTuple):
    """The lens is over `camera_info`'s, and lengths in the picture are on the plane z = 1."""

    focal_scale: float = 1.0
    centre_x: float = 0.0
    centre_y: float = 0.0
    k1: float = 0.0
    readout: float = 0.0
    """Seconds from the picture's first row to its last."""
    tag_scale: float = 1.0
    """The tags' true size over the given one."""
    edge_bias: float = 0.0
    """How far outside a tag the detector finds its edges, as blur and exposure make it."""


class Viewpoint(NamedTuple):
    """A camera when its middle row was taken: one for all tags, or a stack of one for each."""

    map_R_camera: Array
    position: Array
    spin: Array
    velocity: Array
    """This and `spin` are in the camera's axes."""


def spokes_of(tags: Array, sizes: Array) -> Array:
    """Return each corner from its tag's centre, in map axes, for rows of position and attitude."""
    return UNIT_CORNERS @ rot.matrices_of(tags[:, 3:]).swapaxes(1, 2) * sizes[:, None, None]


def tag_rows(
    corners: Array,
    rows: Array,
    centres: Array,
    spokes: Array,
    camera: Viewpoint,
    optics: Optics,
    about: Array | None = None,
) -> tuple[Array, Array]:
    """Measure focal_scale (1 + k1 |u|²) u + centre, for each corner's bearing u = (x / z, y / z).

    A corner is at R'(centre + tag_scale spoke - p), and moves on for `readout` times its share of
    `rows`. Return residuals (n, 8), and their Jacobians by the tag's δp and δθ and by the optics.
    Corners in the camera's frame that `about` gives, and that are not NaN, are where to linearise.
    """
    focal, centre_x, centre_y, k1, readout, tag_scale, edge_bias = optics
    turn, position, spin, velocity = camera
    expected = (tag_scale * spokes + (centres - position)[:, None]) @ turn
    drift = (expected @ rot.skew(spin) - velocity[..., None, :]) * rows[..., None]
    expected += readout * drift
    chosen = expected if about is None else np.where(np.isnan(about), expected, about)
    depths = np.maximum(chosen[..., 2:], _NEAREST)
    plane = chosen[..., :2] / depths
    squares = plane[..., :1] ** 2 + plane[..., 1:] ** 2
    bend = 1.0 + k1 * squares
    bent = plane * bend

    by_point = np.empty((len(corners), 4, 2, 3))
    by_point[..., :2] = (2.0 * k1 * plane)[..., None] * plane[:, :, None] + bend[..., None] * _EYE
    by_point[..., 2] = -plane * (bend + 2.0 * k1 * squares)
    by_point *= (focal / depths)[..., None]
    jacobian = np.empty((len(corners), 4, 2, 13))
    jacobian[..., :3] = by_move = (by_point.reshape(-1, 8, 3) @ turn.swapaxes(-1, -2)).reshape(
        by_point.shape
    )
    jacobian[..., 3:6] = by_move @ rot.skew(-tag_scale * spokes)
    jacobian[..., 6], jacobian[..., 7:9], jacobian[..., 9] = bent, _EYE, focal * squares * plane
    jacobian[..., 10:11], jacobian[..., 11:12] = (
        by_point @ drift[..., None],
        by_move @ spokes[..., None],
    )
    jacobian[..., 12] = outward = outward_of(plane)

    residuals = corners - focal * bent - (centre_x, centre_y) - edge_bias * outward
    if about is not None:
        residuals -= (by_point @ expected[..., None])[..., 0]
    return residuals.reshape(-1, 8), jacobian.reshape(-1, 8, 13)
