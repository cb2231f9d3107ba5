"""One camera's topics: its pictures, raw or compressed, or its detections; and its calibration."""

from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from ..messages.cameras import info_topic_of
from .inputs import Input, best_effort, polled, take_all

_DEPTH, _DETECTIONS_DEPTH = 5, 50


class CameraInput:
    """Listens to `image_raw` and `camera_info` under a prefix, or to detections of this type."""

    def __init__(self, node: Node, prefix: str, detections: tuple[Any, str] | None = None) -> None:
        self._node, self.prefix, self.lost = node, prefix, 0
        self.info: Any = None
        if detections is None:
            topic = f"{prefix}image_raw"
            packed = node.resolve_topic_name(topic).endswith("/compressed")
            self.source = Input(
                node, CompressedImage if packed else Image, topic, _DEPTH, self._lose
            )
        else:
            self.source = Input(node, *detections, _DETECTIONS_DEPTH, self._lose)
        self._may_be_packed = detections is None and not self.source.name.endswith("/compressed")
        self._infos = polled(node, CameraInfo, f"{prefix}camera_info", best_effort(1))
        self._has_detections = detections is not None

    @property
    def info_topic(self) -> str:
        return self._infos.topic_name

    def take(self) -> list[Any]:
        return self.source.take(raw=False)

    def has_new_calibration(self) -> bool:
        old = self.info
        for info, _ in take_all(self._infos):
            self.info = info
        return self.info is not old and (old is None or _figures(old) != _figures(self.info))

    def follow_publishers(self) -> None:
        """Where a topic has no publisher, turn to the one that a driver would use in its place."""
        node, packed = self._node, f"{self.source.name}/compressed"
        unheard = self._may_be_packed and not self.source.heard_at
        if (
            unheard
            and node.count_publishers(packed)
            and not node.count_publishers(self.source.name)
        ):
            self.source = Input(node, CompressedImage, packed, _DEPTH, self._lose)
            self._may_be_packed = False
        self.source.match_reliability()
        if self.info is None and node.count_publishers(self.source.name):
            self._find_info()

    def _find_info(self) -> None:
        node = self._node
        if node.count_publishers(self.info_topic):
            return
        offered = [
            name
            for name, kinds in node.get_topic_names_and_types()
            if "sensor_msgs/msg/CameraInfo" in kinds and node.count_publishers(name)
        ]
        beside = [name for name in offered if name == info_topic_of(self.source.name)]
        if len(fitting := beside or (offered if self._has_detections else [])) == 1:
            node.get_logger().info(f"taking the calibration from {fitting[0]}")
            node.destroy_subscription(self._infos)
            self._infos = polled(node, CameraInfo, fitting[0], best_effort(1))

    def _lose(self, count: int) -> None:
        self.lost += count


def _figures(info: CameraInfo) -> list[Any]:
    lens = [info.distortion_model, *info.d, *info.k, *info.r, *info.p]
    return [info.width, info.height, info.binning_x, info.binning_y, info.roi, *lens]
