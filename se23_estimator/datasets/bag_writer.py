"""Writing ROS 2 bags that both Humble and Jazzy play: format version 8, in sqlite3."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import Writer

from ..core.errors import InputError
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array, Floats
from ..core.types import FeatureFrame
from ..files.staging import staged
from ..messages.cloud import pack
from ..vision.camera import Camera
from .bag_reader import types_with_detections

_NO_LIMIT = QosTime(9223372036, 854775807)
_LATCHED = Qos(
    QosHistory.KEEP_LAST,
    1,
    QosReliability.RELIABLE,
    QosDurability.TRANSIENT_LOCAL,
    _NO_LIMIT,
    _NO_LIMIT,
    QosLiveliness.AUTOMATIC,
    _NO_LIMIT,
    False,
)


class Messages:
    """Builds rosbags messages from this package's values."""

    def __init__(self) -> None:
        self.store = types_with_detections()

    def new(self, name: str, *fields: Any) -> Any:
        kind: Any = self.store.types[name.replace("/", "/msg/")]
        return kind(*fields)

    def header(self, stamp_ns: int, frame: str) -> Any:
        time = self.new("builtin_interfaces/Time", *divmod(stamp_ns, 1_000_000_000))
        return self.new("std_msgs/Header", time, frame)

    def _vector(self, values: Floats) -> Any:
        return self.new("geometry_msgs/Vector3", *values)

    def _quaternion(self, q_xyzw: Floats) -> Any:
        return self.new("geometry_msgs/Quaternion", *q_xyzw)

    def imu(self, stamp_ns: int, frame: str, gyro: Floats, accel: Floats) -> Any:
        return self.new(
            "sensor_msgs/Imu",
            self.header(stamp_ns, frame),
            *(self._quaternion(rot.NO_ROTATION), _absent(9)),
            *(self._vector(gyro), np.zeros(9)),
            *(self._vector(accel), np.zeros(9)),
        )

    def odometry(
        self, stamp_ns: int, frames: tuple[str, str], pose: Pose, twist: Floats | None
    ) -> Any:
        """Return a nav_msgs/Odometry.

        `twist` is linear then angular, in the child frame. Without one, its covariance is -1.
        """
        point = self.new("geometry_msgs/Point", *pose.position)
        place = self.new("geometry_msgs/Pose", point, self._quaternion(pose.q_xyzw))
        rates, covariance = ([0.0] * 6, _absent(36)) if twist is None else (twist, np.zeros(36))
        motion = self.new("geometry_msgs/Twist", self._vector(rates[:3]), self._vector(rates[3:]))
        return self.new(
            "nav_msgs/Odometry",
            self.header(stamp_ns, frames[0]),
            frames[1],
            self.new("geometry_msgs/PoseWithCovariance", place, np.zeros(36)),
            self.new("geometry_msgs/TwistWithCovariance", motion, covariance),
        )

    def transforms(self, stamp_ns: int, parent: str, children: dict[str, Pose]) -> Any:
        stamped = []
        for child, pose in children.items():
            parts = self._vector(pose.position), self._quaternion(pose.q_xyzw)
            transform = self.new("geometry_msgs/Transform", *parts)
            header = self.header(stamp_ns, parent)
            stamped.append(self.new("geometry_msgs/TransformStamped", header, child, transform))
        return self.new("tf2_msgs/TFMessage", stamped)

    def cloud(self, frame: FeatureFrame, frame_id: str) -> Any:
        packed = pack(frame)
        return self.new(
            "sensor_msgs/PointCloud2",
            *(self.header(frame.stamp_ns, frame_id), 1, packed.width),
            [self.new("sensor_msgs/PointField", *field) for field in packed.fields],
            *(
                False,
                packed.point_step,
                len(packed.data),
                np.frombuffer(packed.data, np.uint8),
                True,
            ),
        )

    def image(self, stamp_ns: int, frame: str, pixels: Array) -> Any:
        height, width = pixels.shape
        header = self.header(stamp_ns, frame)
        return self.new(
            "sensor_msgs/Image", header, height, width, "mono8", 0, width, pixels.ravel()
        )

    def camera_info(self, stamp_ns: int, frame: str, camera: Camera) -> Any:
        return self.new(
            "sensor_msgs/CameraInfo",
            *(self.header(stamp_ns, frame), camera.height, camera.width, camera.model),
            *(np.ravel(each) for each in (camera.d, camera.k, camera.r, camera.p)),
            *(0, 0, self.new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)),
        )


def _absent(size: int) -> Array:
    covariance = np.zeros(size)
    covariance[0] = -1.0
    return covariance


class BagWriter:
    def __init__(self, writer: Writer) -> None:
        self.messages = Messages()
        self.counts: dict[str, int] = {}
        self._writer = writer
        self._connections: dict[str, Any] = {}

    def write(self, topic: str, time_ns: int, message: Any) -> None:
        kind, store = message.__msgtype__, self.messages.store
        if topic not in self._connections:
            profiles = [_LATCHED] if topic == "/tf_static" else []
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=store, offered_qos_profiles=profiles
            )
        self._writer.write(self._connections[topic], time_ns, store.serialize_cdr(message, kind))
        self.counts[topic] = self.counts.get(topic, 0) + 1


@contextmanager
def new_bag(path: Path, notes: dict[str, str] | None = None) -> Iterator[BagWriter]:
    """Yield a writer for a bag that appears whole or not at all.

    `notes` go into its metadata.
    """
    # rosbags puts the path into a URI unescaped, so it is given one with no `#`, `?` or `%` in it.
    plain = re.sub(r"[#?%]", "_", path.name)
    with staged(path.parent, [path.name]) as scratch, TemporaryDirectory() as links:
        folder = scratch
        if re.search(r"[#?%]", str(scratch)):
            folder = Path(links) / "folder"
            folder.symlink_to(scratch.resolve())
        try:
            with Writer(folder / plain, version=8) as writer:
                for key, value in (notes or {}).items():
                    writer.set_custom_data(key, value)
                yield BagWriter(writer)
        except sqlite3.Error as error:
            raise InputError(f"cannot write {path}: {error}; check the free disk space") from error
        (scratch / plain).rename(scratch / path.name)
