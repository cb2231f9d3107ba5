"""Which axes a pose measures, by its covariance, and how well."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...core.config import PoseSettings
from ...core.errors import InputError
from ...core.fusion.snapshot import Quantities
from ...core.geometry import rotation as rot
from ...core.geometry.pose import Pose, checked_pose
from ...core.geometry.rotation import Array

_YAW, _X, _Y, _Z = 2, 3, 4, 5

_VAGUEST = np.repeat([1.0, 9998.0], 3)
"""Variances in rad² and m². Publishers give 9999 or more for what they do not measure."""

_ROUNDING = 1e-9
"""The variance of particles that coincide comes out as up to this, with either sign."""

_NO_HEIGHT, _FURTHEST = 100.0, 1e9


class Measured(NamedTuple):
    """`axes` index what is measured of (δθ, δp) in map axes, and `covariance` is over those."""

    pose: Pose
    axes: Array
    covariance: Array
    tilt: bool
    yaw: bool
    z: bool
    is_planar: bool
    """Whether its publisher takes the height for 0."""

    @property
    def xy(self) -> bool:
        return _X in self.axes and _Y in self.axes

    @property
    def provides(self) -> Quantities:
        is_level = _X in self.axes or _Y in self.axes
        given = {"position": is_level, "height": self.z, "heading": self.yaw}
        return frozenset(name for name, holds in given.items() if holds)

    def variances(self) -> Array:
        """Return all six, with 0 for what is not measured."""
        return np.bincount(self.axes, self.covariance.diagonal(), 6)


def covariance_of(given: Any) -> Array:
    """Put the rotation first. A leading -1 means that no covariance is known."""
    try:
        matrix = np.zeros((6, 6)) if given is None else np.array(given, float).reshape(6, 6)
    except (TypeError, ValueError) as error:
        raise InputError("a pose's covariance takes 6 x 6 numbers") from error
    return np.zeros((6, 6)) if matrix[0, 0] == -1.0 else np.roll(matrix, 3, (0, 1))


def measured_of(
    given: Pose, covariance: Array, map_T_parent: Pose | None, floors: PoseSettings
) -> Measured:
    """Return it in map axes, never surer than the floors, or raise `InputError` if it is of no use.

    What is measured is told in the publisher's own axes. Turned first, a variance of 10⁶ would
    leak into the others.
    """
    if not (any(given.position) or any(given.q_xyzw)):
        raise InputError("all its numbers are zero; check whether its publisher has lost track")
    variances = np.where(np.abs(covariance.diagonal()) < _ROUNDING, 0.0, covariance.diagonal())
    blank = _left_blank(given, variances, covariance.diagonal() != 0.0)
    used = (variances >= 0.0) & (variances <= _VAGUEST) & ~blank
    used[:3] &= math.hypot(*given.q_xyzw) > 0.0 and used[_YAW]
    x, y, z = (
        e if use or math.isfinite(e) else 0.0
        for e, use in zip(given.position, used[3:], strict=True)
    )
    pose = checked_pose(given.q_xyzw if used[_YAW] else rot.NO_ROTATION, (x, y, z), "it")
    if floors.scale != 1.0:
        pose = Pose(pose.q_xyzw, rot.scaled(pose.position, floors.scale))
        covariance = covariance * np.outer(*[np.repeat([1.0, floors.scale], 3)] * 2)
    is_planar = bool(used[_X] and used[_Y] and not (used[_Z] or pose.position[2]))
    covariance = np.where(np.outer(used, used), 0.5 * (covariance + covariance.T), 0.0)
    if not (np.isfinite(covariance).all() and _is_semi_definite(covariance[used][:, used])):
        covariance = np.diag(np.where(used, variances, 0.0))
    if map_T_parent is not None:
        turn = np.kron(np.eye(2), rot.to_matrix(map_T_parent.q_xyzw))
        pose, covariance = map_T_parent @ pose, turn.dot(covariance).dot(turn.T)
        used = used[np.abs(turn).argmax(axis=1)]
    used[:_YAW] = used[: _YAW + 1].all()
    if not (used.any() and math.hypot(*pose.position) < _FURTHEST):
        raise InputError("its numbers are absurd or declared as not measured; check its publisher")
    axes, least = used.nonzero()[0], np.repeat([floors.attitude_stddev, floors.position_stddev], 3)
    own = covariance[axes][:, axes]
    # The small share keeps a singular covariance positive definite.
    own = own + np.diag(np.maximum(least[axes] ** 2 - own.diagonal(), 1e-3 * own.diagonal()))
    return Measured(pose, axes, own, bool(used[0]), bool(used[_YAW]), bool(used[_Z]), is_planar)


def _is_semi_definite(matrix: Array) -> bool:
    return not len(matrix) or bool(np.linalg.eigvalsh(matrix)[0] >= 0.0)


def _left_blank(given: Pose, variances: Array, is_filled: Array) -> Array:
    """Tell which axes the publisher never filled in: exactly zero, and with no variance."""
    (x, y, z, _), blank = given.q_xyzw, np.equal(variances, 0.0)
    blank[:_YAW] &= x == y == 0.0
    blank[_YAW] &= x == y == z == 0.0 and not is_filled[_YAW]
    is_level_blank = not (any(given.position[:2]) or is_filled[[_X, _Y]].any())
    blank[[_X, _Y]] = is_level_blank and any(0.0 < variances[i] < _VAGUEST[i] for i in (_YAW, _Z))
    blank[_Z] = given.position[2] == 0.0 and not 0.0 < variances[_Z] < _NO_HEIGHT
    return blank
