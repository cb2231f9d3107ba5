"""The paper's matrices, written plainly, to hold the fast code against."""

import numpy as np
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from se23_estimator.core.geometry.extended_pose import ExtendedPose

seeds = st.integers(0, 2**32 - 1)
angles = st.sampled_from([0.0, 1e-13, 1e-6, 0.049, 0.051, 1.0, np.pi - 1e-9, np.pi])

GRAVITY = np.array([0.0, 0.0, -9.81])


def cross(v):
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])


def u(omega, v, a, kappa):
    matrix = np.zeros((5, 5))
    matrix[:3] = np.column_stack([cross(omega), v, a])
    matrix[4, 3] = kappa
    return matrix


def state(q_xyzw, position, velocity):
    matrix = np.eye(5)
    matrix[:3] = np.column_stack([Rotation.from_quat(q_xyzw).as_matrix(), position, velocity])
    return matrix


def random_navigation(random):
    q_xyzw, (position, velocity) = random.normal(size=4), random.normal(0.0, 2.0, (2, 3)).tolist()
    unit = (q_xyzw / np.linalg.norm(q_xyzw)).tolist()
    return ExtendedPose(tuple(unit), tuple(position), tuple(velocity))


def perturbed(navigation, error):
    attitude = Rotation.from_rotvec(error[:3]) * Rotation.from_quat(navigation.q_xyzw)
    parts = attitude.as_quat(), navigation.position + error[3:6], navigation.velocity + error[6:9]
    return ExtendedPose(*(tuple(part.tolist()) for part in parts))


def difference(a, b):
    turn = Rotation.from_quat(a[0]) * Rotation.from_quat(b[0]).inv()
    return np.concatenate([turn.as_rotvec(), *np.subtract(a[1:], b[1:])])


def jacobian(function, size, step=1e-6):
    return np.column_stack([(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)])


def random_turn(seed, angle):
    axis = np.random.default_rng(seed).normal(size=3)
    return axis / np.linalg.norm(axis) * angle
