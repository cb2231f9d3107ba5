"""The parameters of the two camera front ends."""

from dataclasses import dataclass

from ..core.parameters import parameter

_ARUCO = [f"aruco_{side}x{side}" for side in (4, 5, 6, 7)]
_APRILTAG = [f"apriltag_{name}" for name in ("16h5", "25h9", "36h10", "36h11")]


@dataclass(frozen=True)
class StereoSettings:
    max_features: int = parameter(150, "Corners to track. The paper used 30.", 3, 5000)
    quality: float = parameter(0.01, "Weakest corner kept, over the strongest.", 1e-6, 1.0)
    window: int = parameter(21, "Side of the KLT window, pixels.", 7, 101)
    pixel_stddev: float = parameter(0.5, "Noise of a tracked corner, pixels.", 0.01, 10.0)
    max_return_error: float = parameter(0.5, "Forward-backward check, pixels.", 0.01, 10.0)
    max_epipolar_error: float = parameter(1.0, "Epipolar check, pixels.", 0.01, 10.0)
    min_depth: float = parameter(0.2, "Nearest point kept, m.", 0.001, 100.0)
    min_disparity: float = parameter(3.0, "Smallest disparity kept, pixels.", 0.1, 100.0)
    first_id: int = parameter(1_000_000, "The first track's id, clear of a map's.", 0, 4e9)


@dataclass(frozen=True)
class TagSettings:
    tag_map: str = parameter("", "YAML file with each tag's id, size and pose.")
    family: str = parameter(
        "apriltag_36h11", "The tags' family.", choices=(*_APRILTAG, *_ARUCO, "aruco_original")
    )
    pixel_stddev: float = parameter(0.3, "Noise of a tag's corner, pixels.", 0.01, 10.0)
    min_side: float = parameter(14.0, "Shortest edge of a tag that is used, pixels.", 4.0, 1000.0)
