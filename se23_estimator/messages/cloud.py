"""The feature cloud: sensor_msgs/PointCloud2 to and from `FeatureFrame`."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.geometry.pose import IDENTITY, Pose
from ..core.geometry.rotation import Array
from ..core.headers import frame_of, stamp_of
from ..core.types import MAX_FRAME_POINTS, FeatureFrame

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
_CODES = {name: code for code, name in _TYPES.items()}
_POINT = ("x", "y", "z")
_MAP = ("map_x", "map_y", "map_z")
_COVARIANCE = ("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz")
_SINGLES = ("weight", "map_stddev", "tag_rotation_stddev", "row", "ray_stddev")
_KNOWN = (*_POINT, "id", *_MAP, *_COVARIANCE, *_SINGLES)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])

Field = tuple[str, int, int, int]
"""Name, offset, datatype and count."""


def frame_from(cloud: Any, base_T_sensor: Pose = IDENTITY) -> FeatureFrame:
    """Read a cloud whose fields come in any order, padding, byte order and numeric type."""
    width, height = cloud.width, cloud.height
    count = width * height
    if count > MAX_FRAME_POINTS:
        raise InputError(f"a feature cloud holds {count} points; the limit is {MAX_FRAME_POINTS}")
    if count == 0 and not len(cloud.data):
        return FeatureFrame(stamp_of(cloud), np.empty((0, 3)), sensor=frame_of(cloud))
    fields = tuple([(each.name, each.offset, each.datatype, each.count) for each in cloud.fields])
    layout = _layout(fields, cloud.point_step, bool(cloud.is_bigendian))
    packed = width * cloud.point_step
    row_step = cloud.row_step or packed
    if row_step < packed or len(cloud.data) != height * row_step:
        raise InputError(
            f"a feature cloud's sizes do not add up: width {width}, height {height}, point_step"
            f" {cloud.point_step} and row_step {cloud.row_step}, but {len(cloud.data)} bytes"
        )
    strides = (row_step, cloud.point_step)
    table: Array = np.ndarray((height, width), layout, cloud.data, strides=strides).reshape(count)
    names = layout.names or ()
    with np.errstate(invalid="ignore"):
        points, landmarks, covariances = (
            _gather(table, group) if group[0] in names else None
            for group in (_POINT, _MAP, _COVARIANCE)
        )
    assert points is not None
    weights, *others = (table[name] if name in names else None for name in _SINGLES)
    return FeatureFrame(
        stamp_of(cloud),
        points,
        _ids(table["id"]) if "id" in names else None,
        landmarks,
        None if covariances is None else covariances[:, _SYMMETRIC],
        weights,
        base_T_sensor,
        frame_of(cloud),
        *others,
    )


def has_landmarks(cloud: Any) -> bool:
    """Tell a feature cloud from a lidar's."""
    return any(each.name in ("id", _MAP[0]) for each in cloud.fields)


def map_resolution(cloud: Any, frame: FeatureFrame) -> float:
    """Return the step, in metres, to which float32 fields round the frame's map positions."""
    narrow = [each.name for each in cloud.fields if each.datatype == 7 and each.name in _MAP]
    if frame.map_points is None or not narrow:
        return 0.0
    values = np.abs(frame.map_points[:, [_MAP.index(name) for name in narrow]])
    return float(np.spacing(np.float32(values[np.isfinite(values)].max(initial=0.0))))


@lru_cache(maxsize=16)
def _layout(fields: tuple[Field, ...], point_step: int, big_endian: bool) -> "np.dtype[Any]":
    used = sorted((field for field in fields if field[0] in _KNOWN), key=lambda field: field[1])
    names = [field[0] for field in used]
    for group in (_POINT, _MAP, _COVARIANCE):
        missing = [name for name in group if name not in names]
        if missing and (group is _POINT or len(missing) < len(group)):
            raise InputError(f"a feature cloud lacks the field {', '.join(missing)}")
    if "id" not in names and "map_x" not in names:
        raise InputError("a feature cloud needs the field id, or map_x, map_y and map_z")
    formats, end = [], 0
    for name, offset, datatype, count in used:
        if datatype not in _TYPES or count > 1 or names.count(name) > 1:
            raise InputError(f"a feature cloud's field {name} must be one number of a known type")
        formats.append(np.dtype((">" if big_endian else "<") + _TYPES[datatype]))
        if offset < end or offset + formats[-1].itemsize > point_step:
            raise InputError(
                f"a feature cloud's field {name}, at offset {offset}, overlaps another or runs"
                f" past point_step {point_step}"
            )
        end = offset + formats[-1].itemsize
    if point_step > 2**20:
        raise InputError(f"a feature cloud's point_step of {point_step} bytes is not plausible")
    offsets = [field[1] for field in used]
    return np.dtype(
        {"names": names, "formats": formats, "offsets": offsets, "itemsize": point_step}
    )


def _gather(table: Array, names: tuple[str, ...]) -> Array:
    return np.array([table[name] for name in names], float).T.copy()


def _ids(values: Array) -> Array:
    if values.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
        with np.errstate(invalid="ignore"):
            if not ((np.abs(values) <= exact) & (values == np.round(values))).all():
                raise InputError(
                    "a feature cloud's ids must be whole numbers; use an integer field"
                )
    return values.astype(np.int64)


@dataclass(frozen=True)
class PackedCloud:
    fields: list[Field]
    width: int
    point_step: int
    data: bytes


def pack(frame: FeatureFrame) -> PackedCloud:
    """Lay a frame out as a cloud. RViz draws x, y and z only if they are float32."""
    columns: list[tuple[str, str, Array]] = []
    columns += [(name, "f4", frame.points[:, i]) for i, name in enumerate(_POINT)]
    if frame.ids is not None:
        columns.append(("id", "u4", frame.ids))
    if frame.map_points is not None:
        columns += [(name, "f8", frame.map_points[:, i]) for i, name in enumerate(_MAP)]
    if frame.covariances is not None:
        upper = frame.covariances[:, (0, 0, 0, 1, 1, 2), (0, 1, 2, 1, 2, 2)]
        columns += [(name, "f8", upper[:, i]) for i, name in enumerate(_COVARIANCE)]
    of_cameras = frame.tag_rotation_stddevs, frame.rows, frame.ray_stddevs
    singles = frame.weights, frame.map_stddevs, *of_cameras
    columns += [
        (n, "f4", each) for n, each in zip(_SINGLES, singles, strict=True) if each is not None
    ]
    table = np.empty(len(frame.points), [(name, "<" + kind) for name, kind, _ in columns])
    fields, offset = [], 0
    for name, kind, values in columns:
        table[name] = values
        fields.append((name, offset, _CODES[kind], 1))
        offset += int(kind[1])
    return PackedCloud(fields, len(table), offset, table.tobytes())
