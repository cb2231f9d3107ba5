"""Every parameter of the estimator and its node. `make docs` writes the YAML and the tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .errors import InputError
from .geometry.pose import Pose, checked_pose
from .geometry.rotation import NO_ROTATION, ZERO, Array, Quat, Vec3
from .parameters import live, named, options, parameter, updated, walk

_UNIT_MATRIX = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Gains:
    """The correction law's gains, named as in the paper."""

    k_w: float = live(5.0, "Attitude gain, 1/s.", 1e-6, 1e6)
    k_v: float = live(0.05, "Position gain; near zero error, k_v / (epsilon bound^2).", 1e-9, 1e6)
    k_a: float = live(0.21, "Velocity gain.", 1e-9, 1e6)
    gamma_sigma: float = live(3.0, "How fast the noise bound sigma adapts.", 0.0, 1e6)
    k_sigma: float = live(0.1, "How fast sigma leaks away.", 0.0, 1e6)
    mu: float = live(0.8, "Divides k_v in the velocity correction.", 1e-6, 1e6)
    epsilon: float = live(0.8, "Divides k_v in the position correction.", 1e-6, 1e6)
    l_p: float = live(1.0, "Position gain that does not depend on the funnel, 1/s.", 0.0, 1e6)
    k_gyro_bias: float = live(0.3, "No effect: the Kalman filter owns the biases.", 0.0, 10.0)
    k_accel_bias: float = live(0.3, "No effect, as k_gyro_bias.", 0.0, 10.0)


@dataclass(frozen=True)
class FunnelSettings:
    """The funnel: each error stays below delta * ((start - final) exp(-rate t) + final)."""

    attitude_start: float = live(0.0, "First bound; 0 takes it from the first error.", 0.0, 1e6)
    attitude_final: float = live(0.03, "Final bound on sin^2(angle/2); 0.03 is 20 deg.", 1e-8, 1.0)
    attitude_rate: float = live(2.0, "How fast the bound closes, 1/s.", 1e-3, 1e3)
    attitude_delta: float = live(1.0, "Scales the bound; 0 is the paper's delta = start.", 0.0, 1e3)
    position_start: float = live(0.0, "First bound, m; 0 takes it from the first error.", 0.0, 1e9)
    position_final: float = live(0.1, "Final bound on each axis, m.", 1e-4, 1e4)
    position_rate: float = live(2.0, "How fast the bound closes, 1/s.", 1e-3, 1e3)
    position_delta: float = live(1.0, "Scales the bound; 0 is the paper's delta = start.", 0.0, 1e3)


@dataclass(frozen=True)
class ImuSettings:
    """The IMU. Noise is in Kalibr's units, but as it is in motion, vibration included."""

    gyro_noise_density: float = live(5.5e-4, "White noise, rad/s/sqrt(Hz).", 1e-12, 10.0)
    gyro_turn_noise: float = live(1.9e-3, "More of it for each rad/s of turn, sqrt(s).", 0.0, 1.0)
    accel_noise_density: float = live(1.6e-2, "White noise, m/s^2/sqrt(Hz).", 1e-12, 100.0)
    gyro_bias_walk: float = live(2e-4, "Bias random walk, rad/s^2/sqrt(Hz).", 0.0, 1.0)
    accel_bias_walk: float = live(8e-3, "Bias random walk, m/s^3/sqrt(Hz).", 0.0, 10.0)
    gyro_scale: float = live(1.0, "Multiplies the gyro: 0.0174533 for deg/s.", -1e6, 1e6)
    accel_scale: float = live(1.0, "Multiplies the accelerometer: 9.80665 for g.", -1e6, 1e6)
    max_gap: float = live(0.25, "Longest interval that is still integrated, s.", 1e-3, 5.0)


@dataclass(frozen=True)
class FeatureSettings:
    """The feature clouds."""

    stddev: float = live(0.05, "Noise on each axis, m, where a cloud gives none.", 1e-9, 1e3)
    time_offset: float = live(0.0, "Added to a cloud's stamp to get IMU time, s.", -4e9, 4e9)
    history: float = live(1.0, "How late a frame may arrive, s.", 0.5, 30.0)
    timeout: float = live(0.5, "Time without a pose fit that counts as coasting, s.", 0.01, 3600.0)
    relocalise_frames: int = live(3, "Agreeing frames needed to believe a jump.", 3, 100)


