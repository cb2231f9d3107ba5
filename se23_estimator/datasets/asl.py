"""The ASL folder layout of EuRoC and TUM-VI."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..core.errors import InputError
from ..core.geometry.pose import IDENTITY, Pose, pose_from_matrix
from ..core.geometry.rotation import Array
from ..core.parameters import flattened, to_numbers
from ..files.tables import Row, Table
from ..files.text import log
from ..files.yaml_files import MAX_YAML_BYTES, parse_yaml
from .flight import Flight
from .source import Source
from .trajectory import Trajectory

Value = TypeVar("Value")

_LAST_STAMP_NS = 2**31 * 10**9


def _axes(*prefixes: str) -> list[str]:
    return [f"{prefix}_{axis}" for prefix in prefixes for axis in "xyz"]


_IMU = ["timestamp", *_axes("w_rs_s", "a_rs_s")]
_POSE = ["timestamp", *_axes("p_rs_r"), "q_rs_w", *_axes("q_rs")]
_STATE = [*_POSE, *_axes("v_rs_r", "b_w_rs_s", "b_a_rs_s")]


def read_flight(source: Source) -> Flight:
    table = _table(source, "imu0")
    stamps_ns, readings = _numbers(table, _IMU)
    if len(stamps_ns) > 1 and np.median(np.diff(stamps_ns)) < 20_000:
        raise InputError(f"{table.name}: the stamps are too close together to be nanoseconds")
    base_T_imu = mounting(source, "imu0") or IDENTITY
    truth, biases = _truth(source, base_T_imu)
    return Flight(
        source.sequence_name,
        stamps_ns,
        readings[:, :3],
        readings[:, 3:],
        truth,
        biases,
        base_T_imu,
        mounting(source, "cam0"),
    )


def read_sensor(source: Source, sensor: str) -> dict[str, Any]:
    name = f"{sensor}/sensor.yaml"
    document = parse_yaml(source.text(name, MAX_YAML_BYTES), source.label(name))
    if not isinstance(document, dict):
        raise InputError(f"{source.label(name)} must hold `name: value` lines")
    return document


def mounting(source: Source, sensor: str) -> Pose | None:
    """Return the sensor's pose on the body, T_BS, or None if it has no sensor.yaml."""
    if not source.has(f"{sensor}/sensor.yaml"):
        return None
    what = f"{source.label(f'{sensor}/sensor.yaml')}: T_BS"
    data = read_sensor(source, sensor).get("t_bs")
    if isinstance(data, dict):
        data = data.get("data")
    return pose_from_matrix(np.reshape(to_numbers(flattened(data, 4), 16, what), (4, 4)), what)


def read_picture_list(source: Source, camera: str) -> dict[int, str]:
    """Return each picture's name in the source, by stamp."""
    table = _table(source, camera)
    stamp, name = table.find_columns(["timestamp", "filename"]) or (0, 1)

    def picture(row: Row) -> str:
        if len(row.cells) <= name or table.is_cut_off(row):
            raise ValueError("its file name is missing or cut off")
        return f"{camera}/data/{row.cells[name]}"

    return dict(zip(*_stamped(table, stamp, picture), strict=True))


def _table(source: Source, sensor: str) -> Table:
    name = f"{sensor}/data.csv"
    return Table(source.text(name), source.label(name))


def _truth(source: Source, base_T_imu: Pose) -> tuple[Trajectory | None, Array | None]:
    """Return the base's true trajectory, from the best source that can be tied to the IMU."""
    for sensor in ("state_groundtruth_estimate0", "mocap0", "vicon0"):
        if not source.has(f"{sensor}/data.csv"):
            continue
        base_T_sensor = mounting(source, sensor)
        if sensor == "vicon0":
            # Raw Vicon tracks a marker, which is turned and offset from the IMU.
            label = source.label(sensor)
            if base_T_sensor is None:
                log.warning("%s is not used: without its sensor.yaml it is not IMU truth", label)
                continue
            log.warning(
                "%s is raw Vicon: moved to the body by T_BS, but not aligned in time", label
            )
        table = _table(source, sensor)
        width = next((n for n in (len(_STATE), len(_POSE) + 3) if table.width >= n), len(_POSE))
        stamps_ns, values = _numbers(table, _STATE[:width], _check_quaternion)
        q_xyzw = values[:, [4, 5, 6, 3]] / np.linalg.norm(values[:, 3:7], axis=1, keepdims=True)
        velocities = values[:, 7:10] if width > len(_POSE) else None
        truth = Trajectory(stamps_ns, values[:, :3] * table.metres(_POSE[1:4]), q_xyzw, velocities)
        biases = values[:, 10:] if width == len(_STATE) else None
        return truth.carrying((base_T_sensor or base_T_imu).inverse()), biases
    return None, None


def _check_quaternion(values: list[float]) -> None:
    if abs(math.hypot(*values[3:7]) - 1.0) > 0.05:
        raise ValueError("its quaternion is not of length 1")


def _numbers(
    table: Table, names: list[str], check: Callable[[list[float]], None] | None = None
) -> tuple[Array, Array]:
    stamp, *columns = table.columns(names)

    def numbers(row: Row) -> list[float]:
        if table.is_cut_off(row):
            raise ValueError("the last line is cut off")
        values = table.numbers(row, columns)
        if check is not None:
            check(values)
        return values

    stamps_ns, values = _stamped(table, stamp, numbers)
    return np.array(stamps_ns, dtype=np.int64), np.array(values)


def _stamped(
    table: Table, column: int, read: Callable[[Row], Value]
) -> tuple[list[int], list[Value]]:
    """Return the rows' stamps in order, each once, and what `read` makes of those rows."""
    found: dict[int, tuple[Row, Value]] = {}
    first_rounded = None
    for row in table.rows:
        try:
            value, (stamp_ns, rounded) = read(row), table.integer(row, column)
            if not 0 <= stamp_ns < _LAST_STAMP_NS:
                raise ValueError(f"{stamp_ns} is no ROS time in nanoseconds")
        except ValueError as error:
            table.skip(row, error)
            continue
        if rounded:
            first_rounded = first_rounded or row
        if stamp_ns not in found:
            found[stamp_ns] = row, value
        elif rounded:
            raise InputError(
                f"{table.name}:{row.line}: stamp {row.cells[column]} lost so many digits that it"
                f" collides with line {found[stamp_ns][0].line}; use the original file"
            )
        else:
            table.skip(row, f"it repeats the stamp of line {found[stamp_ns][0].line}")
    if not found:
        raise InputError(f"{table.name} holds no usable rows")
    if first_rounded is not None:
        log.warning(
            "%s:%d: stamps such as %s have lost their last digits, as in a spreadsheet",
            table.name, first_rounded.line, first_rounded.cells[column],
        )  # fmt: skip
    stamps_ns = sorted(found)
    if stamps_ns != list(found):
        log.warning("%s: the rows are not in order of time, and were sorted", table.name)
    return stamps_ns, [found[stamp_ns][1] for stamp_ns in stamps_ns]
