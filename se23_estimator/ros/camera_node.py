"""What the stereo node and the tag node share: images in, a feature cloud out."""

import array
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, Image, PointCloud2, PointField

from ..core.errors import InputError
from ..core.rotation import Array
from ..core.types import FeatureFrame
from ..messages.cloud import pack
from ..messages.common import stamp_of
from ..messages.image import grey_pixels
from ..vision.camera import Camera, camera_from_info
from .base import BaseNode, Sources, best_effort

FrontEnd = Callable[[int, list[Array]], FeatureFrame]

_DEPTH = 5
_TOGETHER_NS = 3_000_000
_ACTIVE_S = 2.0


def cloud_message(frame: FeatureFrame, header: Any) -> PointCloud2:
    packed = pack(frame)
    return PointCloud2(
        header=header,
        height=1,
        width=packed.width,
        fields=[PointField(name=n, offset=o, datatype=d, count=c) for n, o, d, c in packed.fields],
        point_step=packed.point_step,
        row_step=len(packed.data),
        data=array.array("B", packed.data),
        is_dense=True,
    )


class CameraNode(BaseNode):
    """Subscribes to `image_raw` and `camera_info` under each prefix, the reference camera first."""

    def __init__(self, name: str, defaults: Any, sources: Sources, prefixes: Sequence[str]) -> None:
        super().__init__(name, defaults, sources)
        self._prefixes = prefixes
        self._publisher = self.create_publisher(PointCloud2, "features", 10)
        self._images: list[list[Image]] = [[] for _ in prefixes]
        self._infos: list[Any] = [None] * len(prefixes)
        self._front_end: FrontEnd | None = None
        self._heard_at = [0.0] * len(prefixes)
        self._problems: dict[str, tuple[str, float]] = {}
        self._values: dict[str, Any] = {"frames": 0, "points": 0, "processing_s": 0.0}
        self._inputs = [self._listen(side, False) for side in range(len(prefixes))]
        self._info_inputs = [
            self.create_subscription(
                CameraInfo,
                f"{prefix}camera_info",
                partial(self._on_info, side),
                best_effort(_DEPTH),
            )
            for side, prefix in enumerate(prefixes)
        ]
        self.every(0.1, self._match_reliability)
        self.every(1.0, self._report)

    def make_front_end(self, cameras: list[Camera]) -> FrontEnd:
        raise NotImplementedError

    def complain(self, cause: str, message: str) -> None:
        self._problems[cause] = message, time.monotonic()
        self.say(cause, message)

    def _listen(self, side: int, reliable: bool) -> Any:
        topic, quality = (
            f"{self._prefixes[side]}image_raw",
            _DEPTH if reliable else best_effort(_DEPTH),
        )
        return self.create_subscription(Image, topic, partial(self._on_image, side), quality)

    def _match_reliability(self) -> None:
        """An image is many packets, and best effort loses it for one. Be reliable if they are."""
        for side, subscription in enumerate(self._inputs):
            offers = self.get_publishers_info_by_topic(subscription.topic_name)
            kinds = {offer.qos_profile.reliability for offer in offers}
            if kinds and (reliable := kinds == {ReliabilityPolicy.RELIABLE}) != (
                subscription.qos_profile.reliability == ReliabilityPolicy.RELIABLE
            ):
                self.destroy_subscription(subscription)
                self._inputs[side] = self._listen(side, reliable)

    def _on_info(self, side: int, info: CameraInfo) -> None:
        old = self._infos[side]
        self._infos[side] = info
        if old is None or _calibration(old) != _calibration(info):
            self._front_end = None

    def _on_image(self, side: int, image: Image) -> None:
        self._heard_at[side] = time.monotonic()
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
            if silence := self.silence(self._inputs[side], self._heard_at[side]):
                self.complain(f"{prefix}image_silent", silence)
            if self._infos[side] is None and (
                silence := self.silence(self._info_inputs[side], 0.0)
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
