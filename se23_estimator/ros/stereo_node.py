"""The stereo front end, live."""

from collections.abc import Sequence

from ..files.parameter_files import Sources
from ..vision.camera import Camera
from ..vision.settings import StereoSettings
from ..vision.stereo import StereoFrontEnd
from .camera_node import CameraNode, FrontEnd
from .session import run_node


class StereoNode(CameraNode):
    def __init__(self, sources: Sources) -> None:
        super().__init__("se23_stereo", StereoSettings(), sources, ["cam0/", "cam1/"])

    def make_front_end(self, cameras: list[Camera]) -> FrontEnd:
        front_end = StereoFrontEnd(cameras[0], cameras[1], self.settings)
        return lambda stamp_ns, pictures: front_end.process(stamp_ns, *pictures)


def main(arguments: Sequence[str]) -> None:
    run_node(StereoNode, arguments)
