"""The estimate at one instant: each block's value, and their covariance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..config import Config
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array, Vec3
from .blocks import (
    ACCEL_BIAS,
    ATTITUDE,
    GRAVITY,
    GYRO_BIAS,
    MOVING,
    NAVIGATION,
    PLACED,
    POSITION,
    VELOCITY,
    Block,
    Members,
    Part,
)
from .covariance import Covariance, Jacobian


class RigidTurn(NamedTuple):
    """What a correction's turn about the IMU does beyond first order: exp([t]x) - I - [t]x."""

    remainder: Array
    centre: Vec3


class ImuNoiseScale(NamedTuple):
    """What the IMU's declared variances are multiplied by."""

    gyro: Any = 1.0
    accel: Any = 1.0
    gyro_walk: Any = 1.0
    accel_walk: Any = 1.0
    gyro_turn: Any = 1.0


AS_DECLARED = ImuNoiseScale()

_SMALL_TURN = 0.05
"""A larger correction is of a pose that was lost, and says nothing of a refined map."""


class Value(Protocol):
    """What a block beyond the inertial ones holds. It is replaced, and never changed in place."""

    def corrected(self, error: Array) -> "Value": ...


class MapSet(Protocol):
    """The value of a block whose members stand in the map frame, and come and go."""

    def corrected(self, error: Array, turn: RigidTurn) -> tuple["MapSet", Array]:
        """Return the new value, and by how much its Jacobian by a turn of the world changed."""

    def select(self, which: Array) -> "MapSet": ...

    def joined(self, others: Any) -> "MapSet": ...


