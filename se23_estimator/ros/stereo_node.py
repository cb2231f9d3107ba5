"""The stereo front end, live."""

from collections.abc import Sequence
from typing import Any

from tf2_msgs.msg import TFMessage

from ..core.headers import frame_of, stamp_of
from ..core.health import Health
from ..core.types import FeatureFrame
from ..files.parameter_files import Sources
from ..messages.cameras import cameras_of, left_T_right_of
from ..messages.frame_tree import LATEST
from ..messages.frames import Frames
from ..messages.image import grey_pixels
from ..vision.settings import StereoSettings
from ..vision.stereo import StereoFrontEnd
from .camera_input import CameraInput
from .camera_node import CameraNode, FrontEnd
from .inputs import LATCHED, polled, take_all
from .session import run_node


class StereoNode(CameraNode):
    def __init__(self, sources: Sources) -> None:
        super().__init__("se23_stereo", StereoSettings(), sources)
        self._static, self._frames = (
            polled(self, TFMessage, "/tf_static", LATCHED),
            Frames(Health()),
        )
        self.listen(CameraInput(self, "cam0/"), CameraInput(self, "cam1/"))

    def make_front_end(self, first: list[Any], infos: list[Any]) -> FrontEnd:
        for message, _ in take_all(self._static):
            self._frames.add(message, True)
        topics = [each.source.name for each in self.cameras]
        left, right = cameras_of(topics, infos, self.filed, self.settings)
        frames = frame_of(first[0]), frame_of(first[1])
        between = left_T_right_of(self.filed, lambda: self._frames.lookup(*frames, LATEST))
        front_end = StereoFrontEnd(left, right, self.settings, between)

        def track(images: list[Any]) -> tuple[list[FeatureFrame], dict[str, str]]:
            frame = front_end.process(stamp_of(images[0]), *map(grey_pixels, images))
            return [frame], front_end.warnings

        return track


def main(arguments: Sequence[str]) -> None:
    run_node(StereoNode, arguments)
