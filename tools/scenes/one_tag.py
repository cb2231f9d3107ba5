"""A wheeled robot that sees one small tag: parked before it, or docking to it."""

import numpy as np

from se23_estimator import Pose
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.datasets.flight import Flight
from se23_estimator.maps.tags import Tag

from . import ground
from .tag_camera import TagCamera
from .tag_scene import TagScene, among_tags

SIZE = 0.165
_FACING_BACK = (0.5, -0.5, -0.5, 0.5)


def _before(flight: Flight, distance: float, seed: int, pixel_stddev: float) -> TagScene:
    """The tag hangs a little to one side, and is turned by up to 25 degrees."""
    across, height, yaw = np.random.default_rng([seed, 50]).uniform(-1.0, 1.0, 3).tolist()
    turn = rot.multiply(rot.exp((0.0, 0.0, np.radians(25.0) * yaw)), _FACING_BACK)
    tag = Tag(SIZE, Pose(turn, (distance, 0.25 * across, 0.1 + 0.15 * height)))
    return among_tags(flight, TagCamera(pixel_stddev=pixel_stddev, least_side=8.0), seed, {0: tag})


def parked(
    distance: float, seed: int = 0, duration: float = 20.0, pixel_stddev: float = 0.5
) -> TagScene:
    flight = ground.drive(duration, seed=seed)
    return _before(flight, distance, seed, pixel_stddev).on_wheels(ground.wheels(flight, seed=seed))


def docking(seed: int = 0, duration: float = 30.0, pixel_stddev: float = 0.5) -> TagScene:
    """Drive from 4.5 m to 0.8 m, weaving a little, and stop."""
    going = ground.between(2.0, duration - 2.0, 4.0)
    flight = ground.drive(
        duration,
        lambda t: going(t) * 3.7 / (duration - 8.0),
        lambda t: going(t) * 0.06 * np.cos(0.8 * t),
        seed=seed,
    )
    return _before(flight, 4.5, seed, pixel_stddev).on_wheels(ground.wheels(flight, seed=seed))
