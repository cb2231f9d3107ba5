"""Points of landmarks whose positions are in the state."""

import numpy as np

from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Array
from ..state.blocks import POSE, Members
from ..state.covariance import Jacobian
from ..state.state import State
from .measurement import Measurement
from .sensor_view import SensorView


def estimated_points(
    state: State, imu_T_sensor: Pose, seen: Members, points: Array, covariances: Array
) -> Measurement:
    """Measure R y = p - P in map axes, where y is a point on the IMU and p its landmark."""
    arms, noise = in_map_axes(state, imu_T_sensor, points, covariances)
    expected = state.sets[seen.block].positions[seen.indices] - state.navigation.position
    jacobian: Jacobian = {POSE: -arm_jacobian(expected), seen: np.eye(points.size)}
    return Measurement((arms - expected).ravel(), jacobian, block_diagonal(noise))


def point_innovations(state: State, sensor: SensorView, seen: Members, covariances: Array) -> Array:
    """Return the diagonal blocks of that measurement's H P H' + R, in the sensor's axes."""
    covariance, navigation = state.covariance, state.navigation
    arms = state.sets[seen.block].positions[seen.indices] - navigation.position
    lever, pose = arm_jacobian(arms).reshape(-1, 3, 6), sensor.jacobian({POSE: np.eye(6)})
    shared = (covariance.of(seen, sensor.parts) @ pose[sensor.parts].T).reshape(-1, 3, 6)
    shared -= 0.5 * lever @ covariance.through(pose)
    shared = shared @ lever.transpose(0, 2, 1)
    spread = covariance.of_each(seen) - shared - shared.transpose(0, 2, 1)
    turn = rot.to_matrix(rot.multiply(navigation.q_xyzw, sensor.mount.q_xyzw))
    return turn.T @ spread @ turn + covariances


def in_map_axes(
    state: State, imu_T_sensor: Pose, points: Array, covariances: Array
) -> tuple[Array, Array]:
    """Return the arms from the IMU to measured points, and their covariances."""
    from_imu = Pose(state.navigation.q_xyzw) @ imu_T_sensor
    turn = rot.to_matrix(from_imu.q_xyzw)
    return from_imu.apply(points), turn @ covariances @ turn.T


def arm_jacobian(arms: Array) -> Array:
    """Return how the ends of arms fixed to the IMU move with its attitude and position."""
    return np.hstack([-rot.skew(arms).reshape(-1, 3), np.tile(np.eye(3), (len(arms), 1))])


def block_diagonal(blocks: Array) -> Array:
    count, rows, columns = blocks.shape
    matrix, index = np.zeros((count, rows, count, columns)), np.arange(count)
    matrix[index, :, index] = blocks
    return matrix.reshape(count * rows, -1)


def unbiased(expected: Array, points: Array, covariances: Array) -> tuple[Array, Array]:
    """Linearise triangulated points about their expected place instead of the measured one.

    Their noise is even in bearing and inverse range, while their covariance follows the measured
    ray and range. Weights that depend on the noise in this way would shrink the whole map.
    """
    reach, measured = (np.linalg.norm(v, axis=1)[:, None] + 1e-12 for v in (expected, points))
    wanted, rays, ratio = expected / reach, points / measured, reach / measured
    along = np.einsum("ni,nij,nj->n", rays, covariances, rays)
    chosen = (along > 0.8 * np.einsum("ijj->i", covariances)) & (np.abs(ratio[:, 0] - 1.0) < 0.7)

    across_wanted, across_rays = (np.eye(3) - v[:, :, None] * v[:, None] for v in (wanted, rays))
    moved = expected * (2.0 - ratio) + reach * np.einsum("nij,nj->ni", across_wanted, rays)
    carry = across_wanted @ across_rays + (ratio * wanted)[:, :, None] * rays[:, None]
    carry *= ratio[:, :, None]
    carried = carry @ covariances @ carry.transpose(0, 2, 1)
    return np.where(chosen[:, None], moved, points), np.where(
        chosen[:, None, None], carried, covariances
    )