@dataclass(slots=True, eq=False)
class State:
    """`navigation` is the IMU's, in the map frame. A copy shares all that it holds."""

    stamp_ns: int
    navigation: ExtendedPose
    gyro_bias: Vec3
    accel_bias: Vec3
    gravity: Vec3
    """In map axes. Its length is given, so its x and y tell the map's tilt."""
    covariance: Covariance
    values: Mapping[Block, Any] = field(default_factory=dict)
    """A `Value` for each further block."""
    sets: Mapping[Block, Any] = field(default_factory=dict)
    """A `MapSet` for each block that has members."""
    imu_noise: ImuNoiseScale = AS_DECLARED
    lag: Array | None = None
    """The expected error of the `MOVING` blocks, where a gain other than Kalman's has left one.

    The covariance is then that about this mean.
    """
    sensor_turn: Jacobian | None = None
    """While a frame is applied: its sensor's attitude error, which the landmarks turn with."""

    @classmethod
    def initial(cls, stamp_ns: int, navigation: ExtendedPose, config: Config) -> "State":
        """Gravity starts out exact: until a map is met, the vertical is what defines z."""
        settings, gravity = config.initial, rot.scaled(config.up, -config.gravity)
        covariance = Covariance.independent({
            ATTITUDE: settings.attitude_stddev,
            POSITION: settings.position_stddev,
            VELOCITY: settings.velocity_stddev,
            GYRO_BIAS: settings.gyro_bias_stddev,
            ACCEL_BIAS: settings.accel_bias_stddev,
            GRAVITY: 0.0,
        })  # fmt: skip
        return cls(
            stamp_ns, navigation, settings.gyro_bias, settings.accel_bias, gravity, covariance
        )

    def add(self, block: Block, value: Value, noise: Array) -> None:
        self.values = {**self.values, block: value}
        self.covariance = self.covariance.added(block, {}, noise)

    def add_members(self, block: Block, new: MapSet, jacobian: Jacobian, noise: Array) -> None:
        """Add members whose error is J times the state's, plus independent noise."""
        self.sets = {
            **self.sets,
            block: self.sets[block].joined(new) if block in self.sets else new,
        }
        self.covariance = self.covariance.added(block, jacobian, noise)

    def remove_members(self, block: Block, gone: Array) -> None:
        """Marginalise the members that a mask selects."""
        if gone.all():
            self.remove(block)
        elif gone.any():
            self.sets = {**self.sets, block: self.sets[block].select(~gone)}
            self.covariance = self.covariance.removed(Members(block, np.flatnonzero(gone)))

    def remove(self, block: Block) -> None:
        if block in self.covariance.layout.sizes:
            self.values = {key: value for key, value in self.values.items() if key != block}
            self.sets = {key: value for key, value in self.sets.items() if key != block}
            self.covariance = self.covariance.removed(block)

    def reset_navigation(
        self, navigation: ExtendedPose, pose_noise: Array, stddev: float, inherited: Jacobian
    ) -> None:
        """Start anew from this pose, and a velocity known to `stddev`.

        The pose's error is its own noise, and what it inherits from other blocks.
        """
        noise = stddev**2 * np.eye(9)
        noise[:6, :6] = pose_noise
        self.navigation, self.lag = navigation, None
        jacobian = {part: np.eye(9, 6).dot(matrix) for part, matrix in inherited.items()}
        self.covariance = self.covariance.replaced(NAVIGATION, jacobian, noise)

    def absorb_lag(self) -> None:
        """Forget which way the expected error points, and keep its size in the covariance."""
        if self.lag is not None:
            self.covariance = self.covariance.widened(MOVING, np.outer(self.lag, self.lag))
            self.lag = None

    def widen(self, attitude: float, position: float, velocity: float) -> None:
        """Add independent errors of these standard deviations."""
        noise = np.diag(np.repeat([attitude, position, velocity], 3) ** 2)
        self.covariance = self.covariance.widened(NAVIGATION, noise)

    def correct(self, error: Array) -> None:
        """Add an estimate of the error, laid out as the covariance is, to every block."""
        layout, before = self.covariance.layout, self.navigation
        turn, move, kick, gyro, accel = error[layout.inertial].reshape(-1, 3).tolist()
        self.navigation = before.plus(turn, move, kick)
        self.gyro_bias = rot.add(self.gyro_bias, gyro)
        self.accel_bias = rot.add(self.accel_bias, accel)
        gravity, (x, y) = self.gravity, error[layout[GRAVITY]].tolist()
        if x or y:
            self.gravity = tilted(gravity, x, y)
        if self.values:
            self.values = {b: each.corrected(error[layout[b]]) for b, each in self.values.items()}
        if PLACED in self.sets or (self.sets and math.hypot(*turn) < _SMALL_TURN):
            self._correct_sets(error, before, gravity)

    def _correct_sets(self, error: Array, before: ExtendedPose, gravity: Vec3) -> None:
        """Turn velocity and landmarks rigidly with the attitude, and carry the covariance along.

        Frames do not observe a turn of the whole world. Keeping the error invariant in this way
        stops the filter from coming to believe otherwise, as a plain extended Kalman filter does.
        """
        layout = self.covariance.layout
        turn, move, kick = error[layout[NAVIGATION]].reshape(-1, 3).tolist()
        remainder = rot.to_matrix(rot.exp(turn)) - np.eye(3) - rot.skew(turn)
        if PLACED in self.sets:
            kick = rot.add(kick, remainder.dot(before.velocity).tolist())
            self.navigation = before.plus(turn, move, kick)
        shear: dict[Part, Array] = {POSITION: -rot.skew(move), VELOCITY: -rot.skew(kick)}
        shear[GRAVITY] = rot.skew(rot.subtract(gravity, self.gravity))[:2]
        sets, rigid = {}, RigidTurn(remainder, before.position)
        for block, members in self.sets.items():
            own = error[layout[block]].reshape(-1, block.width)
            sets[block], shear[block] = members.corrected(own, rigid)
        self.sets = sets
        self.covariance = self.covariance.sheared(shear, self.sensor_turn)


def tilted(gravity: Vec3, more_x: float, more_y: float) -> Vec3:
    """Add to gravity's x and y, keeping its length and a tilt of at most 60 degrees."""
    length, x, y = math.hypot(*gravity), gravity[0] + more_x, gravity[1] + more_y
    share = min(0.866 * length / (math.hypot(x, y) + 1e-300), 1.0)
    x, y = share * x, share * y
    return x, y, math.copysign(math.sqrt(length * length - x * x - y * y), gravity[2])
