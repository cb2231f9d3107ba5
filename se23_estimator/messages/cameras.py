"""From what a driver publishes, and what the user says, to cameras and sets of pictures."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from ..core.errors import InputError
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.headers import stamp_of
from ..vision.camera import Camera, camera_from_info
from ..vision.camera_files import FiledCamera
from ..vision.settings import CameraSettings

_TOGETHER_NS = 3_000_000
_MOST_HELD = 5


class Picture:
    """A camera's message. It is decoded when its pixels are first asked for, and only then."""

    def __init__(self, message: Any) -> None:
        self.message, self.header = message, message.header

    @cached_property
    def pixels(self) -> Array:
        from .image import grey_pixels

        return grey_pixels(self.message)


def info_topic_of(image_topic: str) -> str:
    """Return where image_transport has the calibration of a topic."""
    folder, slash, _ = image_topic.removesuffix("/compressed").rpartition("/")
    return f"{folder}{slash}camera_info"


def cameras_of(
    topics: Sequence[str],
    infos: Sequence[Any],
    filed: Sequence[FiledCamera],
    settings: CameraSettings,
) -> list[Camera]:
    """Return each topic's camera model.

    A file goes over `camera_info`. Rectified pictures take P, and raw ones K and D.
    """
    if filed and len(filed) < len(topics):
        raise InputError("a stereo pair needs a camera file for each side, or a camchain of both")
    cameras = [each.camera for each in filed] or [camera_from_info(each) for each in infos]
    return [
        camera.as_rectified() if _is_rectified(topic, settings) else camera
        for topic, camera in zip(topics, cameras, strict=False)
    ]


def _is_rectified(topic: str, settings: CameraSettings) -> bool:
    if settings.pictures != "auto":
        return settings.pictures == "rectified"
    words = topic.lower().replace("/", "_").split("_")
    return any(word.startswith(("rect", "undist")) for word in words)


def left_T_right_of(
    filed: Sequence[FiledCamera], from_tf: Callable[[], tuple[Pose, int] | None]
) -> Pose | None:
    if len(filed) > 1 and filed[0].imu_T_camera and filed[1].imu_T_camera:
        return filed[0].imu_T_camera.inverse() @ filed[1].imu_T_camera
    if len(filed) > 1 and filed[1].previous_T_camera:
        return filed[1].previous_T_camera
    found = from_tf()
    return found[0] if found else None


class Pairing:
    """Gathers one message from each camera, all of one stamp."""

    UNPAIRED = "left and right images have different stamps; trigger the cameras together"

    def __init__(self, cameras: int) -> None:
        self._held: list[list[Any]] = [[] for _ in range(cameras)]
        self.is_failing = False

    def add(self, side: int, message: Any) -> list[Any] | None:
        self._held[side].append(message)
        stamp_ns, self.is_failing = stamp_of(message), False
        partners = [
            next((each for each in held if abs(stamp_of(each) - stamp_ns) <= _TOGETHER_NS), None)
            for held in self._held
        ]
        if all(each is not None for each in partners):
            later_ns = stamp_ns + _TOGETHER_NS
            self._held = [[e for e in held if stamp_of(e) > later_ns] for held in self._held]
            return partners
        if len(self._held[side]) > _MOST_HELD:
            self._held[side].pop(0)
            self.is_failing = all(self._held)
        return None
