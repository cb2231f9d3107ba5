"""One camera's front end, live: its tracks as rays, and with a map the tags in its pictures too."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.headers import frame_of, stamp_of
from ..core.types import FeatureFrame
from ..files.parameter_files import Sources
from ..files.tag_maps import load_tag_map
from ..messages.cameras import cameras_of
from ..messages.image import grey_pixels
from ..vision.mono import MonoFrontEnd
from ..vision.settings import MonoSettings
from ..vision.tag_corners import TagDetector, require_detector
from ..vision.tags import TagFrontEnd
from .camera_input import PICTURES_DEPTH, CameraInput
from .camera_node import CameraNode, FrontEnd
from .session import run_node


class MonoNode(CameraNode):
    def __init__(self, sources: Sources) -> None:
        super().__init__("se23_mono", MonoSettings(), sources)
        settings, self._tags = self.settings, None
        if settings.detections_topic:
            raise InputError("parameter detections_topic is the tag node's; start that beside this")
        if settings.tag_map:
            self._tags = load_tag_map(Path(settings.tag_map), settings.tag_size)
            require_detector(settings)
        self.listen(CameraInput(self, "cam0/"))

    def taken(self, camera: CameraInput) -> list[Any]:
        """Return the waiting pictures, or only each camera's newest if the queue is full."""
        waiting = camera.take()
        if len(waiting) < PICTURES_DEPTH:
            return waiting
        newest = list({frame_of(each): each for each in waiting}.values())
        camera.lost += len(waiting) - len(newest)
        self.complain(
            "pictures_shed",
            "the computer cannot keep up with the camera, so pictures are left out; lower its"
            " resolution or its rate, or max_features",
        )
        return newest

    def make_front_end(self, first: list[Any], infos: list[Any]) -> FrontEnd:
        settings = self.settings
        (lens,) = cameras_of([self.cameras[0].source.name], infos, self.filed, settings)
        tracker, of_tags = MonoFrontEnd(lens, settings), None
        if self._tags is not None:
            of_tags = TagDetector(lens, settings), TagFrontEnd(self._tags, settings)

        def track(images: list[Any]) -> tuple[list[FeatureFrame], dict[str, str]]:
            stamp_ns, pixels = stamp_of(images[0]), grey_pixels(images[0])
            rays = tracker.process(stamp_ns, pixels)
            if of_tags is None:
                return [rays], tracker.warnings
            detector, tags = of_tags
            corners = tags.process(stamp_ns, detector.detect(pixels))
            return [corners, rays], tracker.warnings | tags.warnings

        return track


def main(arguments: Sequence[str]) -> None:
    run_node(MonoNode, arguments)
