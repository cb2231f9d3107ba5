"""States to try measurements on, and the check that every measurement's Jacobian must pass."""

import numpy as np

from se23_estimator import Config, Pose
from se23_estimator.core.ekf.state import State
from se23_estimator.core.fusion.context import Context, ImuStatistics, Moment
from se23_estimator.core.fusion.starting import started_at

from . import matrices as m


def random_state(random):
    return State.initial(0, m.random_navigation(random), Config())


def context_of(state, reading=(0.3, -0.2, 0.5, 0.0, 0.0, 9.81)):
    moment = Moment(0, reading, 0.005, ImuStatistics(), lambda _: [reading], Pose())
    return Context(Config(), moment, started_at(0, Pose(), Config())._replace(state=state))


def whole_jacobian(state, measurement):
    layout = state.covariance.layout
    matrix = np.zeros((len(measurement.residual), layout.size))
    columns, joined = layout.joined(measurement.jacobian)
    matrix[:, columns] = joined
    return matrix


def assert_jacobian_is_right(state, measure, tolerance=1e-6):
    """`measure` takes a state. What it measures must be as `state` expects, with no noise."""
    size = state.covariance.layout.size
    expected = m.jacobian(lambda error: measure(state.corrected(-error)).residual, size)
    assert np.abs(expected).max() > 0.0
    found = whole_jacobian(state, measure(state))
    assert np.allclose(found, expected, atol=tolerance * np.abs(expected).max())
