import numpy as np
import pytest

from se23_estimator.core.fitting.pose_fit import PoseFit, matches_of
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.core.measurements import estimated_points as estimated
from se23_estimator.core.measurements.fitted_pose import fit_error, fitted_pose
from se23_estimator.core.measurements.mapped_points import mapped_points
from se23_estimator.core.state.blocks import PLACED, Members
from support.flights import OPTICAL
from support.states import assert_jacobian_is_right, random_state, whole_jacobian

pytestmark = pytest.mark.parametrize("seed", range(3))


def seen(state, landmarks, random):
    roots = random.normal(0.0, 0.1, (len(landmarks), 3, 3))
    points = (state.navigation.pose @ OPTICAL).inverse().apply(landmarks)
    return points, roots @ roots.transpose(0, 2, 1) + 1e-3 * np.eye(3)


def test_fitted_pose(seed):
    random = np.random.default_rng(seed)
    state, pivot = random_state(random), random.normal(0.0, 4.0, 3)
    in_body = tuple(state.navigation.pose.inverse().apply(pivot))
    fit = PoseFit(state.navigation.q_xyzw, tuple(pivot), in_body, np.eye(6), 0.0)
    assert_jacobian_is_right(
        state, lambda s: fitted_pose(s.navigation, fit, fit_error(s.navigation, fit))
    )


def test_a_pose_far_off_is_measured_exactly(seed):
    random = np.random.default_rng(seed)
    estimate = random_state(random).navigation
    turn, move = random.uniform(0.5, 1.5, 3), random.normal(0.0, 50.0, 3)
    truth = estimate.plus(turn, move, rot.ZERO)
    pivot = tuple(truth.pose.apply(np.ones(3)))
    fit = PoseFit(truth.q_xyzw, pivot, (1.0, 1.0, 1.0), np.eye(6), 0.0)
    measurement = fitted_pose(estimate, fit, fit_error(estimate, fit))
    (jacobian,) = measurement.jacobian.values()
    assert np.allclose(measurement.residual, jacobian @ np.r_[turn, move])


@pytest.mark.parametrize("count", [1, 2, 8])
def test_mapped_points(seed, count):
    random = np.random.default_rng(seed)
    state, landmarks = random_state(random), random.normal(0.0, 4.0, (count, 3))
    points, covariances = seen(state, landmarks, random)
    matches = matches_of(points, landmarks, covariances)
    assert_jacobian_is_right(state, lambda s: mapped_points(s.navigation.pose, OPTICAL, matches))


def test_estimated_points(seed):
    random = np.random.default_rng(seed)
    state, members = random_state(random, landmarks=5), Members(PLACED, np.array([3, 0, 4]))
    points, covariances = seen(state, state.sets[PLACED].positions[members.indices], random)

    def measure(state):
        return estimated.estimated_points(state, OPTICAL, members, points, covariances)

    assert_jacobian_is_right(state, measure)
    jacobian, layout = whole_jacobian(state, measure(state)), state.covariance.layout
    spread = jacobian @ state.covariance.of(tuple(layout.sizes)) @ jacobian.T + measure(state).noise
    turn = rot.to_matrix((state.navigation.pose @ OPTICAL).q_xyzw)
    each = estimated.point_innovations(state, OPTICAL, members, covariances)
    assert np.allclose(turn @ each[1] @ turn.T, spread[3:6, 3:6])
