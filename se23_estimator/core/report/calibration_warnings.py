"""Saying where the estimated calibration differs from the declared one, and what to do."""

import math
from collections.abc import Iterator

from ..config import Config
from ..geometry import rotation as rot
from ..health import Health
from ..sources.snapshot import Snapshot
from ..tags import named
from ..types import Calibration, Quantity, SensorCalibration
from ..wording import called, static_transform
from .refined_log import RefinedLog

_PATIENCE_NS = {"feature_noise": 0, "misplaced_tags": 0, "imu_noise": 15 * 10**9}
_USUAL_PATIENCE_NS = 2 * 10**9
_LEAST_OFFSET, _LEAST_TILT, _FEATURE_NOISE, _IMU_NOISE = 0.002, 1.0, 2.0, 3.0
"""Seconds, degrees and two factors. Less is corrected without a word."""

_LEAST_MAP_ERROR, _WRONG_SCALE, _WRONG_LENS, _WRONG_IMU = 0.005, 0.05, 0.025, 0.035


class CalibrationWarnings:
    """A finding is said once it has lasted, and taken back if later frames undo it."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._since_ns: dict[str, int] = {}

    def clear(self) -> None:
        self._since_ns = {}

    def check(
        self, calibration: Calibration, now: Snapshot, refined: RefinedLog, config: Config
    ) -> None:
        health, found = self._health, dict(_findings(calibration, refined, config))
        found.update(_imu_noise(now, config))
        for cause in self._since_ns.keys() - found.keys():
            health.retract(cause)
        self._since_ns = {cause: self._since_ns.get(cause, health.elapsed_ns) for cause in found}
        for cause, since_ns in self._since_ns.items():
            if health.elapsed_ns - since_ns >= _PATIENCE_NS.get(cause, _USUAL_PATIENCE_NS):
                health.warn(cause, found[cause])


def _findings(found: Calibration, refined: RefinedLog, config: Config) -> Iterator[tuple[str, str]]:
    for cause, finding in (
        ("mount_differs", _mount),
        ("time_offset_differs", _time_offset),
        ("lens_differs", _lens),
        ("feature_noise", _feature_noise),
    ):
        parts = [each for item in found.sensors.items() if (each := finding(*item, config))]
        if parts:
            yield cause, "; ".join(", and ".join(half) for half in zip(*parts, strict=True))
    lean = math.degrees(rot.angle_of(found.map_up, config.up))
    if found.map_tilt_differs and lean > _LEAST_TILT:
        x, y, _ = found.map_up
        yield "map_tilted", (
            f"the map leans by {found.map_tilt_deg:.1f} degrees against gravity, and poses are in"
            f" its axes; level it, or set calibration.map_up_xy to [{x:.4f}, {y:.4f}]"
        )  # fmt: skip
    if found.map_stddev > max(2.0 * config.landmarks.map_stddev, _LEAST_MAP_ERROR):
        yield "map_error", (
            f"the mapped points are about {100.0 * found.map_stddev:.1f} cm off on each axis, and"
            f" are being refined; set landmarks.map_stddev to {found.map_stddev:.2g}"
        )  # fmt: skip
    if found.wheel_scale and abs(found.wheel_scale - 1.0) > max(
        _WRONG_SCALE, 5.0 * (found.wheel_scale_stddev or 0.0)
    ):
        yield "wheel_scale", (
            f"the wheels read {found.wheel_scale:.3f} times the true speed, which is allowed for;"
            " divide the driver's wheel radius by that"
        )  # fmt: skip
    for name, kind in (("gyro_matrix", "gyro"), ("accel_matrix", "accelerometer")):
        if (error := _departure(found.scales.get(name))) > _WRONG_IMU:
            yield f"{name}_differs", (
                f"the {kind}'s scale or skew is {error:.1%} off, which is allowed for; calibrate"
                " it, or use calibration.yaml"
            )  # fmt: skip
    if found.wheel_time_offset_differs and found.wheel_time_offset is not None:
        late = config.wheels.time_offset - found.wheel_time_offset
        yield "wheel_time_offset", (
            f"the wheels' speeds are {1e3 * abs(late):.0f} ms {'late' if late > 0 else 'early'},"
            " as a driver's rolling mean makes them, which is allowed for; set wheels.time_offset"
            f" to {found.wheel_time_offset:.3f}, or use calibration.yaml"
        )  # fmt: skip
    if found.misplaced_tags:
        yield "misplaced_tags", _misplaced(found.misplaced_tags, refined)


def _imu_noise(now: Snapshot, config: Config) -> Iterator[tuple[str, str]]:
    """White noise is measured, and needs no word. This is what the innovations show beyond it."""
    learnt, imu = now.imu_noise.process_noise(config.imu, (0.0, 0.0)), config.imu
    gyro = math.sqrt(learnt.gyro) / imu.gyro_noise_density
    accel = math.sqrt(learnt.accel) / imu.accel_noise_density
    # Against wheels alone, their own lag and slip would be blamed on the IMU.
    by_frames = now.epochs.corrected_ns >= now.epochs.started_ns
    at_least = max(now.imu_noise.gyro.least_of(gyro), now.imu_noise.accel.least_of(accel))
    if config.calibration.learn_noise and by_frames and at_least > _IMU_NOISE:
        yield "imu_noise", (
            f"the frames do not bear out the IMU's declared noise, so the gyro's is taken"
            f" {gyro:.2g} times and the accelerometer's {accel:.2g} times larger; raise"
            " imu.gyro_noise_density and imu.accel_noise_density by that, and check that the"
            " sensors are rigidly joined"
        )  # fmt: skip


def _misplaced(ids: list[int], refined: RefinedLog) -> str:
    metres, radians = (max(column) for column in zip(*map(refined.displacement, ids), strict=True))
    far = f"{100.0 * metres:.0f} cm and {math.degrees(radians):.0f} degrees"
    if len(ids) == 1:
        return (
            f"tag {ids[0]} is {far} from its mapped pose, which is no longer trusted; measure it"
            " again, or use the refined tags.yaml"
        )
    return (
        f"tags {named(ids)} are up to {far} from their mapped poses, which are no longer trusted;"
        " measure them again, or use the refined tags.yaml"
    )


def _mount(name: str, sensor: SensorCalibration, config: Config) -> tuple[str, str] | None:
    if "mount" not in sensor.differs:
        return None
    pose, given = sensor.base_T_sensor, sensor.declared_base_T_sensor
    degrees = math.degrees(rot.angle_between(pose.q_xyzw, given.q_xyzw))
    centimetres = 100.0 * math.dist(pose.position, given.position)
    off = f"{degrees:.1f} degrees and {centimetres:.1f} cm"
    what = f"{called(name)} is mounted {off} from its declared pose"
    if not sensor.is_fixed:
        return what, "check the last link of its moving mount in TF"
    if name == config.base_frame or name in config.calibration.saved:
        return what, "check the IMU's transform, or use the newly saved calibration.yaml"
    transform = static_transform(pose, config.base_frame, name)
    return what, f"use calibration.yaml, or publish this transform in place of the old: {transform}"


def _time_offset(name: str, sensor: SensorCalibration, config: Config) -> tuple[str, str] | None:
    late = sensor.declared_time_offset - sensor.time_offset
    if "time offset" not in sensor.differs or abs(late) < _LEAST_OFFSET:
        return None
    way = "late" if late > 0.0 else "early"
    what = f"the stamps of {called(name)} are {1e3 * abs(late):.1f} ms {way}"
    if name in config.calibration.saved:
        return what, f"set its time_offset to {sensor.time_offset:.4f} in calibration.yaml"
    group = "poses" if sensor.gives_poses else "features"
    return what, f"set {group}.time_offset to {sensor.time_offset:.4f}, or use calibration.yaml"


def _departure(quantity: Quantity | None) -> float:
    """Return the largest difference from a declared value that is refuted, or 0."""
    if quantity is None or not quantity.differs:
        return 0.0
    return max(abs(a - b) for a, b in zip(quantity.value, quantity.declared, strict=True))


def _lens(name: str, sensor: SensorCalibration, _: Config) -> tuple[str, str] | None:
    focal, centre, k1 = (
        _departure(sensor.optics.get(k)) for k in ("focal_scale", "centre_xy", "k1")
    )
    if max(focal, centre, 0.5 * k1) < _WRONG_LENS:
        return None
    what = (
        f"the lens of {called(name)} is off by {focal:.1%} in focal length, {centre:.1%} of that"
        f" in its centre and {k1:.3f} in k1, which is allowed for"
    )
    return what, "calibrate the camera again, or use calibration.yaml"


def _feature_noise(name: str, sensor: SensorCalibration, _: Config) -> tuple[str, str] | None:
    kind = max(sensor.noise_scales, key=sensor.noise_scales.__getitem__, default=None)
    if kind is None or sensor.noise_scales[kind] < _FEATURE_NOISE:
        return None
    cure = (
        "raise features.stddev or the cloud's covariances, or landmarks.map_stddev for a rough map"
    )
    if kind == "tags":
        cure = "raise the tag front end's pixel_stddev, and check the lens's calibration"
    if sensor.gives_poses:
        cure = "raise their covariances, or poses.position_stddev and poses.attitude_stddev"
    times = f"{sensor.noise_scales[kind]:.3g} times noisier than declared"
    return f"the {kind if sensor.gives_poses else 'features'} of {called(name)} are {times}", cure
