"""The tag front end, live: on pictures, or on the detections of a detector that is running."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.headers import stamp_of
from ..core.types import FeatureFrame
from ..files.parameter_files import Sources
from ..files.tag_maps import load_tag_map
from ..messages.cameras import cameras_of
from ..messages.detections import detections_reader
from ..vision.camera import camera_from_info
from ..vision.settings import TagSettings
from ..vision.tags import Detections, TagFrontEnd
from .camera_input import CameraInput
from .camera_node import CameraNode, FrontEnd
from .session import run_node


class TagNode(CameraNode):
    def __init__(self, sources: Sources) -> None:
        super().__init__("se23_tags", TagSettings(), sources)
        if not self.settings.tag_map:
            raise InputError("parameter tag_map must name the YAML file that lists the tags")
        self._tags = load_tag_map(Path(self.settings.tag_map), self.settings.tag_size)
        topic = self.settings.detections_topic
        if not topic:
            from ..vision.tag_corners import require_detector

            require_detector(self.settings)
        self.listen(CameraInput(self, "cam0/", (_detections_type(), topic) if topic else None))

    def make_front_end(self, first: list[Any], infos: list[Any]) -> FrontEnd:
        detect, tags = self._detector(infos), TagFrontEnd(self._tags, self.settings)

        def find_tags(messages: list[Any]) -> tuple[list[FeatureFrame], dict[str, str]]:
            frame = tags.process(stamp_of(messages[0]), detect(messages[0]))
            return [frame], tags.warnings

        return find_tags

    def _detector(self, infos: list[Any]) -> Callable[[Any], Detections]:
        settings, (camera,) = self.settings, self.cameras
        if settings.detections_topic:
            lens = self.filed[0].camera if self.filed else camera_from_info(infos[0])
            return detections_reader(lens, settings)

        from ..messages.image import grey_pixels
        from ..vision.tag_corners import TagDetector

        (lens,) = cameras_of([camera.source.name], infos, self.filed, settings)
        detector = TagDetector(lens, settings)
        return lambda image: detector.detect(grey_pixels(image))


def _detections_type() -> Any:
    try:
        from apriltag_msgs.msg import AprilTagDetectionArray
    except ImportError as error:
        raise InputError(
            "detections_topic needs apriltag_msgs: run `apt install ros-$ROS_DISTRO-apriltag-msgs`"
        ) from error
    return AprilTagDetectionArray


def main(arguments: Sequence[str]) -> None:
    run_node(TagNode, arguments)
