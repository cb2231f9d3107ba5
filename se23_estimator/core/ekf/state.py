"""The filter's estimate at one instant: each block's value, and their covariance."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..config import Config
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array, Vec3
from .blocks import (
    ACCEL_BIAS,
    ATTITUDE,
    BIASES,
    GRAVITY,
    GYRO_BIAS,
    IMU_STATE,
    NAVIGATION,
    POSITION,
    VELOCITY,
    Block,
    Members,
    Part,
)
from .covariance import Covariance, Jacobian, layout_of

_EMPTY: Mapping[Any, Any] = MappingProxyType({})
_AT = layout_of(IMU_STATE)
_NAVIGATION = _AT[NAVIGATION]
_SLOW = _AT[(*BIASES, GRAVITY)]


class Prior(NamedTuple):
    """A spike-and-slab prior on a calibration block: variances about its nominal value."""

    slab_variance: Array
    """If the nominal value is wrong. The filter starts with this."""
    spike_variance: Array
    """If it is right: zero, unless the nominal value is an earlier estimate."""
    tolerance: Array
    """What cannot be told from the errors of the filter's own model."""
    p_nominal: float = 0.9
    """The prior probability that the nominal value is right."""
    typical_variance: Array | None = None
    """Of a wrong value's error, within the slab's heavy tail. None for a Gaussian slab."""


