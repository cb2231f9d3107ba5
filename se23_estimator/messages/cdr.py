"""The two messages that come 200 times a second, read straight from their CDR bytes.

Both are a header and then doubles. Building message objects for them would take longer than the
filter does.
"""

import struct
from functools import lru_cache

from ..core.types import ImuSample

# Indexed by the encapsulation's second byte, which is 1 for little endian.
_HEADER = struct.Struct(">4xiII"), struct.Struct("<4xiII")
_LENGTH = struct.Struct(">I"), struct.Struct("<I")
_IMU = struct.Struct(">104x3d72x3d72x"), struct.Struct("<104x3d72x3d72x")
_ODOMETRY = struct.Struct(">7d288x3d24xd280x"), struct.Struct("<7d288x3d24xd280x")


def read_imu(data: bytes) -> tuple[ImuSample, str]:
    """Return the sample and its frame."""
    seconds, nanoseconds, length = _HEADER[data[1]].unpack_from(data)
    values = _IMU[data[1]].unpack_from(data, _aligned(16 + length, 8))
    sample = ImuSample(seconds * 1_000_000_000 + nanoseconds, values[:3], values[3:])
    return sample, _name(bytes(data[16 : 15 + length]))


def read_odometry(data: bytes) -> tuple[int, str, tuple[float, ...]]:
    """Return the stamp, the child frame, and: position, attitude, velocity, its first variance."""
    seconds, nanoseconds, length = _HEADER[data[1]].unpack_from(data)
    at = _aligned(16 + length, 4)
    (length,) = _LENGTH[data[1]].unpack_from(data, at)
    values = _ODOMETRY[data[1]].unpack_from(data, _aligned(at + 4 + length, 8))
    return (
        seconds * 1_000_000_000 + nanoseconds,
        _name(bytes(data[at + 4 : at + 3 + length])),
        values,
    )


def _aligned(offset: int, size: int) -> int:
    """Alignment counts from the end of the four bytes of encapsulation."""
    return offset + (4 - offset) % size


@lru_cache(maxsize=16)
def _name(text: bytes) -> str:
    return text.decode().lstrip("/")
