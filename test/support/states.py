"""States to try measurements on, and the check that every measurement's Jacobian must pass."""

from copy import copy

import numpy as np

from se23_estimator import Config
from se23_estimator.core.state.blocks import PLACED, POSE
from se23_estimator.core.state.point_set import PointSet
from se23_estimator.core.state.state import State

from . import matrices as m


def random_state(random, landmarks=0):
    state = State.initial(0, m.random_navigation(random), Config())
    if landmarks:
        positions = random.normal(0.0, 4.0, (landmarks, 3))
        points = PointSet(np.arange(landmarks), positions, *np.zeros((2, landmarks), dtype=int))
        by_pose = {POSE: random.normal(size=(3 * landmarks, 6))}
        state.add_members(PLACED, points, by_pose, np.eye(3 * landmarks))
    return state


def whole_jacobian(state, measurement):
    layout = state.covariance.layout
    matrix = np.zeros((len(measurement.residual), layout.size))
    columns, joined = layout.joined(measurement.jacobian)
    matrix[:, columns] = joined
    return matrix


def assert_jacobian_is_right(state, measure, tolerance=1e-6):
    """`measure` takes a state. What it measures must be as `state` expects, with no noise."""

    def residual(error):
        wrong = copy(state)
        wrong.correct(-error)
        return measure(wrong).residual

    expected = m.jacobian(residual, state.covariance.layout.size)
    assert np.abs(expected).max() > 0.0
    found = whole_jacobian(state, measure(state))
    assert np.allclose(found, expected, atol=tolerance * np.abs(expected).max())
