"""The values that enter and leave the estimator. Units are SI, stamps integer nanoseconds."""

import math
import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .errors import InputError
from .geometry.pose import IDENTITY, Pose
from .geometry.rotation import Array, Quat, Vec3

MAX_FRAME_POINTS = 100_000
MAX_MAP_LANDMARKS = 1_000_000

NEVER = -(2**62)
"""The stamp of what has not happened yet."""


def whole_stamp(stamp_ns: Any) -> int:
    try:
        return operator.index(stamp_ns)
    except TypeError:
        raise InputError(f"stamps are integer nanoseconds, not {stamp_ns!r}") from None


@dataclass(frozen=True, slots=True)
class ImuSample:
    """One reading in the IMU's own axes. At rest, `accel` points up and is 9.81 long (REP-145)."""

    stamp_ns: int
    gyro: Vec3
    accel: Vec3


@dataclass(frozen=True, slots=True, eq=False)
class FeatureFrame:
    """The n landmarks measured at one instant.

    `points` (n, 3) and `covariances` (n, 3, 3) are in the sensor's frame. A landmark's position
    comes from `map_points` (n, 3), or else from its entry of `ids` (n,). `weights` (n,) are
    confidences relative to each other. `map_stddevs` (n,) say how well the positions are known, in
    metres. Each `sensor`, by its name, is calibrated on its own.

    With `tag_rotation_stddevs` (n,), in radians, the points are the corners of square tags: a
    corner's id is 4 * its tag's + 0 to 3, clockwise from the top left. `rows` (n,) then say how far
    down the picture each corner is, from -0.5 to 0.5, for a rolling shutter.

    Where `ray_stddevs` (n,) is above zero, a point is only a direction, of any length, that is
    known to so many radians. Its id names a track, and `rows` serve it too.
    """

    stamp_ns: int
    points: Array
    ids: Array | None = None
    map_points: Array | None = None
    covariances: Array | None = None
    weights: Array | None = None
    base_T_sensor: Pose = IDENTITY
    sensor: str = ""
    map_stddevs: Array | None = None
    tag_rotation_stddevs: Array | None = None
    rows: Array | None = None
    ray_stddevs: Array | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """The base frame in the map frame.

    `covariance` (9, 9) is that of position, rotation and velocity, all in map axes.
    `twist_covariance` (6, 6) is that of `body_velocity` and `angular_velocity`, in base axes.
    The biases and `sigma`, the paper's adaptive noise bound, are in the IMU's axes.
    """

    stamp_ns: int
    position: Vec3
    q_xyzw: Quat
    velocity: Vec3
    body_velocity: Vec3
    angular_velocity: Vec3
    gyro_bias: Vec3
    accel_bias: Vec3
    sigma: Vec3
    covariance: Array
    twist_covariance: Array
    position_bound: float = math.inf
    attitude_bound: float = math.inf
    """The true position is within so many metres, and the attitude radians, 99.9% of the time."""
    horizontal_bound: float = math.inf
    vertical_bound: float = math.inf
    """The same for x and y together, and for z, in metres."""


@dataclass(frozen=True, slots=True, eq=False)
class LocalEstimate:
    """The base frame in the odometry frame, which is continuous and drifts.

    `covariance` (6, 6) is that of position and rotation against where it began. The twist is as in
    `Estimate`.
    """

    stamp_ns: int
    position: Vec3
    q_xyzw: Quat
    body_velocity: Vec3
    angular_velocity: Vec3
    covariance: Array
    twist_covariance: Array


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """The one gross mistake in the set-up. The message reads "what is wrong; what to do"."""

    cause: str
    message: str
    sources: tuple[str, ...] = ()
    """The names of the sources that it is about. None for a mistake of the IMU alone."""

    def __str__(self) -> str:
        return f"{self.cause}: {self.message}"


@dataclass(frozen=True, slots=True)
class SourceReport:
    """How one source of measurements is doing. docs/interface.md explains each field."""

    fused: int
    rejections: int
    last_fused_s: float | None
    rate_hz: float
    nis: float
    dof: float
    noise_scale: float
    state: str = ""


