"""What the stereo node and the tag node share: images in, a feature cloud out."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from ..core.errors import InputError
from ..core.geometry.rotation import Array
from ..core.types import FeatureFrame
from ..files.parameter_files import Sources
from ..messages.common import stamp_of
from ..messages.image import grey_pixels
from ..vision.camera import Camera, camera_from_info
from .base import BaseNode
from .cloud_message import cloud_message
from .inputs import Input, best_effort, polled, take_all

FrontEnd = Callable[[int, list[Array]], FeatureFrame]

_DEPTH = 5
_TOGETHER_NS = 3_000_000
_ACTIVE_S = 2.0
_POLL_S = 0.004


class CameraNode(BaseNode):
    """Subscribes to `image_raw` and `camera_info` under each prefix, the reference camera first."""

    def __init__(self, name: str, defaults: Any, sources: Sources, prefixes: Sequence[str]) -> None:
        super().__init__(name, defaults, sources)
        self._prefixes = prefixes
        self._publisher = self.create_publisher(PointCloud2, "features", 10)
        self._images: list[list[Image]] = [[] for _ in prefixes]
        self._infos: list[Any] = [None] * len(prefixes)
        self._front_end: FrontEnd | None = None
        self._problems: dict[str, tuple[str, float]] = {}
        self._values: dict[str, Any] = {"frames": 0, "points": 0, "processing_s": 0.0}
        self._values["lost_images"] = 0
        self._inputs = [Input(self, Image, f"{p}image_raw", _DEPTH, self._lose) for p in prefixes]
        self._info_inputs = [
            polled(self, CameraInfo, f"{prefix}camera_info", best_effort(1)) for prefix in prefixes
        ]
        self.schedule.every(_POLL_S, self._take_images)
        for source in self._inputs:
            self.schedule.every(0.1, source.match_reliability)
        self.schedule.every(1.0, self._report)

    def make_front_end(self, cameras: list[Camera]) -> FrontEnd:
        raise NotImplementedError

    def complain(self, cause: str, message: str) -> None:
        self._problems[cause] = message, time.monotonic()
        self.say(cause, message)

    def _lose(self, count: int) -> None:
        self._values["lost_images"] += count

    def _take_images(self) -> None:
        arrived = [
            (side, image)
            for side, source in enumerate(self._inputs)
            for image in source.take(raw=False)
        ]
        for side, subscription in enumerate(self._info_inputs):
            for info, _ in take_all(subscription) if arrived or not self._infos[side] else ():
                self._on_info(side, info)
        for side, image in sorted(arrived, key=lambda each: stamp_of(each[1])):
            self._on_image(side, image)

    def _on_info(self, side: int, info: CameraInfo) -> None:
        old = self._infos[side]
        self._infos[side] = info
        if old is None or _calibration(old) != _calibration(info):
            self._front_end = None

    def _on_image(self, side: int, image: Image) -> None:
        self._images[side].append(image)
        stamp_ns = stamp_of(image)
        partners = [
            next((each for each in held if abs(stamp_of(each) - stamp_ns) <= _TOGETHER_NS), None)
            for held in self._images
        ]
        if None not in partners:
            self._images = [
                [e for e in held if stamp_of(e) > stamp_ns + _TOGETHER_NS] for held in self._images
            ]
            self._process(partners)
        elif len(self._images[side]) > _DEPTH:
            self._images[side].pop(0)
            if all(self._images):
                message = (
                    "left and right images have different stamps; trigger the cameras together"
                )
                self.complain("unpaired", message)

    def _process(self, images: list[Any]) -> None:
        if None in self._infos:
            return
        started = time.perf_counter()
        try:
            if self._front_end is None:
                self._front_end = self.make_front_end(
                    [camera_from_info(each) for each in self._infos]
                )
            frame = self._front_end(stamp_of(images[0]), [grey_pixels(each) for each in images])
        except InputError as error:
            self.complain("bad_image", str(error))
            return
        self._publisher.publish(cloud_message(frame, images[0].header))
        self._values["frames"] += 1
        self._values.update(points=len(frame.points), processing_s=time.perf_counter() - started)

    def _report(self) -> None:
        for side, prefix in enumerate(self._prefixes):
            if silence := self.silence(self._inputs[side].name, self._inputs[side].heard_at):
                self.complain(f"{prefix}image_silent", silence)
            if self._infos[side] is None and (
                silence := self.silence(self._info_inputs[side].topic_name, 0.0)
            ):
                self.complain(f"{prefix}camera_info_silent", silence)
        since = time.monotonic() - _ACTIVE_S
        warnings = {cause: text for cause, (text, at) in self._problems.items() if at > since}
        self._values["listeners"] = self._publisher.get_subscription_count()
        running = self._values["frames"] > 0
        level = DiagnosticStatus.OK if running and not warnings else DiagnosticStatus.WARN
        self.diagnose(level, "running" if running else "waiting", self._values, warnings)


def _calibration(info: CameraInfo) -> list[Any]:
    return [info.width, info.height, info.distortion_model, *info.d, *info.k, *info.r, *info.p]