class State(NamedTuple):
    """It never changes: each operation returns another, so that past states can share parts.

    `navigation` is the IMU's, in the map frame. Every other block's value is in `mean`, laid out
    as the covariance is, as a deviation from `nominal[block]` or else from zero. The biases and
    gravity repeat their part of it as floats, for the prediction.
    """

    stamp_ns: int
    navigation: ExtendedPose
    covariance: Covariance
    mean: Array
    gyro_bias: Vec3
    accel_bias: Vec3
    gravity: Vec3
    nominal: Mapping[Block, Any]
    priors: Mapping[Block, Prior] = _EMPTY
    """Of the blocks that are calibration, the newest first."""
    frozen: Mapping[Block, Array] = _EMPTY
    """Columns of directions within a block that are unobservable now, and that no update moves."""
    rival: Array | None = None
    """The δθ, δp and perhaps δv that lead to a second pose, while the data cannot rule that out."""

    @classmethod
    def initial(cls, stamp_ns: int, navigation: ExtendedPose, config: Config) -> "State":
        """Return the state with the configured biases and standard deviations.

        Gravity starts out exact: until a map is met, the vertical is what defines z.
        """
        settings, gravity = config.initial, rot.scaled(config.up, -config.gravity)
        covariance = Covariance.independent({
            ATTITUDE: settings.attitude_stddev,
            POSITION: settings.position_stddev,
            VELOCITY: settings.velocity_stddev,
            GYRO_BIAS: settings.gyro_bias_stddev,
            ACCEL_BIAS: settings.accel_bias_stddev,
            GRAVITY: 0.0,
        })  # fmt: skip
        mean, biases = np.zeros(_AT.size), (settings.gyro_bias, settings.accel_bias)
        mean[_AT[BIASES]] = np.ravel(biases)
        return cls(stamp_ns, navigation, covariance, mean, *biases, gravity, {GRAVITY: gravity})

    @property
    def is_ambiguous(self) -> bool:
        """Tell whether the data still allow poses that are far apart."""
        return self.rival is not None or bool(self.covariance.layout.ambiguous)

    def resolved(self) -> "State":
        """Return the state without its ambiguous blocks, whose variance goes into the pose."""
        state = self
        for block in self.covariance.layout.ambiguous:
            state = block.resolved(state)
        return state

    def has(self, block: Block) -> bool:
        return block in self.covariance.layout.sizes

    def value(self, part: Part) -> Array:
        return self.mean[self.covariance.layout[part]]

    def with_nominal(self, block: Block, nominal: Any) -> "State":
        return self._replace(nominal={**self.nominal, block: nominal})

    def with_value(self, part: Part, value: Array | float) -> "State":
        mean = self.mean.copy()
        mean[self.covariance.layout[part]] = value
        return self._holding(self.navigation, self.covariance, mean)

    def with_gravity(self, nominal: Vec3) -> "State":
        """Declare another gravity. Its estimated deviation stays."""
        gravity = tilted(nominal, *self.value(GRAVITY).tolist())
        return self._replace(gravity=gravity, nominal={**self.nominal, GRAVITY: nominal})

    def with_frozen(self, block: Block, directions: Array | None) -> "State":
        if self.frozen.get(block) is directions:
            return self
        frozen = {key: each for key, each in self.frozen.items() if key != block}
        return self._replace(frozen=frozen if directions is None else {**frozen, block: directions})

    def added(self, block: Block, noise: Array, jacobian: Jacobian = _EMPTY) -> "State":
        """Add a block, or members to one, whose error is J times the state's plus `noise`."""
        covariance = self.covariance.added(block, jacobian, noise)
        at = covariance.layout[block].stop - len(noise)
        mean = np.concatenate([self.mean[:at], np.zeros(len(noise)), self.mean[at:]])
        return self._replace(covariance=covariance, mean=mean)

    def calibrating(self, block: Block, prior: Prior) -> "State":
        """Start to estimate a block of calibration, or start again, from its nominal value."""
        noise = np.diag(prior.slab_variance)
        state = self.forgotten(block, noise) if self.has(block) else self.added(block, noise)
        priors = (
            {block: prior} | {**self.priors, block: prior}
            if prior.slab_variance.any()
            else self.priors
        )
        return state.with_value(block, 0.0)._replace(priors=priors)

    def removed(self, part: Block | Members) -> "State":
        """Marginalise a block, or some of its members."""
        block = part if isinstance(part, Block) else part.block
        if not self.has(block):
            return self
        mean = np.delete(self.mean, self.covariance.layout.rows(part))
        state = self._replace(covariance=self.covariance.removed(part), mean=mean)
        if state.has(block):
            return state
        return state._replace(nominal={b: each for b, each in self.nominal.items() if b != block})

    def without(self, is_removed: Callable[[Block], bool]) -> "State":
        """Marginalise every block of a kind."""
        state = self
        for block in filter(is_removed, self.covariance.layout.sizes):
            state = state.removed(block)
        return state

    def unanchored(self) -> "State":
        """Marginalise what was placed from the vehicle's pose, before that is moved or turned."""
        return self.without(lambda block: block.is_anchored)

    def forgotten(self, part: Part, noise: Array) -> "State":
        """Give a part this covariance, independent of all else. Its value stays."""
        return self.with_covariance(self.covariance.replaced(part, {}, noise))

    def inflated(self, part: Part, noise: Array) -> "State":
        return self.with_covariance(self.covariance.inflated(part, noise))

    def corrected(self, error: Array) -> "State":
        """Add an estimate of the error, by the group's exponential. The covariance is unchanged."""
        layout, mean = self.covariance.layout, self.mean + error
        mean[_NAVIGATION] = 0.0
        a, b, c, x, y, z, u, v, w = error[_NAVIGATION].tolist()
        turn, moves = (a, b, c), ((x, y, z), (u, v, w))
        along_arc = None
        if a * a + b * b + c * c > 1e-6:
            along_arc = rot.integrals(turn)[0].T
            moves = np.dot(moves, along_arc).tolist()
        for block in layout.nonlinear:
            rows = layout[block]
            mean[rows] = block.retracted(self.mean[rows], error[rows], along_arc)
        navigation = self.navigation.boxplus(turn, *moves)
        return self._holding(navigation, self.covariance, mean)

    def with_covariance(self, covariance: Covariance) -> "State":
        return State(self.stamp_ns, self.navigation, covariance, *self[3:])

    def is_finite(self) -> bool:
        q_xyzw, position, velocity = self.navigation
        return math.isfinite(sum(q_xyzw + position + velocity)) and self.covariance.is_finite()

    def is_sound(self) -> bool:
        """Tell, at some cost, whether all is finite and the covariance positive semi-definite."""
        matrix = self.covariance.of(tuple(self.covariance.layout.sizes))
        if not (self.is_finite() and np.isfinite(matrix).all() and np.isfinite(self.mean).all()):
            return False
        eigenvalues = np.linalg.eigvalsh(matrix)
        return bool(eigenvalues[0] > -1e-9 * eigenvalues[-1])

    def _holding(self, navigation: ExtendedPose, covariance: Covariance, mean: Array) -> "State":
        a, b, c, x, y, z, more_x, more_y = mean[_SLOW].tolist()
        gravity = tilted(self.nominal[GRAVITY], more_x, more_y)
        return State(
            self.stamp_ns, navigation, covariance, mean, (a, b, c), (x, y, z), gravity, *self[7:]
        )


def tilted(gravity: Vec3, more_x: float, more_y: float) -> Vec3:
    """Add to gravity's x and y, keeping its length and a tilt of at most 60 degrees."""
    if not (more_x or more_y):
        return gravity
    length, x, y = math.hypot(*gravity), gravity[0] + more_x, gravity[1] + more_y
    share = min(0.866 * length / (math.hypot(x, y) + 1e-300), 1.0)
    x, y = share * x, share * y
    return x, y, math.copysign(math.sqrt(length * length - x * x - y * y), gravity[2])
