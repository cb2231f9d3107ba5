"""`state_file`: what the estimator has learnt, as JSON with a checksum."""

import json
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.fusion.remembered import Remembered, RememberedBlock
from ..core.geometry.pose import Pose, checked_pose
from ..core.geometry.rotation import Array, Vec3
from .text import read_bytes

FORMAT_VERSION, MAX_STATE_BYTES = 1, 16 * 2**20


class Robot(NamedTuple):
    """What tells one robot's file from another's."""

    base_frame: str
    imu_frame: str
    base_T_imu: Pose
    sources: dict[str, str]
    """Their types, by name."""


def state_as_json(robot: Robot, remembered: Remembered) -> str:
    pose = remembered.map_T_base
    state = {
        "robot": {**robot._asdict(), "base_T_imu": _pose_fields(robot.base_T_imu)},
        "map_T_base": pose and _pose_fields(pose),
        "georeference": remembered.georeference,
        "gyro_bias": remembered.gyro_bias,
        "gyro_bias_stddev": remembered.gyro_bias_stddev,
        "accel_bias": remembered.accel_bias,
        "calibration": {
            name: {key: each.tolist() for key, each in block._asdict().items()}
            for name, block in remembered.blocks.items()
        },
    }
    document = {"format_version": FORMAT_VERSION, "crc32": _checksum(state), "state": state}
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def load_state(path: Path) -> tuple[Robot, Remembered]:
    """Raise `InputError`, with the cause alone, if the file is not whole."""
    data = read_bytes(path, MAX_STATE_BYTES)
    try:
        document = json.loads(data)
        if (version := document["format_version"]) != FORMAT_VERSION:
            raise InputError(f"its format is version {version!r}, and not {FORMAT_VERSION}")
        state = document["state"]
        if _checksum(state) != document["crc32"]:
            raise InputError("its checksum is wrong")
        robot = Robot(**{**state["robot"], "base_T_imu": _pose(state["robot"]["base_T_imu"])})
        return robot, Remembered(
            gyro_bias=_vector(state["gyro_bias"]),
            gyro_bias_stddev=_vector(state["gyro_bias_stddev"]),
            accel_bias=_vector(state["accel_bias"]),
            blocks={name: _block(**each) for name, each in state["calibration"].items()},
            map_T_base=state["map_T_base"] and _pose(state["map_T_base"]),
            georeference=state.get("georeference"),
        )
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"it is cut off, or no state file ({type(error).__name__})") from error


def replace_whole(path: Path, text: str) -> None:
    """Write so that a power cut at any moment leaves either the old file or the new."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("w", encoding="utf-8") as stream:
        stream.write(text)
        stream.flush()
        os.fsync(stream.fileno())
    partial.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _checksum(state: Any) -> int:
    return zlib.crc32(json.dumps(state, sort_keys=True).encode())


def _pose_fields(pose: Pose) -> dict[str, Any]:
    return {"position": pose.position, "orientation_xyzw": pose.q_xyzw}


def _pose(fields: dict[str, Any]) -> Pose:
    return checked_pose(fields["orientation_xyzw"], fields["position"], "a pose")


def _finite(numbers: Any) -> Array:
    return np.asarray_chkfinite(numbers, float)


def _vector(numbers: Any) -> Vec3:
    x, y, z = _finite(numbers).tolist()
    return x, y, z


def _block(declared: Any, mean: Any, covariance: Any) -> RememberedBlock:
    size = len(mean)
    return RememberedBlock(
        _finite(declared), _finite(mean), _finite(covariance).reshape(size, size)
    )