@dataclass(frozen=True)
class LandmarkSettings:
    """Landmarks that are mapped only roughly, or not at all."""

    map_stddev: float = parameter(0.0, "Of a mapped point that gives none, m per axis.", 0.0, 10.0)
    max_refined: int = parameter(120, "Mapped points refined at once; tags count twice.", 16, 600)
    place: str = parameter(
        "auto",
        "When to place unmapped ones. auto: with no map, or beside known landmarks.",
        choices=("auto", "always", "never"),
    )
    max_active: int = parameter(60, "Placed ones estimated together with the pose.", 4, 300)
    max_placed: int = parameter(5000, "Placed ones remembered; the oldest go first.", 4, 1e6)
    save_path: str = live("landmarks.csv", "Where the save_map service writes.")


@dataclass(frozen=True)
class WheelSettings:
    """Wheel odometry. The first two figures are floors under those that the driver gives."""

    speed_stddev: float = live(0.02, "Noise forward and sideways, m/s.", 1e-4, 10.0)
    vertical_stddev: float = live(0.03, "How much the base bounces, m/s.", 1e-4, 10.0)
    time_offset: float = live(0.0, "Added to its stamps to get IMU time, s.", -4e9, 4e9)
    scale_stddev: float = parameter(0.03, "Of their scale, as a share; 0 holds it at 1.", 0.0, 0.5)
    alignment_stddev: float = parameter(
        0.02, "Of the way that they roll, from TF's, rad.", 0.0, 0.5
    )
    lever_stddev: float = parameter(0.3, "Of their frame from the fixed axle, m.", 0.0, 5.0)
    time_offset_stddev: float = parameter(0.05, "About their time_offset, s.", 0.0, 0.5)
    scale: float = parameter(1.0, "What they read over the true speed.", 0.1, 10.0)


@dataclass(frozen=True)
class PoseSettings:
    """Poses from another system. The deviations are floors under those that it gives."""

    position_stddev: float = live(0.005, "Noise on each axis, m.", 1e-5, 100.0)
    attitude_stddev: float = live(0.01, "Noise about each axis, rad.", 1e-5, 1.0)
    time_offset: float = live(0.0, "Added to their stamps to get IMU time, s.", -4e9, 4e9)
    child_frame: str = parameter(
        "", "Whose pose it is, if the message has none; default: the base."
    )
    scale: float = parameter(1.0, "The true distance over theirs.", 1e-4, 1e4)
    relocalises: bool = parameter(True, "Whether poses with a heading may rightly jump, as SLAM's.")


@dataclass(frozen=True)
class SensorSettings:
    """A sensor's saved calibration, which takes the place of TF and features.time_offset."""

    frame: str = parameter("", "The sensor's frame; empty for an entry that is not used.")
    time_offset: float = parameter(0.0, "Added to its stamps to get IMU time, s.", -4e9, 4e9)
    position: Vec3 = parameter(ZERO, "In base_frame, m.", -1e4, 1e4)
    orientation_xyzw: Quat = parameter((0.0,) * 4, "In base_frame; all zeros to use TF's pose.")
    rotation_stddev: float = parameter(0.0, "How well that orientation is known, rad.", 0.0, 1.0)
    position_stddev: float = parameter(0.0, "How well that position is known, m.", 0.0, 1.0)
    focal_scale: float = parameter(1.0, "A tag camera's focal length over camera_info's.", 0.1, 10)
    centre_xy: tuple[float, float] = parameter(
        (0.0, 0.0), "Its centre less camera_info's, in focal lengths.", -5.0, 5.0
    )
    k1: float = parameter(0.0, "Its radial distortion beyond camera_info's.", -0.5, 0.5)
    readout: float = parameter(0.0, "Its shutter's time from first row to last, s.", -0.2, 0.2)

    @cached_property
    def mount(self) -> Pose | None:
        if not any(self.orientation_xyzw):
            return None
        return checked_pose(self.orientation_xyzw, self.position, f"the pose of {self.frame!r}")


