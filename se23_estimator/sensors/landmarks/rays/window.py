"""The window: clones of the camera's pose at its last pictures, and the tracks seen from them.

A clone is the camera's own pose when it took the picture. So the extrinsics and the time offset
enter once, as it is made, and are refined through their correlation with it.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ....core.calibration.sensor_view import TIME_COLUMN, SensorView
from ....core.ekf.blocks import POSITION, VELOCITY, Block, Columns, Members, Part, Shear
from ....core.ekf.state import State
from ....core.fusion.extrinsic_rows import sensor_by_imu
from ....core.geometry import rotation as rot
from ....core.geometry.rotation import Array
from ..sightings import block_diagonal
from .bearings import WIDTH, Bearings, is_seen

SHAKE = np.repeat([1e-3, 5e-4], 3)
"""Radians and metres by which a picture's pose departs from the IMU's, as the mount vibrates."""

_LEAST_ARM = 0.02
"""Metres. Clones that are closer together show no scale."""


class Window(NamedTuple):
    """The nominal value of a camera's clones, the oldest first."""

    poses: Array = np.empty((0, 7))
    """Rows of position and quaternion."""
    rates: Array = np.empty((0, 6))
    """Rows of angular velocity and velocity, in map axes, for a rolling shutter."""
    ids: Array = np.empty(0, dtype=np.int64)
    sightings: Array = np.empty((0, 0, WIDTH))
    """By track and clone: those that have not been fused yet."""


class Cameras(NamedTuple):
    """The clones as they are estimated."""

    map_R_camera: Array
    positions: Array
    rates: Array


@dataclass(frozen=True, eq=False)
class _Clones(Block):
    """Each has a twist (δθ, δp) in map axes about its own position, as the vehicle has."""

    sensor: str = ""

    def retracted(self, value: Array, error: Array, along_arc: Array | None) -> Array:
        if along_arc is None:
            return value + error
        so_far, step = value.reshape(-1, 6), error.reshape(-1, 6)
        turns = step[:, :3] + 0.5 * np.cross(step[:, :3], so_far[:, :3])
        return value + np.hstack([turns, step[:, 3:].dot(along_arc)]).ravel()

    def recentring(self, before: State, after: State) -> list[Shear]:
        steps = (before.value(self) - after.value(self)).reshape(-1, 6)
        jacobians = np.zeros((len(steps), 6, 6))
        jacobians[:, 3:, :3] = rot.skew(steps[:, 3:])
        return [Shear(self, self, block_diagonal(jacobians)), *self._by_scale(before, after)]

    def _by_scale(self, before: State, after: State) -> list[Shear]:
        """Return the shears that keep the scale unobservable across a correction.

        Whatever the correction moved by d gains the error s d, for an error s of the scale. One
        camera cannot see a scaling of the window with its points. Without this, that direction
        would change with each correction, and so seem to be observed.
        """
        moves = (after.value(self) - before.value(self)).reshape(-1, 6)[:, 3:]
        arms = after.nominal[self].poses[:, :3] + after.value(self).reshape(-1, 6)[:, 3:]
        arms, centre = arms - arms.sum(axis=0) / len(arms), moves.sum(axis=0) / len(moves)
        scale, own = np.zeros((2, len(arms), 6))
        scale[:, 3:] = arms / (np.einsum("ij,ij->", arms, arms) + len(arms) * _LEAST_ARM**2)
        own[:, 3:] = moves - centre
        (_, position, velocity), (_, new_position, new_velocity) = (
            before.navigation,
            after.navigation,
        )
        move = rot.subtract(rot.subtract(new_position, position), centre.tolist())
        steps: dict[Part, Any] = {(POSITION, VELOCITY): move + rot.subtract(new_velocity, velocity)}
        if after.has(points := points_of(self.sensor)):
            steps[points] = (after.value(points) - before.value(points)).reshape(-1, 3) - centre
        steps[self] = own
        return [Shear(part, self, np.outer(step, scale)) for part, step in steps.items()]


@cache
def points_of(sensor: str) -> Block:
    return Columns(f"SLAM points of {sensor}", 3, is_local=True, is_anchored=True)


@cache
def clones_of(sensor: str) -> Block:
    return _Clones(f"poses of {sensor}", 6, is_local=True, is_anchored=True, sensor=sensor)


def cameras_of(state: State, block: Block) -> Cameras:
    window, deviations = state.nominal[block], state.value(block).reshape(-1, 6)
    q_xyzw = rot.turned_each(deviations[:, :3], window.poses[:, 3:])
    return Cameras(rot.matrices_of(q_xyzw), window.poses[:, :3] + deviations[:, 3:], window.rates)


def with_picture(
    state: State, block: Block, seen: Bearings, view: SensorView, jitter: float
) -> State:
    """Add a clone, and what it sees. `jitter` is the variance of the picture's stamp."""
    window: Window = state.nominal.get(block, Window())
    pose, by_imu = state.navigation.pose @ view.mount, sensor_by_imu(state, view)
    jacobian = by_imu.dot(view.equivalent)
    rates, by_turn = jacobian[:, TIME_COLUMN], view.blur * by_imu[:, :3]
    noise = jitter * np.outer(rates, rates) + by_turn.dot(by_turn.T) + np.diag(SHAKE**2)
    ids = np.union1d(window.ids, seen.ids)
    sightings = np.zeros((len(ids), len(window.poses) + 1, WIDTH))
    sightings[ids.searchsorted(window.ids), :-1] = window.sightings
    sightings[ids.searchsorted(seen.ids), -1] = seen.sightings
    poses = np.vstack([window.poses, pose.position + pose.q_xyzw])
    window = Window(poses, np.vstack([window.rates, rates]), ids, sightings)
    return state.added(block, noise, {view.parts: jacobian}).with_nominal(block, window)


def without_tracks(state: State, block: Block, gone: Array) -> State:
    window, kept = state.nominal[block], ~gone
    window = window._replace(ids=window.ids[kept], sightings=window.sightings[kept])
    return state.with_nominal(block, window)


def without_oldest(state: State, block: Block) -> State:
    poses, rates, ids, sightings = state.nominal[block]
    kept = is_seen(sightings[:, 1:]).any(axis=1)
    window = Window(poses[1:], rates[1:], ids[kept], sightings[kept, 1:])
    return state.removed(Members(block, np.arange(1))).with_nominal(block, window)
