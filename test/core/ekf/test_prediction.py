import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from se23_estimator.core.ekf.prediction import predict
from se23_estimator.core.ekf.propagation import transition
from se23_estimator.core.ekf.state import tilted
from se23_estimator.core.geometry.extended_pose import ExtendedPose
from support import matrices as m
from support.flights import both_estimators, fly, scene
from support.matrices import angles, random_turn, seeds


@given(seeds, st.one_of(angles, st.sampled_from([2.0 * np.pi, 9.0])), st.sampled_from([1e-3, 0.2]))
def test_prediction_equals_the_matrix_exponentials(seed, angle, dt):
    random = np.random.default_rng(seed)
    nav, (accel, gyro_bias, accel_bias) = m.random_navigation(random), random.normal(0, 3, (3, 3))
    omega, zero = random_turn(seed, angle) / dt, np.zeros(3)
    reading = (*(omega + gyro_bias), *(accel + accel_bias))
    expected = expm(-dt * m.u(zero, zero, -m.GRAVITY, 1)) @ m.state(*nav)
    expected = expected @ expm(dt * m.u(omega, zero, accel, 1))
    found = predict(nav, reading, gyro_bias, accel_bias, dt, tuple(m.GRAVITY))
    assert np.allclose(m.state(*found), expected, atol=1e-10)


@given(seeds)
def test_transition_equals_finite_differences_of_the_prediction(seed):
    random = np.random.default_rng(seed)
    nav, reading = m.random_navigation(random), (*random.normal(0, 0.5, 3), *random.normal(0, 5, 3))

    gravity = tilted((0.0, 0.0, random.choice([-9.81, 9.81])), *random.normal(0.0, 1.5, 2))

    def moved(error):
        start, pull = m.perturbed(nav, error), tilted(gravity, *error[15:])
        return ExtendedPose(*predict(start, reading, error[9:12], error[12:15], 0.05, pull))

    end = moved(np.zeros(17))
    expected = m.jacobian(lambda error: m.difference(moved(error), end), 17)
    found = transition(nav, end, 0.05, gravity)[:9]
    assert np.allclose(found[:, :9], expected[:, :9], atol=1e-7)
    assert np.allclose(found[:, 15:], expected[:, 15:], atol=1e-7)
    # The biases' columns are right to second order in dt, which leaves 1% of their size.
    assert np.allclose(found[:, 9:], expected[:, 9:], atol=0.01 * 0.05)


@both_estimators
def test_a_noiseless_flight_is_followed_to_a_fraction_of_a_millimetre(estimator):
    flight, frames = scene(15.0, imperfection=0.0)
    for index, frame in enumerate(frames):
        frame.points[:] = flight.truth.pose(10 * index).inverse().apply(frame.map_points)
    degrees, metres = fly(flight, frames, estimator=estimator).worst_after(12.0)
    assert degrees < 0.005
    assert metres < 5e-4
