"""Everything that the filter knows at one instant."""

import math
from dataclasses import dataclass

import numpy as np

from . import covariance as cov
from . import rotation as rot
from .config import Config, InitialSettings
from .funnel import Errors, Funnel, attitude_error
from .pose import Pose
from .pose_fit import PoseFit
from .predict import Nav, Reading
from .rotation import Array, Floats, Vec3

NEVER = -(2**62)


@dataclass(frozen=True, slots=True, eq=False)
class Placed:
    """The placed landmarks that share the covariance, in its order.

    `misses` counts the frames since each was last of use.
    """

    ids: Array
    positions: Array
    misses: Array


@dataclass(frozen=True, slots=True, eq=False)
class Suspect:
    """A run of sound frames that disagree with the estimate: where it began, and its length."""

    since_ns: int
    stamp_ns: int
    nav: Nav
    fit: PoseFit
    count: int = 1
    velocity: Vec3 | None = None
    missed_rate: Vec3 | None = None
    restarts: int = 0
    """How often since `since_ns` the frames disagreed with each other too."""


@dataclass(frozen=True, slots=True, eq=False)
class Doubt:
    """A second pose that fits as well: its offset (attitude, position), and the odds against it."""

    offset: Array
    evidence: float


@dataclass(slots=True, eq=False)
class Belief:
    """The history keeps these, so a correction works on the fresh copy from `advanced`.

    Copies share their arrays, which are therefore replaced and never changed in place.
    """

    stamp_ns: int
    nav: Nav
    gyro_bias: Vec3
    accel_bias: Vec3
    covariance: Array
    sigma: Vec3 = rot.ZERO
    funnel: Funnel | None = None
    errors: Errors = (0.0, 0.0, 0.0, 0.0)
    started_ns: int = NEVER
    fitted_ns: int = NEVER
    """When a frame last fixed the whole pose."""
    mapped_ns: int = NEVER
    """When mapped landmarks last did."""
    interval: float = 0.05
    surprises: int = 0
    jumped_ns: int = NEVER
    """When the pose was last taken from a frame, which leaves the velocity poorly known."""
    on_map: bool = True
    """False while the origin is merely where odometry began."""
    placed: Placed | None = None
    suspect: Suspect | None = None
    doubt: Doubt | None = None

    @property
    def pose(self) -> Pose:
        x, y, z, w, px, py, pz = self.nav[:7]
        return Pose((x, y, z, w), (px, py, pz))

    def advanced(self, stamp_ns: int, nav: Nav, config: Config, in_gap: bool) -> "Belief":
        """Return a copy at a later stamp, where the prediction has reached `nav`."""
        dt = (stamp_ns - self.stamp_ns) * 1e-9
        covariance = self.covariance
        if dt > 0.0 and config.estimator != "paper":
            if in_gap:
                covariance = cov.across_gap(covariance, dt)
            else:
                step = cov.transition(self.nav, nav, dt, config.gravity)
                noise = cov.process_noise(config.imu, self.nav, nav, dt)
                covariance = cov.propagate(covariance, step, noise)
        return Belief(
            stamp_ns, nav, self.gyro_bias, self.accel_bias, covariance, self.sigma, self.funnel,
            self.errors, self.started_ns, self.fitted_ns, self.mapped_ns, self.interval,
            self.surprises, self.jumped_ns, self.on_map, self.placed, self.suspect, self.doubt,
        )  # fmt: skip

    def mark_fitted(self) -> None:
        """Note a frame that fixes the pose. A second sensor's at the same stamp weighs the same."""
        if self.fitted_ns != NEVER and self.stamp_ns > self.fitted_ns:
            self.interval = (self.stamp_ns - self.fitted_ns) * 1e-9
        self.fitted_ns = self.stamp_ns

    def take(self, pose: Pose, pose_covariance: Array, velocity: Floats, stddev: float) -> None:
        """Replace pose and velocity, and drop what leaned on the old ones. The biases stay."""
        covariance = np.zeros((cov.SIZE, cov.SIZE))
        covariance[:6, :6] = pose_covariance
        covariance[cov.VELOCITY, cov.VELOCITY] = stddev**2 * np.eye(3)
        covariance[9:, 9:] = self.covariance[9 : cov.SIZE, 9 : cov.SIZE]
        self.nav = (*pose.q_xyzw, *pose.position, *velocity)
        self.covariance = covariance
        self.placed = self.suspect = None
        self.surprises, self.jumped_ns = 0, self.stamp_ns


def first_belief(stamp_ns: int, pose: Pose, velocity: Floats, initial: InitialSettings) -> Belief:
    """Return the belief in a pose of the IMU, as uncertain as the settings say."""
    stddevs = [
        initial.attitude_stddev,
        initial.position_stddev,
        initial.velocity_stddev,
        initial.gyro_bias_stddev,
        initial.accel_bias_stddev,
    ]
    covariance = np.diag(np.repeat(stddevs, 3) ** 2)
    nav = (*pose.q_xyzw, *pose.position, *velocity)
    return Belief(
        stamp_ns, nav, initial.gyro_bias, initial.accel_bias, covariance, started_ns=stamp_ns
    )


def configured_belief(
    stamp_ns: int,
    reading: Reading,
    map_T_base: Pose | None,
    base_T_imu: Pose,
    initial: InitialSettings,
) -> Belief:
    """Return the belief that the settings describe, at the given pose if there is one."""
    base = map_T_base or Pose(rot.normalised(initial.orientation_xyzw), initial.position)
    pose = base @ base_T_imu
    spin = rot.rotate(pose.q_xyzw, rot.subtract(reading, initial.gyro_bias))
    swing = rot.cross(spin, rot.subtract(pose.position, base.position))
    return first_belief(stamp_ns, pose, rot.add(initial.velocity, swing), initial)


@dataclass(slots=True)
class Offset:
    """A fit seen from an estimate, in map axes.

    `turn` takes the estimated attitude to the fitted one. `arm` runs from the IMU to the pivot as
    the estimate sees it, and `shift` on from there to the pivot's true place.
    """

    turn: Vec3
    shift: Vec3
    arm: Vec3
    angle: float
    errors: Errors


def offset_of(nav: Nav, fit: PoseFit) -> Offset:
    turn = rot.log(rot.multiply(fit.q_xyzw, (-nav[0], -nav[1], -nav[2], nav[3])))
    arm = rot.rotate(nav[:4], fit.pivot_body)
    x, y, z = fit.pivot_map
    shift = x - nav[4] - arm[0], y - nav[5] - arm[1], z - nav[6] - arm[2]
    angle = math.hypot(*turn)
    return Offset(turn, shift, arm, angle, (attitude_error(angle), *shift))
