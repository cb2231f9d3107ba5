"""The estimate at one instant: each block's value, and their covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..config import InitialSettings
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array, Floats, Vec3
from .blocks import (
    ACCEL_BIAS,
    ATTITUDE,
    GYRO_BIAS,
    NAVIGATION,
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
    covariance: Covariance
    values: Mapping[Block, Any] = field(default_factory=dict)
    """A `Value` for each further block."""
    sets: Mapping[Block, Any] = field(default_factory=dict)
    """A `MapSet` for each block that has members."""

    @classmethod
    def initial(cls, stamp_ns: int, navigation: ExtendedPose, settings: InitialSettings) -> "State":
        covariance = Covariance.independent({
            ATTITUDE: settings.attitude_stddev,
            POSITION: settings.position_stddev,
            VELOCITY: settings.velocity_stddev,
            GYRO_BIAS: settings.gyro_bias_stddev,
            ACCEL_BIAS: settings.accel_bias_stddev,
        })  # fmt: skip
        return cls(stamp_ns, navigation, settings.gyro_bias, settings.accel_bias, covariance)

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

    def reset_navigation(self, navigation: ExtendedPose, pose_noise: Array, stddev: float) -> None:
        """Start anew from this pose, with its covariance, and a velocity known to `stddev`."""
        noise = stddev**2 * np.eye(9)
        noise[:6, :6] = pose_noise
        self.navigation = navigation
        self.covariance = self.covariance.replaced(NAVIGATION, {}, noise)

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
        if self.values:
            self.values = {b: each.corrected(error[layout[b]]) for b, each in self.values.items()}
        if self.sets:
            self._correct_sets(error, before, turn, move, kick)

    def _correct_sets(
        self, error: Array, before: ExtendedPose, turn: Floats, move: Floats, kick: Floats
    ) -> None:
        """Turn velocity and landmarks rigidly with the attitude, and carry the covariance along.

        Frames do not observe a turn of the whole world. Keeping the error invariant in this way
        stops the filter from coming to believe otherwise, as a plain extended Kalman filter does.
        """
        remainder = rot.to_matrix(rot.exp(turn)) - np.eye(3) - rot.skew(turn)
        kick = rot.add(kick, remainder.dot(before.velocity).tolist())
        self.navigation = before.plus(turn, move, kick)
        shear: dict[Part, Array] = {POSITION: -rot.skew(move), VELOCITY: -rot.skew(kick)}
        sets, rigid = {}, RigidTurn(remainder, before.position)
        for block, members in self.sets.items():
            own = error[self.covariance.layout[block]].reshape(-1, block.width)
            sets[block], shear[block] = members.corrected(own, rigid)
        self.sets = sets
        self.covariance = self.covariance.sheared(shear)
