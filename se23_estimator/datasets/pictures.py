"""A dataset's cameras: their calibration and their pictures."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..core.parameters import to_numbers
from ..files.text import log
from ..vision.camera import Camera
from ..vision.opencv import as_stereo_pair, decode_picture
from .asl import mounting, read_picture_list, read_sensor
from .source import Source

_MODELS = {"radial-tangential": "plumb_bob", "radtan": "plumb_bob", "equi": "equidistant"}
_MAX_PICTURE_BYTES = 256 * 2**20
_NAMED_FAULTS = 10


@dataclass(frozen=True)
class Rig:
    """Cameras and their poses on the base, by name, the left one first."""

    cameras: dict[str, Camera]
    mountings: dict[str, Pose]


def read_rig(source: Source, names: list[str]) -> Rig:
    cameras = {name: _camera(source, name) for name in names}
    mountings = {name: pose for name in names if (pose := mounting(source, name))}
    if len(names) == 2:
        left, right = names
        left_T_right = mountings[left].inverse() @ mountings[right]
        cameras[left], cameras[right] = as_stereo_pair(cameras[left], cameras[right], left_T_right)
    return Rig(cameras, mountings)


def read_pictures(source: Source, rig: Rig) -> Iterator[tuple[int, list[Array]]]:
    """Yield each stamp with a picture from every camera, skipping those where one is unusable."""
    lists = {name: read_picture_list(source, name) for name in rig.cameras}
    skipped = used = 0
    for stamp_ns in sorted(set().union(*lists.values())):
        try:
            pictures = [_picture(source, rig, name, lists[name], stamp_ns) for name in lists]
        except InputError as error:
            skipped += 1
            if skipped <= _NAMED_FAULTS:
                log.warning("skipped a frame: %s", error)
            continue
        used += 1
        yield stamp_ns, pictures
    if not used:
        raise InputError(f"{source.path} lists {skipped} frames, but holds the pictures of none")
    if skipped > _NAMED_FAULTS:
        log.warning("skipped %d frames in all", skipped)


def _picture(source: Source, rig: Rig, camera: str, names: dict[int, str], stamp_ns: int) -> Array:
    if stamp_ns not in names:
        raise InputError(f"{source.label(camera + '/data.csv')} lists no picture at {stamp_ns}")
    label = source.label(names[stamp_ns])
    pixels = decode_picture(source.read(names[stamp_ns], _MAX_PICTURE_BYTES), label)
    try:
        rig.cameras[camera].check_picture(pixels)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    return pixels


def _camera(source: Source, name: str) -> Camera:
    sensor = read_sensor(source, name)
    try:
        if str(sensor.get("camera_model", "pinhole")).lower() != "pinhole":
            raise InputError(f"camera_model must be pinhole, not {sensor['camera_model']}")
        width, height = to_numbers(sensor.get("resolution"), 2, "resolution")
        fx, fy, cx, cy = to_numbers(sensor.get("intrinsics"), 4, "intrinsics")
        model = str(sensor.get("distortion_model")).lower()
        model, given = _MODELS.get(model, model), sensor.get("distortion_coefficients")
        count = len(given) if isinstance(given, list) else 4
        d = np.array(to_numbers(given, count, "distortion_coefficients"))
        d = np.append(d, 0.0) if model == "plumb_bob" and count == 4 else d
        k = np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
        return Camera(int(width), int(height), model, k, d, np.eye(3), k @ np.eye(3, 4))
    except InputError as error:
        raise InputError(f"{source.label(name + '/sensor.yaml')}: {error}") from error
