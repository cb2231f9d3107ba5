"""The tag front end, live."""

from collections.abc import Sequence
from pathlib import Path

from ..core.errors import InputError
from ..core.geometry.rotation import Array
from ..core.types import FeatureFrame
from ..files.parameter_files import Sources
from ..files.tag_maps import load_tag_map
from ..vision.camera import Camera
from ..vision.settings import TagSettings
from ..vision.tags import TagFrontEnd
from .camera_node import CameraNode, FrontEnd
from .session import run_node


class TagNode(CameraNode):
    def __init__(self, sources: Sources) -> None:
        super().__init__("se23_tags", TagSettings(), sources, ["cam0/"])
        if not self.settings.tag_map:
            raise InputError("parameter tag_map must name the YAML file that lists the tags")
        self._tags = load_tag_map(Path(self.settings.tag_map))

    def make_front_end(self, cameras: list[Camera]) -> FrontEnd:
        front_end = TagFrontEnd(cameras[0], self._tags, self.settings)

        def find_tags(stamp_ns: int, pictures: list[Array]) -> FeatureFrame:
            frame = front_end.process(stamp_ns, pictures[0])
            for cause, message in front_end.warnings.items():
                self.complain(cause, message)
            return frame

        return find_tags


def main(arguments: Sequence[str]) -> None:
    run_node(TagNode, arguments)
