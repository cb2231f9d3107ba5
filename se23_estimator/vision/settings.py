"""The parameters of the camera front ends."""

from dataclasses import dataclass

from ..core.parameters import parameter
from .families import NAMES


@dataclass(frozen=True)
class CameraSettings:
    pictures: str = parameter(
        "auto",
        "Raw pictures take K and D, rectified ones P. auto: by the topic's name; detections"
        " are rectified.",
        choices=("auto", "raw", "rectified"),
    )
    camera_file: str = parameter("", "A ROS camera YAML or Kalibr camchain, over camera_info.")
    imu_frame: str = parameter("", "If set, the node publishes the camchain's mount on this frame.")

    @property
    def files(self) -> list[str]:
        return [self.camera_file]


@dataclass(frozen=True)
class StereoSettings(CameraSettings):
    right_camera_file: str = parameter("", "The right camera's ROS camera YAML.")
    baseline: float = parameter(0.0, "Between the cameras, m; 0 takes it from P or TF.", 0.0, 10.0)
    max_features: int = parameter(150, "Corners to track. The paper used 30.", 3, 5000)
    quality: float = parameter(0.01, "Weakest corner kept, over the strongest.", 1e-6, 1.0)
    window: int = parameter(21, "Side of the KLT window, pixels.", 7, 101)
    pixel_stddev: float = parameter(0.5, "Noise of a tracked corner, pixels.", 0.01, 10.0)
    max_return_error: float = parameter(0.5, "Forward-backward check, pixels.", 0.01, 10.0)
    max_epipolar_error: float = parameter(1.0, "Epipolar check, pixels.", 0.01, 10.0)
    min_depth: float = parameter(0.2, "Nearest point kept, m.", 0.001, 100.0)
    min_disparity: float = parameter(3.0, "Smallest disparity kept, pixels.", 0.1, 100.0)
    first_id: int = parameter(1_000_000, "The first track's id, clear of a map's.", 0, 4e9)

    @property
    def files(self) -> list[str]:
        return [self.camera_file, self.right_camera_file]


@dataclass(frozen=True)
class TagSettings(CameraSettings):
    tag_map: str = parameter("", "YAML file with each tag's id, size and pose.")
    family: str = parameter("apriltag_36h11", "The tags' family.", choices=NAMES)
    detector: str = parameter(
        "auto",
        "auto: AprilTag 3 if installed, else OpenCV.",
        choices=("auto", "apriltag3", "opencv"),
    )
    detections_topic: str = parameter("", "apriltag_msgs detections, in place of pictures.")
    pixel_stddev: float = parameter(0.3, "Noise of a tag's corner, pixels.", 0.01, 10.0)
    min_side: float = parameter(8.0, "Shortest edge of a tag that is used, pixels.", 4.0, 1000.0)
    tag_size: float = parameter(0.0, "The side of tags whose map gives none, m.", 0.0, 10.0)


@dataclass(frozen=True)
class MonoSettings(TagSettings):
    """With `tag_map`, the node also finds tags in the pictures that it tracks."""

    max_features: int = parameter(150, "Corners to track.", 10, 400)
    quality: float = parameter(0.01, "Weakest corner kept, over the strongest.", 1e-6, 1.0)
    window: int = parameter(15, "Side of the KLT window, pixels.", 7, 101)
    track_stddev: float = parameter(0.5, "Noise of a tracked corner, pixels.", 0.01, 10.0)
    max_return_error: float = parameter(0.5, "Forward-backward check, pixels.", 0.01, 10.0)
    first_id: int = parameter(1_000_000, "The first track's id.", 0, 4e9)
