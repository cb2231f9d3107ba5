import numpy as np
import pytest
from scipy import stats

from se23_estimator.core.ekf.blocks import ATTITUDE, GYRO_BIAS, IMU_STATE, POSE
from se23_estimator.core.ekf.covariance import Covariance
from se23_estimator.core.ekf.gate import chi2, inliers_of
from se23_estimator.core.ekf.innovation import innovation_of
from se23_estimator.core.ekf.measurement import Measurement
from se23_estimator.core.ekf.recentring import recentring
from se23_estimator.core.ekf.update import gain_of
from se23_estimator.core.geometry import rotation as rot
from se23_estimator.sensors.landmarks.blocks import SLAM_POINTS
from support.states import random_state


def made(rows=4):
    random = np.random.default_rng(0)
    state, root = random_state(random), random.normal(size=(17, 17))
    state = state._replace(covariance=Covariance(state.covariance.layout, root @ root.T))
    jacobian = random.normal(size=(rows, 17))
    return (
        state,
        root @ root.T,
        Measurement(random.normal(size=rows), {IMU_STATE: jacobian}),
        jacobian,
    )


def test_the_gain_is_the_textbook_one():
    state, prior, measurement, h = made()
    gain, correction = gain_of(state, innovation_of(state, measurement))
    assert np.allclose(gain, prior @ h.T @ np.linalg.inv(h @ prior @ h.T + np.eye(4)))
    assert np.allclose(correction, gain @ measurement.residual)


def test_with_a_block_frozen_the_others_move_as_if_it_were_known():
    state, prior, measurement, h = made()
    state, rows = state.with_frozen(GYRO_BIAS, np.eye(3)), state.covariance.layout[GYRO_BIAS]
    known = prior - prior[:, rows] @ np.linalg.solve(prior[rows, rows], prior[rows])
    gain, _ = gain_of(state, innovation_of(state, measurement))
    assert np.allclose(gain, known @ h.T @ np.linalg.inv(h @ known @ h.T + np.eye(4)))


@pytest.mark.parametrize("dof", [1, 2, 3, 6, 8, 96])
@pytest.mark.parametrize("false_alarm", [0.5, 1e-2, 2e-5])
def test_the_gate_is_a_chi_square_quantile(dof, false_alarm):
    assert chi2(dof, false_alarm) == pytest.approx(stats.chi2.isf(false_alarm, dof))


def test_an_outlier_shows_against_the_others_however_vague_the_prediction():
    state, _, _, h = made(40)
    residual = h @ np.ones(17)
    residual[7] += 12.0
    innovation = innovation_of(state, Measurement(residual, {IMU_STATE: h}))
    assert abs(residual[7]) < 3.0 * np.sqrt(innovation.cov[7, 7])
    assert np.flatnonzero(~inliers_of(innovation, 1, 2e-5)).tolist() == [7]


@pytest.mark.parametrize("angle", [0.001, 0.3])
def test_a_turn_of_vehicle_and_landmarks_together_stays_one_after_any_correction(angle):
    random = np.random.default_rng(1)
    state, places = random_state(random), random.normal(0.0, 4.0, (2, 3))

    def common_turn(state):
        position, velocity = state.navigation[1:]
        now = places + state.value(SLAM_POINTS).reshape(-1, 3)
        swept = np.cross((0.0, 0.0, 1.0), [position, velocity, *now])
        return np.r_[0.0, 0.0, 1.0, swept[:2].ravel(), np.zeros(8), swept[2:].ravel()]

    state = state.added(SLAM_POINTS, np.eye(6), {POSE: np.zeros((6, 6))})
    before = Covariance(state.covariance.layout, np.outer(*[common_turn(state)] * 2))
    error = np.r_[rot.scaled((0.6, 0.0, 0.8), angle), random.normal(size=20)]
    after, no_gain = state.corrected(error), np.zeros((23, 1))
    recentred = before.updated(no_gain, no_gain.T, np.eye(1), recentring(state, after))
    found = recentred.of(tuple(before.layout.sizes), ATTITUDE)[:, 2]
    assert np.allclose(found, common_turn(after))