@dataclass(frozen=True)
class SourceSettings:
    """One entry of `sources`: a sensor, and the topic that it is read from."""

    type: str = parameter("", "A built-in type, or module:Class for a sensor of one's own.")
    topic: str = parameter("", "Where its messages are.")
    frame: str = live("", "The sensor's frame, in place of the one in its messages.")
    time_offset: float = live(0.0, "Added to its stamps to get IMU time, s.", -4e9, 4e9)
    enabled: bool = live(True, "Whether it is fused.")
    timeout: float = live(0.0, "Silence that is a fault, s; 0 for 3 s or 3 periods.", 0.0, 1e6)
    mount_position: Vec3 = parameter(ZERO, "In base_frame, in place of TF's, m.", -1e4, 1e4)
    mount_orientation_xyzw: Quat = parameter((0.0,) * 4, "The same; all zeros to use TF's pose.")
    own: Mapping[str, Any] = options()
    """The settings of its type, which only that type can check."""

    @cached_property
    def mount(self) -> Pose | None:
        if not any(self.mount_orientation_xyzw):
            return None
        return checked_pose(self.mount_orientation_xyzw, self.mount_position, "its mount")

    def check(self, name: str) -> None:
        try:
            if not self.type:
                raise InputError(f"it needs a type; set sources.{name}.type")
            if self.mount is None and any(self.mount_position):
                raise InputError("mount_position needs mount_orientation_xyzw too")
        except InputError as error:
            raise InputError(f"source {name!r}: {error}") from None


@dataclass(frozen=True)
class CalibrationSettings:
    """What is estimated besides the motion. A standard deviation of 0 holds a quantity fixed."""

    time_offset_stddev: float = parameter(0.05, "About features.time_offset, s.", 0.0, 0.5)
    mount_rotation_stddev: float = parameter(0.05, "About what TF says, rad.", 0.0, 0.5)
    mount_position_stddev: float = parameter(0.05, "About what TF says, m.", 0.0, 2.0)
    map_tilt_stddev: float = parameter(0.1, "Of the map's z axis from the vertical, rad.", 0.0, 0.5)
    tag_edge_stddev: float = parameter(4e-4, "Of a bias in finding tags' edges, rad.", 0.0, 0.01)
    map_up_xy: tuple[float, float] = parameter(
        (0.0, 0.0), "The x and y of the unit vertical, in a map that is known to lean.", -0.6, 0.6
    )
    learn_noise: bool = live(True, "Learn the scale of the features' noise and of the IMU's.")
    save_path: str = live("calibration.yaml", "Where the save_calibration service writes.")
    sensor_1: SensorSettings = SensorSettings()
    sensor_2: SensorSettings = SensorSettings()
    sensor_3: SensorSettings = SensorSettings()
    sensor_4: SensorSettings = SensorSettings()
    focal_stddev: float = parameter(0.01, "Of a tag camera's focal length, as a share.", 0.0, 0.2)
    centre_stddev: float = parameter(0.005, "Of its centre, in focal lengths.", 0.0, 0.2)
    distortion_stddev: float = parameter(0.015, "Of its radial distortion k1.", 0.0, 0.2)
    readout_stddev: float = parameter(0.02, "Of its shutter's readout time, s.", 0.0, 0.1)
    tag_size_stddev: float = parameter(0.01, "Of the tags' common size, as a share.", 0.0, 0.2)
    gyro_scale_stddev: float = parameter(0.01, "Of each axis's scale, as a share.", 0.0, 0.1)
    gyro_skew_stddev: float = parameter(0.004, "Of its share in another axis.", 0.0, 0.1)
    accel_scale_stddev: float = parameter(0.01, "Of each axis's scale, as a share.", 0.0, 0.1)
    accel_skew_stddev: float = parameter(0.004, "Of its share in another axis.", 0.0, 0.1)
    tag_scale: float = parameter(1.0, "The tags' true size over the tag map's.", 0.2, 5.0)
    gyro_matrix: tuple[float, ...] = parameter(
        _UNIT_MATRIX, "Takes the true rate to the reading; row by row.", -2.0, 2.0
    )
    accel_matrix: tuple[float, ...] = parameter(
        _UNIT_MATRIX, "Takes the true specific force to the reading.", -2.0, 2.0
    )

    @property
    def entries(self) -> tuple[SensorSettings, ...]:
        return self.sensor_1, self.sensor_2, self.sensor_3, self.sensor_4

    @cached_property
    def saved(self) -> dict[str, SensorSettings]:
        return {each.frame: each for each in self.entries if each.frame}


