"""Scenes among tags as bags, with the messages of apriltag_ros."""

import heapq
from collections.abc import Callable, Iterable
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from se23_estimator import Pose
from se23_estimator.datasets.bag_writer import Messages, new_bag
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import camera_mounting
from se23_estimator.evaluation.replay import samples_of
from se23_estimator.vision.camera import Camera
from se23_estimator.vision.tags import Detections

from .rigs import askew
from .tag_camera import TagCamera
from .tag_scene import SENSOR, TagScene

_USUAL = TagCamera().nominal


def detections_message(
    make: Messages, stamp_ns: int, found: Detections, camera: Camera = _USUAL, frame: str = SENSOR
) -> Any:
    detections = []
    outlines = (camera.k[0, 0] * found.corners[:, ::-1] + camera.k[:2, 2] + 0.5).tolist()
    for key, outline in zip(found.ids.tolist(), outlines, strict=True):
        corners = [make.new("apriltag_msgs/Point", x, y) for x, y in outline]
        fields = "tag36h11", key, 0, 0.0, 100.0, corners[0], corners, np.zeros(9)
        detections.append(make.new("apriltag_msgs/AprilTagDetection", *fields))
    header = make.header(stamp_ns, frame)
    return make.new("apriltag_msgs/AprilTagDetectionArray", header, detections)


def write_tag_bag(
    path: Path,
    flight: Flight,
    seen: Iterable[tuple[int, Detections]],
    wrong_rig: bool = False,
    degrees: float = 2.0,
) -> Path:
    """With a wrong rig, TF is so many degrees and 3 cm off, and the stamps are 30 ms late."""
    mount, late_ns = camera_mounting(flight), 30_000_000 * wrong_rig
    declared = askew(mount, 0, degrees) if wrong_rig else mount
    stamped = [(stamp_ns + late_ns, found) for stamp_ns, found in seen]
    return write_scene(path, TagScene(flight, TagCamera(), declared, {}, stamped))


def _camera_messages(
    make: Messages, scene: TagScene, topic: str, camera_info: Camera | None
) -> list[tuple[int, str, Any]]:
    camera, late_ns, name = scene.camera.nominal, round(scene.latency_s * 1e9), scene.sensor
    info = make.camera_info(int(scene.flight.stamps_ns[0]), name, camera_info or camera)
    entries = [(at, f"/{name}/camera_info", info) for at in scene.flight.stamps_ns[::20].tolist()]
    entries += [
        (at + late_ns, topic, detections_message(make, at, found, camera, name))
        for at, found in scene.seen
    ]
    return sorted(entries, key=itemgetter(0))


def write_scene(
    path: Path,
    scene: TagScene,
    camera_info: Camera | None = None,
    others: Iterable[tuple[str, TagScene]] = (),
    more: Callable[[Messages], Iterable[tuple[int, str, Any]]] = lambda _: (),
) -> Path:
    """`others` are further cameras on the same flight, each with its topic of detections.

    `more` gives other messages in order, each with its time and its topic.
    """
    flight, cameras, frames = scene.flight, [("/detections", scene), *others], ("odom", "base_link")
    assert flight.truth is not None
    truth, start_ns = flight.truth.select(slice(None, None, 4)), int(flight.stamps_ns[0])
    with new_bag(path) as bag:
        make, mounts = bag.messages, {each.sensor: each.mount for _, each in cameras}
        mounts = {"imu0": flight.base_T_imu, **mounts}
        bag.write("/tf_static", start_ns, make.transforms(start_ns, "base_link", mounts))
        streams = (
            more(make),
            *(_camera_messages(make, each, topic, camera_info) for topic, each in cameras),
            (
                (s.stamp_ns, "/imu", make.imu(s.stamp_ns, "imu0", s.gyro, s.accel))
                for s in samples_of(flight)
            ),
            (
                (
                    w.stamp_ns,
                    "/wheel_odometry",
                    make.odometry(w.stamp_ns, frames, Pose(), w.linear + w.angular),
                )
                for w in scene.wheels
            ),
            (
                (at, "/ground_truth", make.odometry(at, ("map", "base_link"), truth.pose(i), None))
                for i, at in enumerate(truth.stamps_ns.tolist())
            ),
        )
        for stamp_ns, topic, message in heapq.merge(*streams, key=itemgetter(0)):
            bag.write(topic, stamp_ns, message)
    return path
