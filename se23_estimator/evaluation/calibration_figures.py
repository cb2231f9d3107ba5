"""The calibration in the report: its figures in words, and their course over time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.geometry import rotation as rot
from ..core.geometry.rotation import Array
from ..core.types import Calibration, Quantity, SensorCalibration
from ..maps.tags import named

_QUANTITIES: dict[str, tuple[str, Any, float, str]] = {
    "focal_scale": ("focal length, over camera_info's", 1.0, 100.0, " %"),
    "centre_xy": ("centre, from camera_info's (x, y)", 0.0, 100.0, " % of the focal length"),
    "k1": ("radial distortion k1, beyond camera_info's", 0.0, 100.0, " %"),
    "readout": ("shutter's readout time", 0.0, 1e3, " ms"),
    "gyro_matrix": ("Gyro's scale and skew, by rows", np.eye(3).ravel(), 100.0, " %"),
    "accel_matrix": ("Accelerometer's scale and skew, by rows", np.eye(3).ravel(), 100.0, " %"),
    "tag_scale": ("Tags' size, over the given", 1.0, 100.0, " %"),
}
"""Each one's label, the value that is shown as zero, and its unit."""

Course = Sequence[tuple[int, Calibration]]


def calibration_rows(calibration: Calibration) -> Iterator[tuple[str, str, str, str]]:
    """Yield each quantity, its estimate, its standard deviation, and what became of it."""
    for name, sensor in calibration.by_name.items():
        turn, move = _departures(sensor)
        yield (
            f"{name}: time offset",
            f"{1e3 * sensor.time_offset:.1f} ms",
            f"{1e3 * sensor.time_offset_stddev:.1f} ms",
            _finding(sensor, "time offset", "time offset", sensor.time_offset_stddev),
        )
        for kind, values, stddevs, scale, unit in (
            ("rotation", turn, sensor.rotation_stddev, np.degrees(1.0), "°"),
            ("position", move, sensor.position_stddev, 100.0, " cm"),
        ):
            if sensor.unknowns and not any(stddevs):
                continue
            yield (
                f"{name}: {kind}, from the declared (x, y, z)",
                ", ".join(f"{scale * each:.2f}" for each in values) + unit,
                ", ".join(f"{scale * each:.2f}" for each in stddevs) + unit,
                _finding(sensor, kind, "mount", max(stddevs)),
            )
        yield from _quantity_rows(f"{name}: ", sensor.optics)
        for key, each in sensor.unknowns.items():
            value, stddev = (
                ", ".join(f"{x:.4f}" for x in row) for row in (each.value, each.stddev)
            )
            yield f"{name}: {key.replace('_', ' ')}", value, stddev, _finding_of(each)
        for kind, scale in sensor.noise_scales.items():
            yield f"{name}: noise of its {kind}", f"{scale:.2f} × the declared", "", ""
    yield from _quantity_rows("", calibration.scales)
    if calibration.map_tilt_stddev_deg and calibration.sensors:
        finding = "differs" if calibration.map_tilt_differs else "as declared"
        figures = (calibration.map_tilt_deg, calibration.map_tilt_stddev_deg)
        tilt, stddev = (f"{each:.2f}°" for each in figures)
        yield (
            "Map's tilt",
            tilt,
            stddev,
            finding if calibration.map_tilt_observed else "not observed",
        )
    scales = f"{calibration.gyro_noise_scale:.1f} and {calibration.accel_noise_scale:.1f}"
    yield "Noise of gyro and accelerometer", f"{scales} × the declared", "", ""
    if calibration.map_stddev:
        yield (
            "Error of the mapped points",
            f"{100.0 * calibration.map_stddev:.1f} cm",
            "",
            "refined",
        )
    if calibration.misplaced_tags:
        yield "Misplaced tags", named(calibration.misplaced_tags), "", "no longer trusted"


def _quantity_rows(
    prefix: str, quantities: Mapping[str, Quantity]
) -> Iterator[tuple[str, str, str, str]]:
    for name, each in quantities.items():
        label, zero, scale, unit = _QUANTITIES[name]
        value, stddev = (
            " / ".join(", ".join(f"{x:.2f}" for x in row) for row in _as_rows(scale * numbers))
            + unit
            for numbers in (np.subtract(each.value, zero), np.array(each.stddev))
        )
        yield prefix + label, value, stddev, _finding_of(each)


def _finding_of(each: Quantity) -> str:
    finding = "differs" if each.differs else "as declared" if each.observed else "not observed"
    return finding if any(each.stddev) else "held fixed"


def _as_rows(numbers: Array) -> Array:
    return numbers.reshape(-1, min(len(numbers), 3))


