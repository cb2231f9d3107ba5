"""Saying where the estimated calibration differs from the declared one, and what to do."""

import math
from collections.abc import Iterable, Iterator

from ..channels.driver import Driver
from ..config import Config
from ..fusion.snapshot import Snapshot
from ..geometry import rotation as rot
from ..health import Health
from ..types import Calibration, Quantity, SensorCalibration
from ..wording import called, joined, static_transform

_PATIENCE_NS = {"feature_noise": 0, "misplaced_tags": 0, "imu_noise": 15 * 10**9}
_USUAL_PATIENCE_NS = 2 * 10**9
_LEAST_OFFSET, _LEAST_TILT, _SENSOR_NOISE, _IMU_NOISE, _IMU_SCALE = 0.002, 1.0, 2.0, 3.0, 0.035
"""Seconds, degrees, two factors and a share. Less is corrected without a word."""

_Halves = tuple[str, str]
"""What differs, and what to do."""


class CalibrationWarnings:
    """A finding is said once it has lasted, and taken back if later samples undo it."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._since_ns: dict[str, int] = {}

    def clear(self) -> None:
        self._since_ns = {}

    def check(
        self, calibration: Calibration, now: Snapshot, drivers: Iterable[Driver], config: Config
    ) -> None:
        if now.is_contested:
            return
        health, found = self._health, dict[str, list[_Halves]]()
        of_drivers = (item for each in drivers for item in each.findings(calibration).items())
        for cause, halves in (
            *_findings(calibration, config),
            *of_drivers,
            *_imu_noise(now, config),
        ):
            found.setdefault(cause, []).append(halves)
        for cause in self._since_ns.keys() - found.keys():
            health.retract(cause)
        self._since_ns = {cause: self._since_ns.get(cause, health.elapsed_ns) for cause in found}
        for cause, since_ns in self._since_ns.items():
            if health.elapsed_ns - since_ns >= _PATIENCE_NS.get(cause, _USUAL_PATIENCE_NS):
                health.warn(cause, joined(found[cause]))


def departure(quantity: Quantity | None) -> float:
    """Return the largest difference from a declared value that is refuted, or 0."""
    if quantity is None or not quantity.differs:
        return 0.0
    return max(abs(a - b) for a, b in zip(quantity.value, quantity.declared, strict=True))


def _findings(found: Calibration, config: Config) -> Iterator[tuple[str, _Halves]]:
    for cause, finding in (
        ("mount_differs", _mount),
        ("time_offset_differs", _time_offset),
        ("feature_noise", _noise),
    ):
        for name, sensor in found.sensors.items():
            if halves := finding(name, sensor, config):
                yield cause, halves
    lean = math.degrees(rot.angle_of(found.map_up, config.up))
    if found.map_tilt_differs and lean > _LEAST_TILT:
        x, y, _ = found.map_up
        yield "map_tilted", (
            f"the map leans by {found.map_tilt_deg:.1f} degrees against gravity, and poses are in"
            " its axes",
            f"level it, or set calibration.map_up_xy to [{x:.4f}, {y:.4f}]",
        )  # fmt: skip
    for name, kind in (("gyro_matrix", "gyro"), ("accel_matrix", "accelerometer")):
        if (error := departure(found.scales.get(name))) > _IMU_SCALE:
            what = f"the {kind}'s scale or skew is {error:.1%} off, which is allowed for"
            yield f"{name}_differs", (what, "calibrate it, or use calibration.yaml")


def _imu_noise(now: Snapshot, config: Config) -> Iterator[tuple[str, _Halves]]:
    """Yield a warning if the innovations show more IMU noise than the measured white noise."""
    learnt, imu = now.imu_noise.process_noise(config.imu, (0.0, 0.0)), config.imu
    gyro = math.sqrt(learnt.gyro) / imu.gyro_noise_density
    accel = math.sqrt(learnt.accel) / imu.accel_noise_density
    # Against odometry alone, its own lag and slip would be blamed on the IMU.
    by_frames = now.epochs.corrected_ns >= now.epochs.started_ns
    at_least = max(now.imu_noise.gyro.least_of(gyro), now.imu_noise.accel.least_of(accel))
    if config.calibration.learn_noise and by_frames and at_least > _IMU_NOISE:
        yield "imu_noise", (
            f"the frames do not bear out the IMU's declared noise, so the gyro's is taken"
            f" {gyro:.2g} times and the accelerometer's {accel:.2g} times larger",
            "raise imu.gyro_noise_density and imu.accel_noise_density by that, and check that the"
            " sensors are rigidly joined",
        )  # fmt: skip


def _mount(name: str, sensor: SensorCalibration, config: Config) -> _Halves | None:
    if "mount" not in sensor.differs:
        return None
    pose, given, frame = sensor.base_T_sensor, sensor.declared_base_T_sensor, sensor.wording.frame
    degrees = math.degrees(rot.angle_between(pose.q_xyzw, given.q_xyzw))
    centimetres = 100.0 * math.dist(pose.position, given.position)
    off = f"{degrees:.1f} degrees and {centimetres:.1f} cm"
    what = f"{called(name, sensor.source)} is mounted {off} from its declared pose"
    if not sensor.is_fixed:
        return what, "check the last link of its moving mount in TF"
    entry = config.sources.get(sensor.source)
    if frame == config.base_frame or name in config.calibration.saved or (entry and entry.mount):
        return what, "check the IMU's transform, or use the newly saved calibration.yaml"
    transform = static_transform(pose, config.base_frame, frame, sensor.wording.frame_parameter)
    return what, f"use calibration.yaml, or publish this transform in place of the old: {transform}"


def _time_offset(name: str, sensor: SensorCalibration, config: Config) -> _Halves | None:
    late, offset = sensor.declared_time_offset - sensor.time_offset, f"{sensor.time_offset:.4f}"
    if "time offset" not in sensor.differs or abs(late) < _LEAST_OFFSET:
        return None
    way = "late" if late > 0.0 else "early"
    what = f"the stamps of {called(name, sensor.source)} are {1e3 * abs(late):.1f} ms {way}"
    if name in config.calibration.saved and not sensor.source:
        return what, f"set its time_offset to {offset} in calibration.yaml"
    return what, f"set {sensor.wording.offset_parameter} to {offset}, or use calibration.yaml"


def _noise(name: str, sensor: SensorCalibration, _: Config) -> _Halves | None:
    scale, wording = max(sensor.noise_scales.values(), default=0.0), sensor.wording
    if scale < _SENSOR_NOISE:
        return None
    what = f"the {wording.samples} of {called(name, sensor.source)}"
    return f"{what} are {scale:.3g} times noisier than declared", wording.noise_cure
