"""The messages that are too frequent or too long for message objects, as CDR bytes.

Each is a header and then doubles. Building objects for them would take longer than the filter does.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.types import Estimate, ImuSample, LocalEstimate
from .imu_halves import PartialSample

# Indexed by the encapsulation's second byte, which is 1 for little endian.
_HEADER = struct.Struct(">4xiII"), struct.Struct("<4xiII")
_LENGTH = struct.Struct(">I"), struct.Struct("<I")
_IMU = struct.Struct(">104x4d64x4d64x"), struct.Struct("<104x4d64x4d64x")
_POSE, _TWIST = struct.Struct("<7d"), struct.Struct("<6d")
_STAMP = struct.Struct("<xB2xiI")
"""With the encapsulation before it."""

_ODOMETRY = struct.Struct(">7d288x3d24xd280x"), struct.Struct("<7d288x3d24xd280x")
_ODOMETRY_BYTES = np.r_[0:56, 344:368, 392:400]


def read_stamp(data: bytes) -> int:
    """Return the stamp of a message that begins with a header, or 0 if it is too short for one."""
    seconds, nanoseconds, _ = _HEADER[data[1] & 1].unpack_from(data) if len(data) > 15 else (0,) * 3
    return seconds * 1_000_000_000 + nanoseconds


def read_frame(data: bytes) -> str:
    return _name(bytes(data[16 : 15 + _HEADER[data[1]].unpack_from(data)[2]]))


def read_imu(data: bytes) -> tuple[ImuSample | PartialSample, str]:
    """Return the sample and its frame. A covariance that begins with -1 means "not measured"."""
    seconds, nanoseconds, length = _HEADER[data[1]].unpack_from(data)
    values = _IMU[data[1]].unpack_from(data, _aligned(16 + length, 8))
    stamp_ns, frame = seconds * 1_000_000_000 + nanoseconds, _name(bytes(data[16 : 15 + length]))
    if values[3] != -1.0 and values[7] != -1.0:
        return ImuSample(stamp_ns, values[:3], values[4:7]), frame
    gyro, accel = (None if values[at + 3] == -1.0 else values[at : at + 3] for at in (0, 4))
    return PartialSample(stamp_ns, gyro, accel), frame


def has_orientation(data: bytes) -> bool:
    """Tell whether an Imu's orientation is filled in."""
    order, length = "><"[data[1]], _HEADER[data[1]].unpack_from(data)[2]
    x, y, z, _, variance = struct.unpack_from(f"{order}5d", data, _aligned(16 + length, 8))
    return variance > 0.0 or (variance != -1.0 and any((x, y, z)))


def read_odometry(data: bytes) -> tuple[int, str, tuple[float, ...]]:
    """Return the stamp, the child frame, and: position, attitude, velocity, its first variance."""
    stamp_ns, child, at = _odometry_head(data)
    return stamp_ns, child, _ODOMETRY[data[1]].unpack_from(data, at)


def read_odometries(messages: Sequence[bytes]) -> tuple[Array, Array]:
    """Return the stamps and the numbers of `read_odometry` for many: at once, if they are alike."""
    at, size = _odometry_head(messages[0])[2], len(messages[0])
    if size >= at + _ODOMETRY[1].size and set(map(len, messages)) == {size}:
        table = np.frombuffer(b"".join(messages), np.uint8).reshape(-1, size)
        if (table[:, 1] == 1).all() and (table[:, 12:at] == table[0, 12:at]).all():
            stamps_ns = table[:, 4:8].copy().view("<i4").astype(np.int64) * 1_000_000_000
            stamps_ns += table[:, 8:12].copy().view("<u4")
            return stamps_ns[:, 0], table[:, at + _ODOMETRY_BYTES].copy(order="C").view("<f8")
    stamps, _, values = zip(*map(read_odometry, messages), strict=True)
    return np.array(stamps), np.array(values)


def _odometry_head(data: bytes) -> tuple[int, str, int]:
    seconds, nanoseconds, length = _HEADER[data[1]].unpack_from(data)
    at = _aligned(16 + length, 4)
    (length,) = _LENGTH[data[1]].unpack_from(data, at)
    child = _name(bytes(data[at + 4 : at + 3 + length]))
    return seconds * 1_000_000_000 + nanoseconds, child, _aligned(at + 4 + length, 8)


def path_pose(stamp_ns: int, frame: str, position_xyzw: Sequence[float]) -> bytes:
    """Return a geometry_msgs/PoseStamped as it stands in a path, after another."""
    return _padded(_header(stamp_ns, frame), 8) + _POSE.pack(*position_xyzw)


def write_path(stamp_ns: int, frame: str, poses: Sequence[bytes]) -> bytes:
    """Return a nav_msgs/Path of one `path_pose` or more, all in this frame."""
    header = _header(stamp_ns, frame)
    start = _padded(header, 4) + _LENGTH[1].pack(len(poses)) + poses[0][: len(header)]
    return b"".join(
        [b"\0\1\0\0", _padded(start, 8), poses[0][-_POSE.size :], *islice(poses, 1, None)]
    )


def write_transforms(links: Sequence[tuple[int, str, str, Pose]]) -> bytes:
    """Return a tf2_msgs/TFMessage. Each link is a stamp, a parent, a child and the child's pose."""
    data = _LENGTH[1].pack(len(links))
    for stamp_ns, parent, child, pose in links:
        data += _STAMP.pack(1, *divmod(stamp_ns, 1_000_000_000))[4:]
        data += _two_frames(parent, child, len(data) % 8)
        data += _POSE.pack(*pose.position, *pose.q_xyzw)
    return b"\0\1\0\0" + data


def write_odometry(frame: str, child: str, estimate: Estimate | LocalEstimate) -> bytes:
    """Return a nav_msgs/Odometry.

    The pose's covariance is of position, then rotation about map axes. The twist is the child's.
    """
    return b"".join((
        _STAMP.pack(1, *divmod(estimate.stamp_ns, 1_000_000_000)),
        _two_frames(frame, child),
        _POSE.pack(*estimate.position, *estimate.q_xyzw),
        estimate.covariance[:6, :6].tobytes(),
        _TWIST.pack(*estimate.body_velocity, *estimate.angular_velocity),
        estimate.twist_covariance.tobytes(),
    ))  # fmt: skip


@lru_cache(maxsize=16)
def _two_frames(frame: str, child: str, offset: int = 0) -> bytes:
    """Return what lies between a stamp that ends at `offset`, and the pose of the child frame."""
    data = bytes(offset)
    for name in (frame.encode() + b"\0", child.encode() + b"\0"):
        data = _padded(data, 4) + _LENGTH[1].pack(len(name)) + name
    return _padded(data, 8)[offset:]


def _header(stamp_ns: int, frame: str) -> bytes:
    name = frame.encode() + b"\0"
    return _HEADER[1].pack(*divmod(stamp_ns, 1_000_000_000), len(name))[4:] + name


def _padded(data: bytes, size: int) -> bytes:
    return data + bytes(-len(data) % size)


def _aligned(offset: int, size: int) -> int:
    """Return the next aligned offset, counted from the end of the encapsulation's four bytes."""
    return offset + (4 - offset) % size


@lru_cache(maxsize=16)
def _name(text: bytes) -> str:
    return text.decode().lstrip("/")
