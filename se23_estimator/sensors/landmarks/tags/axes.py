"""A map whose tags have other axes than ours, by where each tag sees its neighbours."""

from collections.abc import Sequence

import numpy as np

from ....core.geometry import rotation as rot
from ....core.geometry.square import poses_of_squares
from ....core.integrity.finding import Finding, Passed
from ....core.integrity.imu_axes import RIGHT_ANGLES
from ....core.types import Diagnosis
from ..sightings import Sightings

_FEWEST_TAGS, _LEAST_COSINE, _LEAST_COSINE_LEAD = 3, 0.8, 0.05
"""Mean cosines: the least that counts as a fit, and its least lead over any other axes."""


def check_tag_axes(views: Sequence[Sightings]) -> Finding:
    products, count = np.zeros((3, 3)), 0
    for seen in views:
        mapped, measured = (
            _bearings(poses) for poses in (seen.mapped, poses_of_squares(seen.points)[0])
        )
        products, count = products + mapped.T @ measured, count + len(seen) * (len(seen) - 1)
    cosines = np.einsum("kij,ij->k", RIGHT_ANGLES, products) / max(count, 1)
    best, second = np.argsort(-cosines)[:2]
    if best == 0 or cosines[0] > _LEAST_COSINE:  # Through a wrong lens, no axes fit well.
        return Passed.YES
    needed = max(
        _LEAST_COSINE, cosines[second] + _LEAST_COSINE_LEAD, cosines[0] + 4.0 * _LEAST_COSINE_LEAD
    )
    tags = {key for seen in views for key in seen.ids.tolist()}
    if len(tags) < _FEWEST_TAGS or cosines[best] < needed:
        return Passed.UNDECIDED
    q_xyzw = [round(each, 7) + 0.0 for each in rot.canonical(rot.from_matrix(RIGHT_ANGLES[best]))]
    return Diagnosis(
        "tag_axes",
        "the map's tags are not in the axes x right, y up and z out of the tag; put this line at"
        f" the top of the tag map: tag_axes_xyzw: {q_xyzw}",
    )


def _bearings(poses: np.ndarray) -> np.ndarray:
    """Return the direction from each tag to each other, in the first one's own axes."""
    ways = (poses[None, :, :3] - poses[:, None, :3]) @ rot.matrices_of(poses[:, 3:])
    return (ways / (np.linalg.norm(ways, axis=2, keepdims=True) + 1e-9)).reshape(-1, 3)