@dataclass(frozen=True)
class InitialSettings:
    """The start. Pose and velocity are those of base_frame, and serve `init: configured`."""

    position: Vec3 = live(ZERO, "In the map frame, m.", -1e9, 1e9)
    orientation_xyzw: Quat = live(NO_ROTATION, "A unit quaternion.")
    velocity: Vec3 = live(ZERO, "In map axes, m/s.", -1e4, 1e4)
    gyro_bias: Vec3 = live(ZERO, "In the IMU's axes, rad/s.", -10.0, 10.0)
    accel_bias: Vec3 = live(ZERO, "In the IMU's axes, m/s^2.", -100.0, 100.0)
    attitude_stddev: float = live(0.3, "Uncertainty of the attitude, rad.", 1e-6, 4.0)
    position_stddev: float = live(1.0, "Uncertainty of the position, m.", 1e-6, 1e4)
    velocity_stddev: float = live(2.0, "Uncertainty of the velocity, m/s.", 1e-6, 1e3)
    gyro_bias_stddev: float = live(0.05, "Uncertainty of the gyro bias, rad/s.", 1e-9, 10.0)
    accel_bias_stddev: float = live(0.2, "Uncertainty of the accel bias, m/s^2.", 1e-9, 10.0)


@dataclass(frozen=True)
class PaperSettings:
    """Choices that the paper leaves open, for `estimator: paper`."""

    form: str = live("matrix", "Algorithm 1, or Appendix A.", choices=("matrix", "quaternion"))
    w_omega: str = live(
        "theorem", "Which of its two attitude corrections.", choices=("theorem", "algorithm")
    )
    normalise_weights: bool = live(True, "Scale each frame's weights to sum to 1.")


