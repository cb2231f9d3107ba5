import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from se23_estimator.core.config import Gains
from se23_estimator.core.geometry.pose_fit import PoseFit
from se23_estimator.core.ppf import funnel, implicit_step
from se23_estimator.core.ppf.law import confine, law
from support import matrices as m
from support.matrices import seeds


def magnitudes(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


gains = st.builds(Gains, k_w=magnitudes(-3, 3), k_v=magnitudes(-4, 3), k_a=magnitudes(-4, 3))
intervals = magnitudes(-6, 3)


def estimate_and_fit(seed, angle, distance):
    random = np.random.default_rng(seed)
    estimate = m.random_navigation(random)
    axis, direction = (each / np.linalg.norm(each) for each in random.normal(size=(2, 3)))
    attitude, arm = Rotation.from_quat(estimate.q_xyzw), random.normal(0.0, 3.0, 3)
    pivot = estimate.position + attitude.apply(arm) + distance * direction
    q_xyzw = (Rotation.from_rotvec(angle * axis) * attitude).as_quat()
    return estimate, PoseFit(tuple(q_xyzw), tuple(pivot), tuple(arm), 1e-4 * np.eye(6), 0.0)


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
    estimate, fit = estimate_and_fit(seed, angle, distance)
    bounds = (widths[0], *[widths[1]] * 3)
    if by_law:
        error = funnel.fit_error(estimate, fit)
        estimate, _ = law(estimate, error, bounds, (0.0, 0.0, 0.0), dt, gains)
    estimate, _ = confine(estimate, fit, bounds, dt, gains, 0.8 if by_law else 0.5)
    attitude = Rotation.from_quat(estimate.q_xyzw)
    left = (Rotation.from_quat(fit.q_xyzw) * attitude.inv()).magnitude()
    shift = np.subtract(fit.pivot_map, estimate.position) - attitude.apply(np.array(fit.pivot_body))
    assert (np.abs([math.sin(left / 2) ** 2, *shift]) < bounds).all()
    assert np.isfinite(estimate.matrix()).all()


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
    k_position, k_velocity = implicit_step.position_step(-error, bound, dt, k)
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
    gain = implicit_step.attitude_step(angle, bound, dt, 5.0, sigma)
    assert angle * (1 - gain) == pytest.approx(root, rel=1e-5)


def test_half_a_turn_shrinks_even_inside_a_funnel_wider_than_any_error():
    assert implicit_step.attitude_step(math.pi, 1.7, 0.05, 5.0, 0.0) > 0.05
