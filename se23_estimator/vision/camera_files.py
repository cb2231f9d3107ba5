"""Calibrations in files: ROS's camera YAML, and Kalibr's camchain."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry.pose import Pose, pose_from_matrix
from ..core.geometry.rotation import Array
from ..core.parameters import AmbiguousNumbers, flattened, to_number, to_numbers
from ..files.near_miss import refuse_misspelt
from ..files.yaml_files import load_yaml
from .camera import Camera, as_named

_POSES = ("t_cam_imu", "t_imu_cam", "t_cn_cnm1")
_MODELS = {
    **dict.fromkeys(("radial-tangential", "radtan", "none", ""), "plumb_bob"),
    **dict.fromkeys(("equi", "fisheye"), "equidistant"),
}


@dataclass(frozen=True)
class FiledCamera:
    """What a file says of one camera. Only Kalibr's has more than the lens."""

    camera: Camera
    imu_T_camera: Pose | None = None
    previous_T_camera: Pose | None = None
    time_offset: float = 0.0
    topic: str = ""


def load_cameras(paths: Sequence[str | Path]) -> list[FiledCamera]:
    """Return the cameras of these files, in order."""
    paths = [Path(path).expanduser() for path in paths if path]
    return [each for path in paths for each in cameras_in(load_yaml(Path(path)), str(path))]


def cameras_in(document: Any, name: str) -> list[FiledCamera]:
    keys = list(document) if isinstance(document, dict) else []
    chain = sorted(key for key in keys if re.fullmatch(r"cam\d", key))
    if not chain and "camera_matrix" not in keys:
        raise InputError(
            f"{name} is neither a ROS camera file, with camera_matrix, nor a camchain, with cam0"
        )
    cameras = []
    for key in chain or [""]:
        try:
            cameras.append(_chained(document[key]) if key else FiledCamera(_ros_camera(document)))
        except InputError as error:
            raise InputError(f"{name}{f', {key}' if key else ''}: {error}") from error
    return cameras


def kalibr_lens(entry: dict[str, Any]) -> Camera:
    """Read the keys that Kalibr's camchain and ASL's sensor.yaml share."""
    if str(entry.get("camera_model", "pinhole")).lower() != "pinhole":
        raise InputError(f"camera_model must be pinhole, not {entry['camera_model']}")
    width, height = to_numbers(entry.get("resolution"), 2, "resolution")
    fx, fy, cx, cy = to_numbers(entry.get("intrinsics"), 4, "intrinsics")
    key = "distortion_coeffs" if "distortion_coeffs" in entry else "distortion_coefficients"
    k = np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
    model, d = _distortion(entry, key)
    return Camera(int(width), int(height), model, k, d, np.eye(3), k @ np.eye(3, 4))


def _chained(entry: Any) -> FiledCamera:
    if not isinstance(entry, dict):
        raise InputError("expected intrinsics, resolution and distortion_coeffs")
    refuse_misspelt(entry, (*_POSES, "timeshift_cam_imu", "distortion_model", "rostopic"))
    poses = {
        key: pose_from_matrix(_matrix(entry, key, 4, 4), key) for key in _POSES if key in entry
    }
    back = {key: pose.inverse() for key, pose in poses.items()}
    return FiledCamera(
        kalibr_lens(entry),
        back.get("t_cam_imu") or poses.get("t_imu_cam"),
        back.get("t_cn_cnm1"),
        to_number(entry.get("timeshift_cam_imu", 0.0), "timeshift_cam_imu"),
        str(entry.get("rostopic") or ""),
    )


def _ros_camera(entry: dict[str, Any]) -> Camera:
    refuse_misspelt(entry, ("rectification_matrix", "projection_matrix", "distortion_model"))
    width, height = (int(to_number(entry.get(key), key)) for key in ("image_width", "image_height"))
    k, r, p = _matrix(entry, "camera_matrix", 3, 3), np.eye(3), np.zeros((3, 4))
    if "rectification_matrix" in entry:
        r = _matrix(entry, "rectification_matrix", 3, 3)
    if "projection_matrix" in entry:
        p = _matrix(entry, "projection_matrix", 3, 4)
    model, d = _distortion(entry, "distortion_coefficients")
    return Camera(width, height, model, k, d, r if r.any() else np.eye(3), p)


def _distortion(entry: dict[str, Any], key: str) -> tuple[str, Array]:
    model = str(entry.get("distortion_model") or "").lower()
    model, values = _MODELS.get(model, model), _flat(entry.get(key), 0)
    if isinstance(values, AmbiguousNumbers) and len(values.with_decimal_commas) >= 4:
        values = values.with_decimal_commas  # No lens has whole numbers for its coefficients.
    if values == [] or (values is None and entry.get("distortion_model") == "none"):
        return "plumb_bob", np.zeros(5)
    d = np.array(to_numbers(values, len(values) if isinstance(values, list) else 4, key))
    return as_named(model, d)


def _matrix(entry: dict[str, Any], key: str, rows: int, columns: int) -> Array:
    return np.reshape(
        to_numbers(_flat(entry.get(key), columns), rows * columns, key), (rows, columns)
    )


def _flat(values: Any, columns: int) -> Any:
    return flattened(values.get("data") if isinstance(values, dict) else values, columns)