@dataclass(frozen=True, slots=True)
class Status:
    """How the estimator is doing. docs/interface.md explains each field."""

    state: str
    mode: str
    gain: str
    imu_samples: int
    frames: int
    frames_used: int
    imu_rate_hz: float
    frame_rate_hz: float
    frame_latency_s: float
    points: int
    inliers: int
    placed_landmarks: int
    funnel_margin: float | None
    relocalisations: int
    restarts: int
    gyro_bias: Vec3
    accel_bias: Vec3
    drops: dict[str, int]
    warnings: dict[str, str]
    standstill: bool = False
    wheel_samples: int = 0
    frames_by_law: int = 0
    inflations: int = 0
    sources: dict[str, SourceReport] = field(default_factory=dict)
    position_bound: float | None = None
    attitude_bound: float | None = None
    trusted: bool = False
    diagnosis: Diagnosis | None = None
    horizontal_bound: float | None = None
    vertical_bound: float | None = None


@dataclass(frozen=True, slots=True)
class Quantity:
    """An estimate of one or more numbers, under the name of the parameter that declares it."""

    value: tuple[float, ...]
    stddev: tuple[float, ...]
    declared: tuple[float, ...]
    observed: bool
    differs: bool
    """Whether the declared value is refuted."""


class CalibrationWording(NamedTuple):
    """How a warning speaks of a sensor, and of the parameters that would correct it."""

    frame: str = ""
    frame_parameter: str = ""
    offset_parameter: str = "features.time_offset"
    samples: str = "features"
    noise_cure: str = ""


_AS_FEATURES = CalibrationWording()


@dataclass(frozen=True, slots=True)
class SensorCalibration:
    """`time_offset` is what must be added to the stamps, all told. Deviations are in base axes.

    `not_observed` names what the motion has not shown, such as "position z". `differs` holds
    "mount" or "time offset" where the declared value is refuted. `noise_scales` are standard
    deviations over the declared ones, by the kind of source, such as "tags".
    """

    time_offset: float
    time_offset_stddev: float
    base_T_sensor: Pose
    rotation_stddev: Vec3
    position_stddev: Vec3
    declared_time_offset: float
    declared_base_T_sensor: Pose
    is_fixed: bool
    not_observed: tuple[str, ...]
    differs: tuple[str, ...]
    noise_scales: dict[str, float]
    stamp_jitter: float = 0.0
    """The standard deviation of its stamps about their offset, in seconds."""
    optics: dict[str, Quantity] = field(default_factory=dict)
    """Of a camera that sees tags: "focal_scale", "centre_xy", "k1" and "readout"."""
    unknowns: dict[str, Quantity] = field(default_factory=dict)
    """What else is estimated of it, such as a scale."""
    source: str = ""
    """Its name under `sources`, if it has one."""
    wording: CalibrationWording = _AS_FEATURES


@dataclass(frozen=True, slots=True)
class Calibration:
    """What has been learnt of the rig and the map. `map_up` is the vertical, in map axes."""

    sensors: dict[str, SensorCalibration]
    map_up: Vec3
    map_tilt_deg: float
    map_tilt_stddev_deg: float
    map_tilt_observed: bool
    map_tilt_differs: bool
    misplaced_tags: list[int]
    gyro_noise_scale: float
    accel_noise_scale: float
    wheel_scale: float | None = None
    """What the wheels read over the true speed, where there are any."""
    wheel_scale_stddev: float | None = None
    wheel_time_offset: float | None = None
    """What must be added to the wheels' stamps, all told."""
    wheel_time_offset_stddev: float | None = None
    wheel_time_offset_differs: bool = False
    map_stddev: float = 0.0
    """The error that mapped points have shown, in metres on each axis; 0 if none is significant."""
    scales: dict[str, Quantity] = field(default_factory=dict)
    """Of "gyro_matrix", "accel_matrix" and "tag_scale", those that are in use."""
    sources: dict[str, SensorCalibration] = field(default_factory=dict)
    """By the source's name, for those whose calibration is not saved by their frame."""
    parameters: dict[str, Any] = field(default_factory=dict)
    """Values for the sources' parameters, where the declared ones are refuted."""

    def released_figures(self) -> dict[str, float | None]:
        """Return the fields that the summary and the diagnostics have at their top level."""
        names = (
            f"wheel_{name}{end}" for name in ("scale", "time_offset") for end in ("", "_stddev")
        )
        return {name: getattr(self, name) for name in names}

    @property
    def by_name(self) -> dict[str, SensorCalibration]:
        """Return `sensors` and `sources` together. A source gives way to a frame of its name."""
        sources = self.sources.items()
        others = {n: each for n, each in sources if self.sensors.get(n) is not each}
        return self.sensors | {
            f"source {n}" if n in self.sensors else n: each for n, each in others.items()
        }
