"""Random paths through a room of 8 by 6 m: hand-held, of a drone, and on wheels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from se23_estimator.core.geometry.rotation import Array
from se23_estimator.datasets.simulated import START_NS
from se23_estimator.datasets.trajectory import Trajectory

GRAVITY = np.array([0.0, 0.0, -9.81])
_STEP_S, _STARTING_S = 1e-3, 2.0

Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Motion:
    """The position, and the attitude, at any times in seconds."""

    position: Curve
    attitude: Callable[[Array], Rotation]

    def truth(self, seconds: Array) -> Trajectory:
        stamps_ns = START_NS + np.round(seconds * 1e9).astype(np.int64)
        velocities = _slope(self.position)(seconds)
        q_xyzw = self.attitude(seconds).as_quat()
        return Trajectory(stamps_ns, self.position(seconds), q_xyzw, velocities)

    def readings(self, seconds: Array) -> tuple[Array, Array]:
        """Return what a perfect gyro and accelerometer read."""
        before, now, after = (self.attitude(seconds + k * _STEP_S) for k in (-1, 0, 1))
        force = _slope(_slope(self.position))(seconds) - GRAVITY
        return (before.inv() * after).as_rotvec() / (2.0 * _STEP_S), now.inv().apply(force)


def _slope(curve: Curve) -> Curve:
    return lambda t: (curve(t + _STEP_S) - curve(t - _STEP_S)) / (2.0 * _STEP_S)


def waves(random: np.random.Generator, sizes: list[float], low: float, high: float) -> Curve:
    """Return sums of three sines, of `low` to `high` rad/s, that stay within `sizes`."""
    rates, phases = (
        random.uniform(low, high, (3, len(sizes))),
        random.uniform(0, 7, (3, len(sizes))),
    )
    return lambda t: np.sin(t[:, None, None] * rates + phases).mean(axis=1) * sizes


def after_rest(rest_s: float) -> Curve:
    """Return a clock that stands still at first, and then smoothly gathers speed."""

    def clock(seconds: Array) -> Array:
        share = np.clip((seconds - rest_s) / _STARTING_S, 0.0, 1.0)
        ramp = share**4 * (2.5 - 3.0 * share + share**2)
        return _STARTING_S * ramp + np.maximum(seconds - rest_s - _STARTING_S, 0.0)

    return clock


def _heading(random: np.random.Generator) -> Curve:
    first, rate = random.uniform(0.0, 7.0), random.choice([-1, 1]) * random.uniform(0.15, 0.3)
    swing = waves(random, [1.0], 0.3, 0.9)
    return lambda t: first + rate * t + swing(t)[:, 0]


def _yawed(angles: Array) -> Rotation:
    return Rotation.from_rotvec(np.outer(angles, (0.0, 0.0, 1.0)))


def hand_held(random: np.random.Generator, rest_s: float) -> Motion:
    clock, heading = after_rest(rest_s), _heading(random)
    walk, steps = waves(random, [2.3, 1.6, 0.3], 0.25, 0.8), waves(random, [0.02] * 3, 7.0, 13.0)
    sway, tremor = waves(random, [0.3] * 3, 1.2, 3.5), waves(random, [0.015] * 3, 12.0, 30.0)
    return Motion(
        lambda t: walk(clock(t)) + steps(clock(t)) + (0.0, 0.0, 1.3),
        lambda t: (
            _yawed(heading(clock(t))) * Rotation.from_rotvec(sway(clock(t)) + tremor(clock(t)))
        ),
    )


def drone(random: np.random.Generator, rest_s: float) -> Motion:
    """Its thrust is along its own z axis, but for a little wobble."""
    clock, heading = after_rest(rest_s), _heading(random)
    path, wobble = waves(random, [2.3, 1.6, 0.5], 0.3, 1.0), waves(random, [0.015] * 3, 6.0, 16.0)

    def position(seconds: Array) -> Array:
        return path(clock(seconds)) + np.array([0.0, 0.0, 1.3])

    def attitude(seconds: Array) -> Rotation:
        thrust = _slope(_slope(position))(seconds) - GRAVITY
        lean = np.cross((0.0, 0.0, 1.0), thrust) / np.linalg.norm(thrust, axis=1, keepdims=True)
        return Rotation.from_rotvec(lean + wobble(clock(seconds))) * _yawed(heading(clock(seconds)))

    return Motion(position, attitude)


def wheeled(random: np.random.Generator, rest_s: float) -> Motion:
    """It drives laps of an uneven shape, at an uneven speed, and rocks a little."""
    clock, rate = after_rest(rest_s), random.choice([-1, 1]) * random.uniform(0.22, 0.35)
    pace, rocking = waves(random, [0.25], 0.3, 0.8), waves(random, [0.004, 0.004, 0.0], 6.0, 16.0)
    first, dent = random.uniform(0.0, 7.0, 2)

    def lap(angle: Array) -> Array:
        radius = 1.0 + 0.15 * np.sin(3.0 * angle + dent)
        x, y = 2.1 * radius * np.cos(angle), 1.4 * radius * np.sin(angle)
        return np.column_stack([x, y, np.full(len(angle), 0.3)])

    def angle_at(seconds: Array) -> Array:
        return first + rate * clock(seconds) + pace(clock(seconds))[:, 0]

    def attitude(seconds: Array) -> Rotation:
        x, y, _ = rate * _slope(lap)(angle_at(seconds)).T
        return _yawed(np.arctan2(y, x)) * Rotation.from_rotvec(rocking(clock(seconds)))

    return Motion(lambda t: lap(angle_at(t)), attitude)


KINDS = {"hand-held": hand_held, "drone": drone, "wheeled": wheeled}
