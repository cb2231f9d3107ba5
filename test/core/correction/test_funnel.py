import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from se23_estimator.core.config import Gains
from se23_estimator.core.correction import funnel
from se23_estimator.core.correction.funnel_gain import funnel_gain, padded
from se23_estimator.core.correction.guard import guard_funnel
from se23_estimator.core.correction.update import Innovation, update
from se23_estimator.core.fitting.pose_fit import PoseFit
from se23_estimator.core.measurements.fitted_pose import SMALL_ANGLE, at_pivot, fit_error
from se23_estimator.core.state.blocks import INERTIAL
from support import matrices as m
from support.matrices import seeds
from support.states import random_state, whole_jacobian


def magnitudes(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


gains = st.builds(Gains, k_w=magnitudes(-3, 3), k_v=magnitudes(-4, 3), k_a=magnitudes(-4, 3))
intervals = magnitudes(-6, 3)


def apply_law(state, fit, bounds, dt, gains):
    error = fit_error(state.navigation, fit)
    gain, _ = funnel_gain(state, fit, error, bounds, (0.0, 0.0, 0.0), dt, gains)
    update(state, Innovation(state, at_pivot(fit, error)), padded(gain, state.covariance.layout))
    if error.angle <= SMALL_ANGLE:
        guard_funnel(state, fit, bounds, dt, gains, knee=0.8)


def state_and_fit(seed, angle, distance):
    random = np.random.default_rng(seed)
    state = random_state(random)
    axis, direction = (each / np.linalg.norm(each) for each in random.normal(size=(2, 3)))
    attitude, arm = Rotation.from_quat(state.navigation.q_xyzw), random.normal(0.0, 3.0, 3)
    pivot = state.navigation.position + attitude.apply(arm) + distance * direction
    q_xyzw = (Rotation.from_rotvec(angle * axis) * attitude).as_quat()
    return state, PoseFit(tuple(q_xyzw), tuple(pivot), tuple(arm), 1e-4 * np.eye(6), 0.0)


@settings(max_examples=400)
@given(
    seeds,
    st.one_of(st.floats(0.0, math.pi), st.sampled_from([0.04, math.pi])),
    magnitudes(-4, 3),
    intervals,
    gains,
    st.tuples(magnitudes(-5, 0.5), magnitudes(-3, 2)),
    st.booleans(),
)
def test_error_ends_inside_funnel_for_any_interval_gain_and_error(
    seed, angle, distance, dt, gains, widths, by_law
):
    state, fit = state_and_fit(seed, angle, distance)
    bounds = (widths[0], *[widths[1]] * 3)
    if by_law:
        apply_law(state, fit, bounds, dt, gains)
    else:
        guard_funnel(state, fit, bounds, dt, gains)
    attitude = Rotation.from_quat(state.navigation.q_xyzw)
    left = (Rotation.from_quat(fit.q_xyzw) * attitude.inv()).magnitude()
    shift = np.subtract(fit.pivot_map, state.navigation.position) - attitude.apply(
        np.array(fit.pivot_body)
    )
    assert (np.abs([math.sin(left / 2) ** 2, *shift]) < bounds).all()
    assert np.isfinite(state.navigation.matrix()).all()


@given(magnitudes(-4, 1), magnitudes(-2, 0), magnitudes(-3, 0))
@example(1.0, 1.0, 0.01)
def test_position_step_solves_the_implicit_equation(error, bound, dt):
    k = Gains()

    def laws(e):
        transformed, slope = math.atanh(e / bound), bound / (bound**2 - e**2)
        u = k.k_v / k.epsilon * slope * transformed + k.l_p * e
        return u, k.k_a * (k.k_v / k.mu * slope + 1) * slope * transformed

    root = brentq(
        lambda e: e + dt * laws(e)[0] + dt**2 * laws(e)[1] - error,
        0,
        bound * (1 - 1e-12),
        xtol=1e-15,
    )
    k_position, k_velocity = funnel.position_step(-error, bound, dt, k)
    assert error * (1 - k_position) == pytest.approx(root, rel=1e-5)
    assert error * k_velocity == pytest.approx(dt * laws(root)[1], rel=1e-4)


@given(st.floats(1e-3, 1.5), magnitudes(-2, -0.1), magnitudes(-3, 0), st.floats(0.0, 2.0))
def test_attitude_step_solves_the_implicit_equation(angle, bound, dt, sigma):
    def excess(after):
        e = math.sin(after / 2) ** 2
        transformed, slope = math.atanh(e / bound), bound / (bound**2 - e**2)
        rate = 5.0 * (slope * transformed + 1) + sigma * slope / 4 * (e + 2) / (e + 1)
        return after + dt * rate * math.sin(after) - angle

    root = brentq(excess, 0, min(angle, funnel.attitude_angle(bound * (1 - 1e-12))), xtol=1e-15)
    gain = funnel.attitude_step(angle, bound, dt, 5.0, sigma)
    assert angle * (1 - gain) == pytest.approx(root, rel=1e-5)


def test_half_a_turn_shrinks_even_inside_a_funnel_wider_than_any_error():
    assert funnel.attitude_step(math.pi, 1.7, 0.05, 5.0, 0.0) > 0.05


@pytest.mark.parametrize("seed", range(5))
def test_covariance_follows_the_gain_that_the_law_really_applies(seed):
    bounds = (0.03, 0.1, 0.1, 0.1)

    def corrected(noise):
        state, fit = state_and_fit(seed, 0.0, 0.0)
        attitude = Rotation.from_rotvec(noise[:3]) * Rotation.from_quat(fit.q_xyzw)
        fit.q_xyzw, fit.pivot_map = tuple(attitude.as_quat()), tuple(fit.pivot_map + noise[3:])
        before = state.navigation
        apply_law(state, fit, bounds, 0.05, Gains())
        return state, np.r_[
            m.difference(state.navigation, before), state.gyro_bias, state.accel_bias
        ]

    gain = m.jacobian(lambda noise: corrected(noise)[1], 6)
    prior, fit = state_and_fit(seed, 0.0, 0.0)
    keep = (
        np.eye(15)
        - gain @ whole_jacobian(prior, at_pivot(fit, fit_error(prior.navigation, fit)))[:, :15]
    )
    expected = keep @ prior.covariance.of(INERTIAL) @ keep.T + gain @ fit.covariance @ gain.T
    found = corrected(np.zeros(6))[0].covariance.of(INERTIAL)
    assert np.allclose(found, expected, rtol=1e-4, atol=1e-5)
