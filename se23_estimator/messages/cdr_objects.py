"""Messages from CDR bytes, as objects with the attributes of rclpy's messages.

These come with every frame. rclpy takes six times as long to make a cloud and rosbags three times,
and the node cannot import rosbags, which rosdep does not have.
"""

import struct
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

_layout = lru_cache(maxsize=None)(struct.Struct)


class Cursor:
    _last_fields: tuple[Any, bytes, list[SimpleNamespace]] = (None, b"", [])

    def __init__(self, data: bytes) -> None:
        self._data, self._order, self._at = data, "><"[data[1]], 4

    def numbers(self, codes: str, alignment: int = 4) -> tuple[Any, ...]:
        """Read numbers by their `struct` codes, aligned from the end of the encapsulation."""
        layout, at = _layout(self._order + codes), self._at + (4 - self._at) % alignment
        self._at = at + layout.size
        return layout.unpack_from(self._data, at)

    def doubles(self, count: int) -> Any:
        start = self._at + (4 - self._at) % 8
        self._at = start + 8 * count
        return np.frombuffer(self._data, self._order + "f8", count, start)

    def raw(self) -> bytes:
        (length,) = self.numbers("I")
        start, self._at = self._at, self._at + length
        if self._at > len(self._data):
            raise ValueError(f"{length} bytes are announced, and {len(self._data) - start} follow")
        return self._data[start : self._at]

    def text(self) -> str:
        return self.raw()[:-1].decode()

    def fields(self, count: int) -> list[SimpleNamespace]:
        """Read a cloud's fields. Their bytes are mostly those of the cloud before."""
        start, (key, known, fields) = self._at, Cursor._last_fields
        if key == (self._order, count) and self._data[start : start + len(known)] == known:
            self._at += len(known)
            return fields
        fields = []
        for _ in range(count):
            name, (offset, datatype, size) = self.text(), self.numbers("IB3xI")
            fields.append(SimpleNamespace(name=name, offset=offset, datatype=datatype, count=size))
        Cursor._last_fields = (self._order, count), bytes(self._data[start : self._at]), fields
        return fields

    def header(self) -> SimpleNamespace:
        seconds, nanoseconds = self.numbers("iI")
        stamp = SimpleNamespace(sec=seconds, nanosec=nanoseconds)
        return SimpleNamespace(stamp=stamp, frame_id=self.text())

    def stamped(self) -> SimpleNamespace:
        return SimpleNamespace(header=self.header())


def read_cloud(data: bytes) -> SimpleNamespace:
    """Read a sensor_msgs/PointCloud2."""
    cursor = Cursor(data)
    cloud = SimpleNamespace(header=cursor.header())
    cloud.height, cloud.width, fields = cursor.numbers("3I")
    cloud.fields = cursor.fields(fields)
    cloud.is_bigendian, cloud.point_step, cloud.row_step = cursor.numbers("?3xII")
    cloud.data = cursor.raw()
    return cloud


def read_transforms(data: bytes) -> SimpleNamespace:
    """Read a tf2_msgs/TFMessage."""
    cursor, transforms = Cursor(data), []
    for _ in range(*cursor.numbers("I")):
        stamped = SimpleNamespace(header=cursor.header(), child_frame_id=cursor.text())
        x, y, z, a, b, c, w = cursor.numbers("7d", 8)
        stamped.transform = SimpleNamespace(
            translation=SimpleNamespace(x=x, y=y, z=z), rotation=SimpleNamespace(x=a, y=b, z=c, w=w)
        )
        transforms.append(stamped)
    return SimpleNamespace(transforms=transforms)


def read_detections(data: bytes) -> SimpleNamespace:
    """Read an apriltag_msgs/AprilTagDetectionArray, as rows of family, id and eight pixels."""
    cursor = Cursor(data)
    header, (count,) = cursor.header(), cursor.numbers("I")
    rows = [
        (cursor.text(), *cursor.numbers("i12x"), *cursor.numbers("16x8d72x", 8))
        for _ in range(count)
    ]
    return SimpleNamespace(header=header, rows=rows)


def read_isaac_detections(data: bytes) -> SimpleNamespace:
    """Read Isaac ROS's AprilTagDetectionArray alike. Its corners go the other way round."""
    cursor = Cursor(data)
    header, (count,), rows = cursor.header(), cursor.numbers("I"), []
    for _ in range(count):
        family, (key,), xy = (
            cursor.text(),
            cursor.numbers("i"),
            cursor.numbers("24x" + "2d8x" * 4, 8),
        )
        cursor.header(), cursor.numbers("43d", 8)  # The tag's pose is not used.
        rows.append((family, key, *xy[6:], *xy[4:6], *xy[2:4], *xy[:2]))
    return SimpleNamespace(header=header, rows=rows)


def read_camera_info(data: bytes) -> SimpleNamespace:
    """Read a sensor_msgs/CameraInfo."""
    cursor = Cursor(data)
    info = SimpleNamespace(header=cursor.header())
    (info.height, info.width), info.distortion_model = cursor.numbers("2I"), cursor.text()
    (count,) = cursor.numbers("I")
    numbers = cursor.numbers(f"{min(count, len(data)) + 30}d", 8)
    info.d, info.k, info.r, info.p = (
        numbers[:-30],
        numbers[-30:-21],
        numbers[-21:-12],
        numbers[-12:],
    )
    info.binning_x, info.binning_y, x, y, height, width = cursor.numbers("6I")
    info.roi = SimpleNamespace(x_offset=x, y_offset=y, height=height, width=width)
    return info
