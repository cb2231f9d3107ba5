"""A room with tags on its walls, rendered along a flight."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.geometry.pose import Pose
from se23_estimator.core.geometry.rotation import Array
from se23_estimator.core.geometry.square import UNIT_CORNERS
from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.maps.tags import Tag
from se23_estimator.vision.camera import Camera
from se23_estimator.vision.opencv import cv2, distorted, undistorted
from se23_estimator.vision.tag_finders import picture_of

_WALL, _BLACK, _WHITE = 130.0, 30.0, 220.0
_EXPOSURE_NS = (-2_000_000, 0, 2_000_000)
_BLUR_PIXELS, _NOISE_LEVELS = 0.8, 3.0


def tags_on_walls(low: Array, high: Array, spacing: float, size: float) -> dict[int, Tag]:
    """Return upright tags in a grid on the four walls of a box, facing inward."""
    tags: dict[int, Tag] = {}
    for axis, (wall, sign) in itertools.product((0, 1), ((low, 1.0), (high, -1.0))):
        normal, up = sign * np.eye(3)[axis], np.eye(3)[2]
        q_xyzw = rot.from_matrix(np.column_stack([np.cross(up, normal), up, normal]))
        grid = (np.arange(low[i] + 0.5 * spacing, high[i] - size, spacing) for i in (1 - axis, 2))
        for along, height in itertools.product(*grid):
            x, y = (wall[0], along) if axis == 0 else (along, wall[1])
            tags[len(tags)] = Tag(size, Pose(q_xyzw, (float(x), float(y), float(height))))
    return tags


class TagRenderer:
    """Casts four rays a pixel through the lens's distortion, then adds blur and noise."""

    def __init__(
        self, camera: Camera, tags: Mapping[int, Tag], family: str = "apriltag_36h11", seed: int = 0
    ) -> None:
        self._camera, self._tags = camera, tags
        self._random = np.random.default_rng(seed)
        columns, rows = (
            (np.arange(2 * side) - 0.5) / 2.0 for side in (camera.width, camera.height)
        )
        plane = undistorted(camera, np.dstack(np.meshgrid(columns, rows)))
        self._field_of_view = np.abs(plane).max(axis=(0, 1))
        self._rays = np.dstack([plane, np.ones(plane.shape[:2])]).astype(np.float32)
        self._cells = len(picture_of(family, 0))
        self._patterns = {}
        for key in tags:
            printed = np.pad(picture_of(family, key), 1, constant_values=255)
            shades = np.where(printed > 0, _WHITE, _BLACK)
            self._patterns[key] = np.pad(shades, 1, constant_values=_WALL).astype(np.float32)

    def render(self, exposure: Sequence[Pose]) -> Array:
        """Return the picture of a camera that passes through these poses in the map."""
        canvas = np.full(self._rays.shape[:2], _WALL, dtype=np.float32)
        for map_T_camera, (key, tag) in itertools.product(exposure, self._tags.items()):
            self._paint(canvas, key, map_T_camera.inverse() @ tag.map_T_tag, 1.0 / len(exposure))
        size = (self._camera.width, self._camera.height)
        pixels = cv2.resize(canvas, size, interpolation=cv2.INTER_AREA)
        pixels = cv2.GaussianBlur(pixels, (0, 0), _BLUR_PIXELS)
        pixels += _NOISE_LEVELS * self._random.standard_normal(pixels.shape, dtype=np.float32)
        return np.clip(np.rint(pixels), 0, 255).astype(np.uint8)

    def along(self, cameras: Trajectory, stamps_ns: Array) -> Iterator[tuple[int, Array]]:
        """Yield pictures with the motion blur of a 4 ms exposure."""
        for stamp_ns in stamps_ns.tolist():
            _, poses = cameras.at(stamp_ns + np.array(_EXPOSURE_NS))
            if len(poses) == len(_EXPOSURE_NS):
                yield stamp_ns, self.render([poses.pose(index) for index in range(len(poses))])

    def _paint(self, canvas: Array, key: int, camera_T_tag: Pose, share: float) -> None:
        if camera_T_tag.position[2] < 0.1:
            return
        cell = self._tags[key].size / self._cells
        corners = camera_T_tag.apply(UNIT_CORNERS * cell * (self._cells + 4))
        if (np.abs(corners[:, :2]) > 1.1 * self._field_of_view * corners[:, 2:]).any():
            return
        outline = 2.0 * distorted(self._camera, corners[:, :2] / corners[:, 2:])
        (left, top), (right, bottom) = (
            np.maximum(bound, 0).astype(int) for bound in (outline.min(axis=0), outline.max(axis=0))
        )
        tag_T_camera = camera_T_tag.inverse()
        rays = self._rays[top:bottom, left:right] @ rot.to_matrix(tag_T_camera.q_xyzw).T
        x, y, z = tag_T_camera.position
        reach = -z / rays[..., 2]
        places = (-(y + reach * rays[..., 1]), x + reach * rays[..., 0])
        last = self._cells + 3
        index = tuple(np.clip(at / cell + 0.5 * (last + 1), 0, last).astype(int) for at in places)
        canvas[top:bottom, left:right] += share * (self._patterns[key][index] - _WALL)
