"""A camera as it truly is, with a lens that is off and a rolling shutter, and the tags it sees."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.maps.tags import Tag
from se23_estimator.vision.camera import Camera
from se23_estimator.vision.tags import Detections

Sighted = list[tuple[int, Detections]]


@dataclass(frozen=True)
class TagCamera:
    """The first three are as `camera_info` has them. The centre's error is in focal lengths."""

    width: int = 752
    height: int = 480
    focal: float = 458.0
    pixel_stddev: float = 0.3
    focal_scale: float = 1.0
    centre: tuple[float, float] = (0.0, 0.0)
    k1: float = 0.0
    readout: float = 0.0
    least_side: float = 12.0

    @property
    def nominal(self) -> Camera:
        k = np.diag([self.focal, self.focal, 1.0])
        k[:2, 2] = self.width / 2, self.height / 2
        size = self.width, self.height
        return Camera(*size, "plumb_bob", k, np.zeros(5), np.eye(3), k @ np.eye(3, 4))

    def sightings(
        self, cameras: Trajectory, stamps_ns: Array, tags: Mapping[int, Tag], seed: int
    ) -> Sighted:
        """Return the tags that are whole in each picture, large enough, and within 70 degrees.

        A stamp is the time of the middle row.
        """
        covered, poses = cameras.at(stamps_ns)
        stamps_ns, ids = stamps_ns[covered], np.array(list(tags))
        corners = np.array([tag.corners for tag in tags.values()])
        normals = np.array([rot.rotate(tag.map_T_tag.q_xyzw, (0, 0, 1)) for tag in tags.values()])
        sights = poses.positions[:, None] - corners.mean(axis=1)
        ahead = -np.einsum("sti,si->st", sights, rot.matrices_of(poses.q_xyzw)[:, :, 2])
        ranges = np.linalg.norm(sights, axis=2)
        shots, which = np.nonzero(
            ((sights * normals).sum(axis=2) > 0.34 * ranges) & (ahead > 0.5 * ranges)
        )
        plane = self._projected(cameras, stamps_ns[shots].repeat(4), corners[which].reshape(-1, 3))
        sides = Detections(which, plane, self.focal).sides * self.focal
        whole = (np.abs(plane) * self.focal < (self.width / 2, self.height / 2)).all(axis=(1, 2))
        plane += np.random.default_rng([seed, 30]).normal(0.0, 1.0, plane.shape) * (
            self.pixel_stddev / self.focal
        )
        kept, rows = whole & (sides > self.least_side), plane[..., 1] * self.focal / self.height
        found = Detections(ids[which], plane, self.focal, rows).select(kept)
        bounds = shots[kept].searchsorted(np.arange(len(stamps_ns) + 1)).tolist()
        return [
            (stamp_ns, found.select(np.arange(start, end)))
            for stamp_ns, start, end in zip(stamps_ns.tolist(), bounds, bounds[1:], strict=False)
        ]

    def _projected(self, cameras: Trajectory, stamps_ns: Array, points: Array) -> Array:
        """Each point is taken when the shutter passes its row, which a few rounds find."""
        rows = np.zeros(len(points))
        for _ in range(3 if self.readout else 1):
            moments = stamps_ns + np.round(1e9 * self.readout * rows).astype(np.int64)
            covered, poses = cameras.at(moments)
            plane = np.full((len(points), 2), 9.0)
            seen = np.einsum(
                "ni,nij->nj", points[covered] - poses.positions, rot.matrices_of(poses.q_xyzw)
            )
            ideal = seen[:, :2] / seen[:, 2:]
            bent = ideal * (1.0 + self.k1 * (ideal**2).sum(axis=1, keepdims=True))
            plane[covered] = self.focal_scale * bent + self.centre
            rows = np.clip(plane[:, 1] * self.focal / self.height, -0.5, 0.5)
        return plane.reshape(-1, 4, 2)
