"""One camera's topics: its pictures, raw or compressed, or its detections; and its calibration."""

from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from ..core.headers import frame_of
from ..messages.cameras import info_topic_of
from .inputs import Input, best_effort, polled, take_all

PICTURES_DEPTH, _DETECTIONS_DEPTH, _MOST_CAMERAS = 5, 50, 16


class CameraInput:
    """Listens to `image_raw` and `camera_info` under a prefix, or to detections of this type."""

    def __init__(self, node: Node, prefix: str, detections: tuple[Any, str] | None = None) -> None:
        self._node, self.prefix, self.lost = node, prefix, 0
        self.info: Any = None
        """The last one on this camera's own topic."""
        self._by_frame: dict[str, Any] = {}
        self._frames: set[str] = set()
        self._others: dict[str, Any] = {}
        """Subscriptions to further camera_info topics, for frames that the own one lacks."""
        if detections is None:
            topic = f"{prefix}image_raw"
            packed = node.resolve_topic_name(topic).endswith("/compressed")
            self.source = Input(
                node, CompressedImage if packed else Image, topic, PICTURES_DEPTH, self._lose
            )
        else:
            self.source = Input(node, *detections, _DETECTIONS_DEPTH, self._lose)
        self._may_be_packed = detections is None and not self.source.name.endswith("/compressed")
        self._infos = polled(node, CameraInfo, f"{prefix}camera_info", best_effort(PICTURES_DEPTH))
        self._has_detections = detections is not None

    @property
    def info_topic(self) -> str:
        return self._infos.topic_name

    def take(self) -> list[Any]:
        messages = self.source.take(raw=False)
        if len(self._frames) < _MOST_CAMERAS:
            self._frames.update(map(frame_of, messages))
        return messages

    def info_of(self, frame: str) -> Any:
        """Return the camera_info for a picture's frame, if it has come.

        Where cameras share the topic, each needs a camera_info of its own frame.
        """
        if self.info is not None and frame_of(self.info) == frame:
            return self.info
        return self._by_frame.get(frame, self.info if len(self._frames) < 2 else None)

    def uncalibrated(self) -> list[str]:
        return [frame for frame in sorted(self._frames or {""}) if self.info_of(frame) is None]

    def take_infos(self) -> None:
        for subscription in (*self._others.values(), self._infos):
            for info, _ in take_all(subscription):
                self.info = info if subscription is self._infos else self.info
                if (frame := frame_of(info)) in self._frames or subscription is self._infos:
                    self._by_frame[frame] = info
        if len(self._by_frame) > 2 * _MOST_CAMERAS:
            self._by_frame.clear()

    def follow_publishers(self) -> None:
        """Subscribe to a driver's usual alternative for a topic that has no publisher."""
        node, packed = self._node, f"{self.source.name}/compressed"
        unheard = self._may_be_packed and not self.source.heard_at
        if (
            unheard
            and node.count_publishers(packed)
            and not node.count_publishers(self.source.name)
        ):
            self.source = Input(node, CompressedImage, packed, PICTURES_DEPTH, self._lose)
            self._may_be_packed = False
        self.source.match_reliability()
        if node.count_publishers(self.source.name) and (self.info is None or self.uncalibrated()):
            self._find_info()

    def _find_info(self) -> None:
        """Take the topic beside the camera's, or the only one. Failing that, go by the frame."""
        node = self._node
        offered = [
            name
            for name, kinds in node.get_topic_names_and_types()
            if "sensor_msgs/msg/CameraInfo" in kinds and node.count_publishers(name)
        ]
        beside = [name for name in offered if name == info_topic_of(self.source.name)]
        fitting = beside or (offered if self._has_detections else [])
        if self.info_topic not in offered and len(fitting) == 1:
            node.get_logger().info(f"taking the calibration from {fitting[0]}")
            node.destroy_subscription(self._infos)
            self._infos = polled(node, CameraInfo, fitting[0], best_effort(PICTURES_DEPTH))
        elif self._frames and (self.info_topic not in offered or len(self._frames) > 1):
            for name in set(offered) - {self.info_topic, *self._others}:
                if "depth" not in name:
                    self._others[name] = polled(node, CameraInfo, name, best_effort(PICTURES_DEPTH))

    def _lose(self, count: int) -> None:
        self.lost += count


def figures_of(info: CameraInfo) -> list[Any]:
    lens = [info.distortion_model, *info.d, *info.k, *info.r, *info.p]
    return [info.width, info.height, info.binning_x, info.binning_y, info.roi, *lens]
