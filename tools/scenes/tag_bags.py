"""The tag room as a bag, with the messages of apriltag_ros."""

import heapq
from collections.abc import Iterable
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from se23_estimator.datasets.bag_writer import Messages, new_bag
from se23_estimator.datasets.flight import Flight
from se23_estimator.datasets.made_features import camera_mounting
from se23_estimator.evaluation.replay import samples_of
from se23_estimator.vision.camera import Camera
from se23_estimator.vision.tags import Detections

from .rigs import FOCAL, HEIGHT, WIDTH, askew

_K = np.array([[FOCAL, 0.0, WIDTH / 2], [0.0, FOCAL, HEIGHT / 2], [0.0, 0.0, 1.0]])
_LENS = Camera(WIDTH, HEIGHT, "plumb_bob", _K, np.zeros(5), np.eye(3), _K @ np.eye(3, 4))


def detections_message(make: Messages, stamp_ns: int, found: Detections) -> Any:
    detections = []
    outlines = (FOCAL * found.corners[:, ::-1] + _K[:2, 2] + 0.5).tolist()
    for key, outline in zip(found.ids.tolist(), outlines, strict=True):
        corners = [make.new("apriltag_msgs/Point", x, y) for x, y in outline]
        fields = "tag36h11", key, 0, 0.0, 100.0, corners[0], corners, np.zeros(9)
        detections.append(make.new("apriltag_msgs/AprilTagDetection", *fields))
    header = make.header(stamp_ns, "camera")
    return make.new("apriltag_msgs/AprilTagDetectionArray", header, detections)


def write_tag_bag(
    path: Path,
    flight: Flight,
    seen: Iterable[tuple[int, Detections]],
    wrong_rig: bool = False,
    degrees: float = 2.0,
) -> Path:
    """With a wrong rig, TF is so many degrees and 3 cm off, and the stamps are 30 ms late."""
    assert flight.truth is not None
    mount, truth, start_ns = camera_mounting(flight), flight.truth, int(flight.stamps_ns[0])
    mounts = {"imu0": flight.base_T_imu, "camera": askew(mount, 0, degrees) if wrong_rig else mount}
    with new_bag(path) as bag:
        make, late_ns = bag.messages, 30_000_000 * wrong_rig
        bag.write("/tf_static", start_ns, make.transforms(start_ns, "base_link", mounts))
        info = make.camera_info(start_ns, "camera", _LENS)
        streams = (
            ((at_ns, "/camera/camera_info", info) for at_ns in flight.stamps_ns[::20].tolist()),
            (
                (at + late_ns, "/detections", detections_message(make, at + late_ns, found))
                for at, found in seen
            ),
            (
                (s.stamp_ns, "/imu", make.imu(s.stamp_ns, "imu0", s.gyro, s.accel))
                for s in samples_of(flight)
            ),
            (
                (
                    at_ns,
                    "/ground_truth",
                    make.odometry(at_ns, ("map", "base_link"), truth.pose(4 * i), None),
                )
                for i, at_ns in enumerate(truth.stamps_ns[::4].tolist())
            ),
        )
        for stamp_ns, topic, message in heapq.merge(*streams, key=itemgetter(0)):
            bag.write(topic, stamp_ns, message)
    return path
