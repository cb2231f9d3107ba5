"""What the adjustment estimates, and the residuals of the sightings under it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..sensors.landmarks.tags.projection import Optics, Viewpoint, spokes_of, tag_rows
from .inertial import Path
from .recording import Sightings


class Fitted(NamedTuple):
    """A camera's calibration. All share the last two numbers of `optics`."""

    imu_T_camera: Pose
    time_offset: float
    """Beyond the declared one."""
    optics: Array
    weight: float
    """Its focal length over the first camera's, so that a pixel counts the same in each."""


@dataclass(frozen=True, eq=False)
class Solution:
    """`seen.shots` index the path's states. `labels` index the tags: positions and quaternions."""

    path: Path
    seen: Sightings
    labels: Array
    ids: Array
    tags: Array
    cameras: tuple[Fitted, ...]
    scales: Array
    spins: Array
    """The IMU's angular velocity at each state, in its own axes."""
    jitters: Array
    """The seconds by which each state's pictures were taken later than their stamps say."""

    @property
    def tag_scale(self) -> float:
        return float(Optics(*self.cameras[0].optics).tag_scale)

    def viewpoints(self) -> Viewpoint:
        """Return the camera of each sighting. Over its short lag, it moves at a steady speed."""
        path, seen, each = self.path, self.seen, []
        for camera in self.cameras:
            mount, lever = rot.to_matrix(camera.imu_T_camera.q_xyzw), camera.imu_T_camera.position
            body = rot.matrices_of(path.q_xyzw)
            velocities = np.einsum("ni,nij->nj", path.velocities, body) + np.cross(
                self.spins, lever
            )
            each.append(
                (
                    body @ mount,
                    path.positions + body @ lever,
                    self.spins @ mount,
                    velocities @ mount,
                )
            )
        turns, places, spins, velocities = (
            np.array(column)[seen.cameras, seen.shots] for column in zip(*each, strict=True)
        )
        lags = (seen.lags + self.jitters[seen.shots])[:, None]
        places += np.einsum("nij,nj->ni", turns, lags * velocities)
        turns = turns @ rot.matrices_of(rot.exp_each(lags * spins))
        return Viewpoint(turns, places, spins, velocities)

    def sighting_rows(self, views: Viewpoint | None = None) -> tuple[Array, Array]:
        """Return residuals on the plane, and their Jacobians by the tag and by the optics."""
        views, seen, tags = views or self.viewpoints(), self.seen, self.tags[self.labels]
        spokes, parts = spokes_of(tags, seen.sizes), []
        for index, camera in enumerate(self.cameras):
            own = seen.cameras == index if len(self.cameras) > 1 else slice(None)
            view, optics = (
                Viewpoint(*(each[own] for each in views)),
                Optics(*camera.optics.tolist()),
            )
            parts.append(
                tag_rows(
                    seen.corners[own], seen.rows[own], tags[own, :3], spokes[own], view, optics
                )
            )
        if len(parts) == 1:
            return parts[0]
        back = seen.cameras.argsort(kind="stable").argsort()
        residuals, jacobians = (np.concatenate(column)[back] for column in zip(*parts, strict=True))
        weights = np.array([each.weight for each in self.cameras])[seen.cameras, None]
        return weights * residuals, weights[..., None] * jacobians
