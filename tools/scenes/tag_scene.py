"""A robot among tags: all that it records, and all that its user declares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from se23_estimator import FeatureFrame, Pose, WheelSample
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import camera_mounting, truth_at_frames
from se23_estimator.evaluation.replay import Event, arrivals
from se23_estimator.maps.tags import Tag
from se23_estimator.vision.settings import TagSettings
from se23_estimator.vision.tags import TagFrontEnd

from . import rigs
from .tag_camera import Sighted, TagCamera

SENSOR = "camera"


@dataclass(frozen=True, eq=False)
class TagScene:
    """`mount` and `tags` are as declared. Frames arrive `latency_s` after their stamps."""

    flight: Flight
    camera: TagCamera
    mount: Pose
    tags: Mapping[int, Tag]
    seen: Sighted
    wheels: Sequence[WheelSample] = ()
    latency_s: float = 0.0
    sensor: str = SENSOR

    def on_wheels(self, wheels: Sequence[WheelSample]) -> "TagScene":
        return replace(self, wheels=wheels)

    def events(self) -> list[Event]:
        return arrivals(self.flight, self.frames(), self.latency_s, self.wheels)

    def frames(self) -> list[FeatureFrame]:
        front_end = TagFrontEnd(self.tags, TagSettings())
        return [
            replace(front_end.process(*each), base_T_sensor=self.mount, sensor=self.sensor)
            for each in self.seen
        ]

    def blind(self, after_s: float = 0.0) -> "TagScene":
        since_ns = self.flight.stamps_ns[0] + after_s * 1e9
        return replace(
            self, seen=[(at, e.select(e.ids < 0) if at >= since_ns else e) for at, e in self.seen]
        )


def among_tags(
    flight: Flight, camera: TagCamera, seed: int = 0, tags: Mapping[int, Tag] | None = None
) -> TagScene:
    """Return a flight through the tag room, or among other tags, with pictures at 20 Hz."""
    assert flight.truth is not None
    mount, tags = camera_mounting(flight), tags or rigs.tag_room(flight, seed)
    stamps_ns = truth_at_frames(flight, 20.0).stamps_ns
    seen = camera.sightings(flight.truth.carrying(mount), stamps_ns, tags, seed)
    return TagScene(flight, camera, mount, tags, seen)


def rear_of(
    front: TagScene, camera: TagCamera, apart_s: float = 0.017, late_s: float = 0.0
) -> TagScene:
    """Return a second camera that looks back, `apart_s` after the first and stamped late."""
    flight, mount = front.flight, front.mount @ Pose((0.0, 1.0, 0.0, 0.0), (0.05, 0.0, -0.2))
    assert flight.truth is not None
    stamps_ns = truth_at_frames(flight, 20.0).stamps_ns + round(apart_s * 1e9)
    seen = camera.sightings(flight.truth.carrying(mount), stamps_ns, front.tags, 1)
    seen = [(at + round(late_s * 1e9), found) for at, found in seen]
    return replace(front, camera=camera, mount=mount, seen=seen, sensor="rear")


def in_batches(flight: Flight, seconds: float, apart_s: float = 0.0) -> Flight:
    """Stamp the IMU's samples as a driver does that reads them every so many seconds."""
    first_ns, period_ns = int(flight.stamps_ns[0]), round(seconds * 1e9)
    batches = -((first_ns - flight.stamps_ns) // period_ns)
    places = np.arange(len(batches)) - batches.searchsorted(batches)
    return replace(flight, stamps_ns=first_ns + batches * period_ns + places * round(apart_s * 1e9))