def _finding(sensor: SensorCalibration, kind: str, group: str, stddev: float) -> str:
    unseen = [each.removeprefix(kind) for each in sensor.not_observed if each.startswith(kind)]
    if not stddev or unseen == [""] or len(unseen) == 3:
        return "not observed" if stddev else "held fixed"
    finding = "differs" if group in sensor.differs else "as declared"
    return f"{finding}; not observed in{','.join(unseen)}" if unseen else finding


def _departures(sensor: SensorCalibration) -> tuple[rot.Vec3, rot.Vec3]:
    pose, given = sensor.base_T_sensor, sensor.declared_base_T_sensor
    return rot.turn_between(given.q_xyzw, pose.q_xyzw), rot.subtract(pose.position, given.position)


def calibration_plots(course: Course, zero_ns: int) -> Iterator[tuple[str, Figure]]:
    last = course[-1][1]
    for name in (name for name, each in last.sensors.items() if _is_estimated(each)):
        rows = [(at_ns, each.sensors[name]) for at_ns, each in course if name in each.sensors]
        seconds, sensors = [(at_ns - zero_ns) * 1e-9 for at_ns, _ in rows], [s for _, s in rows]
        figure, (timing, turning, moving) = _row_of_three()
        turns, moves = np.array([_departures(each) for each in sensors]).swapaxes(0, 1)
        offsets = 1e3 * np.array([(s.time_offset, s.time_offset_stddev) for s in sensors])
        _bands(timing, seconds, offsets[:, :1], offsets[:, 1:], "time offset (ms)")
        stddevs = np.degrees([each.rotation_stddev for each in sensors])
        _bands(turning, seconds, np.degrees(turns), stddevs, "rotation from the declared (°)")
        stddevs = 100.0 * np.array([each.position_stddev for each in sensors])
        _bands(moving, seconds, 100.0 * moves, stddevs, "position from the declared (cm)")
        yield f"The calibration of {name}, with two standard deviations, in the base's axes", figure
    if last.sensors:
        yield "The map's tilt, and the noise over the declared", _tilt_and_noise(course, zero_ns)


def _is_estimated(sensor: SensorCalibration) -> bool:
    extrinsics = (*sensor.rotation_stddev, *sensor.position_stddev)
    return any(extrinsics) or bool(sensor.time_offset_stddev and not sensor.unknowns)


def _tilt_and_noise(course: Course, zero_ns: int) -> Figure:
    seconds, found = [(at_ns - zero_ns) * 1e-9 for at_ns, _ in course], [c for _, c in course]
    figure, (leaning, features, imu) = _row_of_three()
    tilts = np.array([(each.map_tilt_deg, each.map_tilt_stddev_deg) for each in found])
    _bands(leaning, seconds, tilts[:, :1], tilts[:, 1:], "map's tilt (°)")
    leaning.set_ylim(bottom=0.0)
    for name, sensor in found[-1].sensors.items():
        for kind in sensor.noise_scales:
            known = (
                each.sensors[name].noise_scales if name in each.sensors else {} for each in found
            )
            label = f"{kind} of {name}".replace("$", r"\$")
            features.plot(seconds, [each.get(kind, np.nan) for each in known], label=label)
    imu.plot(seconds, [each.gyro_noise_scale for each in found], label="gyro")
    imu.plot(seconds, [each.accel_noise_scale for each in found], label="accelerometer")
    for axes, title in ((features, "sensors' noise (×)"), (imu, "IMU's noise (×)")):
        axes.set_title(title, fontsize=10)
        axes.set_ylim(0.0, 1.3 * axes.get_ylim()[1])
        if axes.lines:
            axes.legend()
    return figure


def _row_of_three() -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, 3), constrained_layout=True)
    panels: Any = figure.subplots(1, 3, sharex=True)
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.set_xlabel("time (s)")
    return figure, panels


def _bands(axes: Any, seconds: list[float], values: Array, stddevs: Array, title: str) -> None:
    """Plot values with bands of two standard deviations, scaled to the run's later part."""
    for name, line, half_width in zip("xyz", values.T, 2.0 * stddevs.T, strict=False):
        axes.plot(seconds, line, linewidth=1.0, label=name)
        axes.fill_between(seconds, line - half_width, line + half_width, alpha=0.2)
    later = slice(len(seconds) // 4, None)
    low, high = (values - 5.0 * stddevs)[later].min(), (values + 5.0 * stddevs)[later].max()
    if high > low:
        axes.set_ylim(low, high)
    axes.set_title(title, fontsize=10)
    if values.shape[1] > 1:
        axes.legend(ncol=3)
