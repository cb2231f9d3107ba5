"""The paper's matrices, written plainly, to hold the fast code against."""

import numpy as np
from scipy.spatial.transform import Rotation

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


def state_of(nav):
    return state(nav[:4], nav[4:7], nav[7:])


def random_nav(random):
    q_xyzw = random.normal(size=4)
    return (*(q_xyzw / np.linalg.norm(q_xyzw)).tolist(), *random.normal(0.0, 2.0, 6).tolist())


def perturbed(nav, error):
    attitude = Rotation.from_rotvec(error[:3]) * Rotation.from_quat(nav[:4])
    return (*attitude.as_quat().tolist(), *(np.array(nav[4:]) + error[3:9]).tolist())


def difference(a, b):
    turn = Rotation.from_quat(a[:4]) * Rotation.from_quat(b[:4]).inv()
    return np.concatenate([turn.as_rotvec(), np.subtract(a[4:], b[4:])])


def jacobian(function, size, step=1e-6):
    return np.column_stack([(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)])