@dataclass(frozen=True)
class Config:
    """All settings. Start from `Config()` and change them with `updated`."""

    estimator: str = parameter("ppf", "The estimator.", choices=("ppf", "ppf_kalman", "paper"))
    init: str = live(
        "landmarks",
        "Start from the first usable frame, or from initial.*.",
        choices=("landmarks", "configured"),
    )
    map_file: str = parameter("", "Landmark positions by id: CSV (id,x,y,z) or YAML.")
    map_frame: str = parameter("map", "The landmarks' frame.")
    base_frame: str = parameter("base_link", "The frame whose motion is published.")
    odom_frame: str = parameter("", "If set, TF gets map_frame -> odom_frame (REP-105).")
    publish_tf: bool = live(True, "Whether the node publishes TF.")
    rate: float = parameter(200.0, "The node's ticks, Hz.", 1.0, 2000.0)
    path_length: int = parameter(1000, "Poses kept in the path, ten a second.", 1, 100_000)
    gravity: float = parameter(9.81, "Its magnitude, m/s^2.", 0.0, 30.0)
    gains: Gains = Gains()
    ppf: FunnelSettings = FunnelSettings()
    imu: ImuSettings = ImuSettings()
    features: FeatureSettings = FeatureSettings()
    landmarks: LandmarkSettings = LandmarkSettings()
    initial: InitialSettings = InitialSettings()
    paper: PaperSettings = PaperSettings()
    tag_map: str = parameter("", "The tags' map, so that a saved one keeps the unseen tags too.")
    map_axes: str = parameter(
        "enu", "Whether its z axis points up (enu) or down (ned).", choices=("enu", "ned")
    )
    calibration: CalibrationSettings = CalibrationSettings()
    wheels: WheelSettings = WheelSettings()
    transform_time_offset: float = live(
        0.0, "Added to the stamp of the published TF, s.", -10.0, 10.0
    )
    hold_still: bool = live(True, "Notice a standstill, and hold the pose.")
    position_alert_limit: float = live(
        0.5, "The pose is trusted while its bound is below this, m.", 1e-3, 1e6
    )
    poses: PoseSettings = PoseSettings()
    planar: bool = parameter(False, "The floor is flat: hold the base's height, roll and pitch.")
    tag_size: float = parameter(0.0, "The side of tags whose map gives none, m.", 0.0, 10.0)
    publish_odom_tf: bool = parameter(False, "Publish a continuous odom_frame -> base_frame too.")
    state_file: str = parameter(
        "", "Keeps the calibration, the biases and the pose over a restart."
    )
    sources: Mapping[str, SourceSettings] = named(SourceSettings)
    default_sources: bool = parameter(True, "Read the topics pose and wheel_odometry unasked.")
    horizontal_alert_limit: float = live(
        0.0, "If not 0, a limit on the horizontal bound, in place of the position's, m.", 0.0, 1e6
    )
    vertical_alert_limit: float = live(0.0, "The same for the vertical bound, m.", 0.0, 1e6)
    datum: Vec3 = parameter(
        ZERO, "Latitude, longitude and height of the map's origin; zeros for the first good fix."
    )
    datum_yaw: float = parameter(0.0, "From east to the map's x axis, toward north, rad.", -7, 7)
    own_map: tuple[float, float, float, float] = parameter(
        (0.0,) * 4, "x, y, z and yaw, in map_frame, of the map of the tags, poses and anchors."
    )

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """Return a copy with the changes, given by dotted name, and checked as a whole."""
        return updated(self, changes)

    @cached_property
    def up(self) -> Vec3:
        """Return the vertical in map axes, as declared."""
        x, y = self.calibration.map_up_xy
        return x, y, math.sqrt(1.0 - x * x - y * y) * (1.0 if self.map_axes == "enu" else -1.0)

    @cached_property
    def imu_correction(self) -> Array | None:
        """Return the matrix that corrects the six numbers of a reading, unless it is the unit."""
        given, matrix = self.calibration, np.zeros((6, 6))
        gyro, accel = np.linalg.inv(np.reshape([given.gyro_matrix, given.accel_matrix], (2, 3, 3)))
        matrix[:3, :3], matrix[3:, 3:] = self.imu.gyro_scale * gyro, self.imu.accel_scale * accel
        return None if (matrix == np.eye(6)).all() else matrix

    def time_offset_of(self, sensor: str) -> float:
        return self.calibration.saved.get(sensor, self.features).time_offset

    def __post_init__(self) -> None:
        for name, definition, value in walk(self):
            if isinstance(value, str) and definition.checked(name, value) != value:
                raise InputError(f"parameter {name}: give {value!r} through Config().updated()")
            definition.checked(name, value)
        self._check_frames()
        self._check_funnel()
        self._check_datum()
        self._check_sensors()
        for name, source in self.sources.items():
            source.check(name)
        checked_pose(self.initial.orientation_xyzw, ZERO, "parameter initial.orientation_xyzw")
        for name in ("gyro_scale", "accel_scale"):
            if getattr(self.imu, name) == 0.0:
                raise InputError(f"parameter imu.{name} must not be 0")
        for name in ("gyro_matrix", "accel_matrix"):
            if abs(np.linalg.det(np.reshape(getattr(self.calibration, name), (3, 3)))) < 0.1:
                raise InputError(f"parameter calibration.{name} is singular, or nearly so")

    def _check_frames(self) -> None:
        names = {"map_frame": self.map_frame, "base_frame": self.base_frame}
        if self.publish_odom_tf and not self.odom_frame:
            raise InputError("parameter publish_odom_tf needs odom_frame, which is usually odom")
        if self.odom_frame:
            names["odom_frame"] = self.odom_frame
        for name, frame in names.items():
            if not frame or frame.startswith("/"):
                raise InputError(f"parameter {name} must name a frame, with no leading slash")
        if len(set(names.values())) < len(names):
            raise InputError(f"parameters {', '.join(names)} must name different frames")

    def _check_datum(self) -> None:
        latitude, longitude, height = self.datum
        if abs(latitude) > 90.0 or abs(longitude) > 360.0 or abs(height) > 1e5:
            raise InputError(
                "parameter datum takes the latitude and the longitude in degrees, and the height"
                f" in metres, not {list(self.datum)}"
            )
        if any(self.datum) and self.map_axes != "enu":
            raise InputError("parameter datum needs map_axes enu")

    def _check_sensors(self) -> None:
        entries = self.calibration.entries
        for number, entry in enumerate(entries, 1):
            name = f"parameter calibration.sensor_{number}"
            given = [key for key, each, value in walk(entry) if value != each.default]
            if given and (not entry.frame or entry.frame.startswith("/")):
                raise InputError(f"{name}.{given[0]} needs a frame's name, with no leading slash")
            if entry.frame and entry.frame in [each.frame for each in entries[: number - 1]]:
                raise InputError(f"{name}.frame: {entry.frame!r} has an entry already")
            if entry.mount is None and any(entry.position):
                raise InputError(f"{name}.position needs its orientation_xyzw too")

    def _check_funnel(self) -> None:
        for kind in ("attitude", "position"):
            start, final, delta = (
                getattr(self.ppf, f"{kind}_{part}") for part in ("start", "final", "delta")
            )
            if 0.0 < start < final:
                raise InputError(
                    f"parameter ppf.{kind}_start ({start:g}) must be 0 or at least"
                    f" ppf.{kind}_final ({final:g}): a funnel only closes"
                )
            if delta < 1e-3 and (delta > 0.0 or self.estimator != "paper"):
                raise InputError(
                    f"parameter ppf.{kind}_delta must be at least 0.001; only estimator paper"
                    " takes 0"
                )
