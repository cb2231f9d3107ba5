"""The yaw about a lone small tag, which its picture gives only roughly, and with either sign.

A turn δ about the vertical through the tag changes nothing that the IMU or odometry measures, and
the picture is far from linear in it. It is linear in a = (cos δ, sin δ), though. So the filter
estimates a as a free vector, by which the tag seems turned, and |a| = 1 is applied only to what is
published. The distribution on that circle has a peak for each of the two planar poses.
"""

import math
from typing import NamedTuple

import numpy as np

from ....core.calibration.extrinsics import sensor_blocks
from ....core.ekf.blocks import ATTITUDE, GRAVITY, NAVIGATION, Block, Members
from ....core.ekf.covariance import Jacobian
from ....core.ekf.recentring import recentring
from ....core.ekf.state import State
from ....core.ekf.update import without_frozen
from ....core.geometry import rotation as rot
from ....core.geometry.extended_pose import ExtendedPose
from ....core.geometry.rotation import Array
from ..blocks import TAGS
from ..store import estimates_of, slots_of

_LINEAR_YAW_STDDEV = 0.025
"""Radians. A tag whose attitude to the camera is known this well is left to the filter."""

_ANGLES = np.linspace(-math.pi, math.pi, 1440, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_UNTURNED, _BETWEEN_ANGLES = np.array([1.0, 0.0]), (_ANGLES[1] - _ANGLES[0]) ** 2 / 12.0


class _TagYaw(Block):
    def resolved(self, state: State) -> State:
        return without_tag_yaw(state)


TAG_YAW = _TagYaw("a lone tag's apparent yaw, as cos - 1, sin", 2, is_local=True, is_ambiguous=True)


class LoneTag(NamedTuple):
    """The block's nominal value: the tag's id, and the camera that sees it."""

    key: int
    sensor: str


def with_tag_yaw(state: State, lone: LoneTag) -> State:
    """Move the yaw's error about this tag from the vehicle into `TAG_YAW`, if it is vague."""
    if state.has(TAG_YAW) or not any(state.gravity):
        return state
    tag, up = _tag(state, lone), _up(state)
    if (
        state.covariance.through(_turn_apart(state, lone, up[None])).item()
        < (2.0 * _LINEAR_YAW_STDDEV) ** 2
    ):
        return state
    other = 0.0 if state.rival is None else state.rival[:3].dot(state.rival[:3])
    state = state.unanchored()._replace(rival=None)
    state = state.added(TAG_YAW, np.diag([1.0, other]), {ATTITUDE: np.outer((0.0, -1.0), up)})
    orbit = _by_tag_yaw(state.navigation, _centre(state, tag), up)[:, 1]
    jacobian: Jacobian = {NAVIGATION: np.eye(9) + np.outer(orbit, np.append(up, np.zeros(6)))}
    covariance = state.covariance.replaced(NAVIGATION, jacobian, np.zeros((9, 9)))
    return state.with_covariance(covariance).with_nominal(TAG_YAW, lone)


def turned_spokes(state: State, spokes: Array) -> tuple[Array, Array]:
    """Return the tag's spokes as they seem, and their derivatives (..., 3, 2) by the block."""
    across = spokes.dot(rot.skew(-_up(state)))
    slopes = np.stack([across.dot(rot.skew(_up(state))), across], axis=-1)
    return spokes + slopes.dot(state.value(TAG_YAW)), slopes


def is_decided(state: State) -> bool:
    """Tell whether the yaw about the tag is known well enough to be linearised.

    The tag's tilt counts too, since it foreshortens the tag as the yaw does.
    """
    tilt = state.covariance.through(
        _turn_apart(state, state.nominal[TAG_YAW], rot.skew(_up(state)))
    )
    return bool(tilt.trace() + _on_circle(state)[-1].trace() < _LINEAR_YAW_STDDEV**2)


def without_tag_yaw(state: State) -> State:
    """Apply |a| = 1, and turn the vehicle about the tag by the mean of δ, with its spread."""
    if not state.has(TAG_YAW):
        return state
    HP, innovation_cov, step, scatter = _on_circle(state)
    gain = without_frozen(state, np.linalg.solve(innovation_cov, HP).T, HP)
    point = state.corrected(gain.dot(step))
    covariance = state.covariance.updated(
        gain, HP, innovation_cov + scatter, recentring(state, point)
    )
    state = point.with_covariance(covariance)

    tag, up = _tag(state, state.nominal[TAG_YAW]), _up(state)
    centre, (x, y) = _centre(state, tag), (_UNTURNED + state.value(TAG_YAW)).tolist()
    q_xyzw, position, velocity = state.navigation
    back, arm = rot.exp((-math.atan2(y, x) * up).tolist()), rot.subtract(position, centre)
    turned = ExtendedPose(
        rot.multiply(back, q_xyzw),
        rot.add(centre, rot.rotate(back, arm)),
        rot.rotate(back, velocity),
    )

    # Only the errors against the tag's centre and against gravity turn with the vehicle.
    turn, by_tag = np.kron(np.eye(3), rot.to_matrix(back)), np.zeros((9, 6))
    by_tag[3:6, :3] = np.eye(3) - turn[:3, :3]
    tilt = rot.skew(-up)[:, :2] / math.hypot(*state.gravity)
    jacobian: Jacobian = {
        NAVIGATION: turn,
        TAG_YAW: _by_tag_yaw(turned, centre, up).dot([[x, y], [-y, x]]) / math.hypot(x, y),
        GRAVITY: (_by_turn(turned, centre) - turn.dot(_by_turn(state.navigation, centre))).dot(
            tilt
        ),
        tag: by_tag,
    }
    covariance = state.covariance.replaced(NAVIGATION, jacobian, np.zeros((9, 9)))
    state = state._replace(navigation=turned, covariance=covariance)
    return state.removed(TAG_YAW).unanchored()


def _on_circle(state: State) -> tuple[Array, Array, Array, Array]:
    """Return H P and H P H' for a as the camera sees it now, whose own yaw may have drifted.

    Then return the step to the circle at the mean of δ, and the second moment about that point.
    """
    facing = _UNTURNED + state.value(TAG_YAW)
    tangent = np.outer(facing[::-1] * (-1.0, 1.0), _up(state))
    columns, jacobian = state.covariance.layout.joined(
        {TAG_YAW: np.eye(2), **_turn_apart(state, state.nominal[TAG_YAW], tangent)}
    )
    HP = state.covariance.premultiplied(columns, jacobian)
    innovation_cov, gaps = HP[:, columns].dot(jacobian.T), _CIRCLE - facing
    squares = (gaps.dot(np.linalg.inv(innovation_cov)) * gaps).sum(axis=1)
    weights = np.exp(0.5 * (squares.min() - squares))
    weights /= weights.sum()
    mean = weights.dot(_CIRCLE)
    mean /= math.hypot(*mean)
    apart = _CIRCLE - mean
    return (
        HP,
        innovation_cov,
        mean - facing,
        (apart.T * weights).dot(apart) + _BETWEEN_ANGLES * np.eye(2),
    )


def _turn_apart(state: State, lone: LoneTag, by_turn: Array) -> Jacobian:
    """Return the Jacobian of a matrix times the tag's δθ less the camera's."""
    extrinsics = sensor_blocks(lone.sensor)[0]
    camera = state.navigation.pose @ state.nominal[extrinsics].imu_T_sensor
    return {
        ATTITUDE: -by_turn,
        extrinsics: np.hstack([-by_turn.dot(rot.to_matrix(camera.q_xyzw)), 0.0 * by_turn]),
        _tag(state, lone): np.hstack([0.0 * by_turn, by_turn]),
    }


def _by_turn(navigation: ExtendedPose, centre: rot.Floats) -> Array:
    """Return how the attitude, position and velocity change with a turn about the centre."""
    _, position, velocity = navigation
    return np.vstack([np.eye(3), rot.skew(rot.subtract(centre, position)), -rot.skew(velocity)])


def _by_tag_yaw(navigation: ExtendedPose, centre: rot.Floats, up: Array) -> Array:
    """Return how they change with a near (1, 0): away from the tag, and the other way round it."""
    orbit = _by_turn(navigation, centre).dot(up)
    return np.column_stack([np.cross(orbit.reshape(3, 3), up).ravel(), -orbit])


def _tag(state: State, lone: LoneTag) -> Members:
    return Members(TAGS, slots_of(state, TAGS, np.array([lone.key])))


def _centre(state: State, tag: Members) -> list[float]:
    return estimates_of(state, TAGS, tag.indices)[0, :3].tolist()


def _up(state: State) -> Array:
    return np.array(state.gravity) / -math.hypot(*state.gravity)
