import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from se23_estimator.core import covariance as cov
from se23_estimator.core import rotation as rot
from se23_estimator.core.predict import predict
from support import matrices as m
from support.flights import both_estimators, fly, scene

seeds = st.integers(0, 2**32 - 1)
angles = st.sampled_from([0.0, 1e-13, 1e-6, 0.049, 0.051, 1.0, np.pi - 1e-9, np.pi])


def random_turn(seed, angle):
    axis = np.random.default_rng(seed).normal(size=3)
    return axis / np.linalg.norm(axis) * angle


@given(seeds, angles)
def test_rotations_agree_with_scipy_near_the_identity_and_at_half_a_turn(seed, angle):
    turn = random_turn(seed, angle)
    expected = Rotation.from_rotvec(turn).as_matrix()
    q_xyzw = rot.exp(turn)
    for each in (q_xyzw, rot.from_matrix(expected), rot.exp(rot.log(q_xyzw))):
        assert np.allclose(rot.to_matrix(each), expected, atol=1e-12)
    assert np.allclose(rot.rotate(q_xyzw, (1.0, 2.0, 3.0)), expected @ (1.0, 2.0, 3.0))


@pytest.mark.parametrize("source", [(0, 0, -2.0), (-1.0, 0, 0), (1.0, 2.0, 3.0), (0, 0, 5.0)])
def test_aligning_takes_any_direction_to_another(source):
    turned = rot.rotate(rot.aligning(source, (0.0, 0.0, 1.0)), source)
    assert np.allclose(turned, (0.0, 0.0, np.linalg.norm(source)))


@given(seeds, st.one_of(angles, st.sampled_from([2.0 * np.pi, 9.0])), st.sampled_from([1e-3, 0.2]))
def test_prediction_equals_the_matrix_exponentials(seed, angle, dt):
    random = np.random.default_rng(seed)
    nav, (accel, gyro_bias, accel_bias) = m.random_nav(random), random.normal(0, 3, (3, 3))
    omega, zero = random_turn(seed, angle) / dt, np.zeros(3)
    reading = (*(omega + gyro_bias), *(accel + accel_bias))
    expected = expm(-dt * m.u(zero, zero, -m.GRAVITY, 1)) @ m.state_of(nav)
    expected = expected @ expm(dt * m.u(omega, zero, accel, 1))
    found = predict(nav, reading, gyro_bias, accel_bias, dt, 9.81)
    assert np.allclose(m.state_of(found), expected, atol=1e-10)


@given(seeds)
def test_transition_equals_finite_differences_of_the_prediction(seed):
    random = np.random.default_rng(seed)
    nav, reading = m.random_nav(random), (*random.normal(0, 0.5, 3), *random.normal(0, 5, 3))

    def moved(error):
        return predict(m.perturbed(nav, error), reading, error[9:12], error[12:], 0.05, 9.81)

    end = moved(np.zeros(15))
    expected = m.jacobian(lambda error: m.difference(moved(error), end), 15)
    found = cov.transition(nav, end, 0.05, 9.81)[:9]
    assert np.allclose(found[:, :9], expected[:, :9], atol=1e-7)
    # The biases' columns are right to second order in dt, which leaves 1% of their size.
    assert np.allclose(found[:, 9:], expected[:, 9:], atol=0.01 * 0.05)


@given(seeds)
def test_factored_joseph_form_equals_the_plain_one(seed):
    random = np.random.default_rng(seed)
    root, gain, jacobian = (random.normal(size=shape) for shape in ((18, 18), (18, 6), (6, 6)))
    prior, noise = root @ root.T, np.diag(random.uniform(0.1, 1.0, 6))
    keep = np.eye(18) - gain @ jacobian @ np.eye(6, 18)
    expected = keep @ prior @ keep.T + gain @ noise @ gain.T
    assert np.allclose(cov.joseph(prior, gain, jacobian, noise), expected)


@both_estimators
def test_a_noiseless_flight_is_followed_to_a_fraction_of_a_millimetre(estimator):
    flight, frames = scene(15.0, imperfection=0.0)
    for index, frame in enumerate(frames):
        frame.points[:] = flight.truth.pose(10 * index).inverse().apply(frame.map_points)
    degrees, metres = fly(flight, frames, estimator=estimator).worst_after(12.0)
    assert degrees < 0.005
    assert metres < 5e-4
