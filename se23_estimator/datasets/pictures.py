"""A dataset's cameras: their calibration and their pictures."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..core.errors import InputError
from ..core.geometry.pose import IDENTITY, Pose
from ..core.geometry.rotation import Array
from ..files.text import log
from ..files.yaml_files import MAX_YAML_BYTES, parse_yaml
from ..vision.camera import Camera
from ..vision.camera_files import cameras_in, kalibr_lens
from ..vision.opencv import as_stereo_pair, decode_picture
from .asl import mounting, read_picture_list, read_sensor
from .source import Source

_MAX_PICTURE_BYTES = 256 * 2**20
_NAMED_FAULTS = 10


@dataclass(frozen=True)
class Rig:
    """Cameras and their poses on the base, by name, the left one first."""

    cameras: dict[str, Camera]
    mountings: dict[str, Pose]


def read_rig(source: Source, names: list[str]) -> Rig:
    chain = None if source.has(f"{names[0]}/sensor.yaml") else source.beside("camchain.yaml")
    if chain is None:
        cameras = {name: _camera(source, name) for name in names}
        mountings = {name: pose for name in names if (pose := mounting(source, name))}
    else:
        cameras, mountings = _from_camchain(source, chain, names)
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
        return kalibr_lens(sensor)
    except InputError as error:
        raise InputError(f"{source.label(name + '/sensor.yaml')}: {error}") from error


def _from_camchain(
    source: Source, name: str, names: list[str]
) -> tuple[dict[str, Camera], dict[str, Pose]]:
    """Return the cameras and their mountings from a Kalibr camchain, as TUM-VI has."""
    label, base_T_imu = source.label(name), mounting(source, "imu0") or IDENTITY
    filed = cameras_in(parse_yaml(source.text(name, MAX_YAML_BYTES), label), label)
    chain = dict(zip(names, filed, strict=False))
    mountings = {
        key: base_T_imu @ each.imu_T_camera for key, each in chain.items() if each.imu_T_camera
    }
    if len(mountings) < len(names):
        raise InputError(f"{label} must give T_cam_imu for {' and '.join(names)}")
    return {key: each.camera for key, each in chain.items()}, mountings
