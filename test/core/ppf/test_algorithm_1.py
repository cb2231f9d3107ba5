from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from se23_estimator import load_config
from se23_estimator.core.parameters import values_of
from se23_estimator.datasets.made_features import uniform_frames
from se23_estimator.datasets.simulated import simulated_flight
from support import matrices as m
from support.flights import fly

PAPER = values_of(load_config(Path(__file__).parents[3] / "config" / "paper.yaml"))


def algorithm_1(flight, frames, w_omega_form, k_w):
    """The paper's listing, line by line, with its slips mended."""
    k_v, k_a, gamma, k_sigma, mu, epsilon, l_p = 3.0, 20.0, 3.0, 0.1, 0.8, 0.8, 1.0
    x, sigma, zero, xi_0, states = np.eye(5), np.zeros(3), np.zeros(3), None, []
    for k, frame in enumerate(frames):
        dt = 0.005 if k else 1e-9
        omega, a = ((each[k] + each[max(k - 1, 0)]) / 2 for each in (flight.gyro, flight.accel))
        x = x @ expm(m.u(omega, zero, a, 1) * dt)
        r, p = x[:3, :3], x[:3, 3]
        pairs, s = list(zip(frame.map_points, frame.points, strict=True)), 1 / len(frame.points)
        p_c = sum(s * p_i for p_i, _ in pairs)
        big_m = sum(s * np.outer(p_i, p_i) for p_i, _ in pairs) - np.outer(p_c, p_c)
        m_r = sum(s * np.outer(p_i - p_c, y_i) @ r.T for p_i, y_i in pairs)
        r_p = sum(s * (p_i - r @ y_i - p) for p_i, y_i in pairs)
        e = np.r_[max(np.trace(big_m - m_r) / 4, 0.0), r_p]
        if xi_0 is None:
            xi_0 = delta = np.r_[1.2 * e[0] + 0.5, 2 * np.abs(e[1:]) + 2]
        xi_inf = np.array([0.03, 0.1, 0.1, 0.1])
        xi = (xi_0 - xi_inf) * np.exp(-k * 0.005) + xi_inf
        needed = np.abs(e) / np.minimum(delta, 1)
        xi = np.where(needed >= xi, needed + 1e-3, xi)
        big_e = 0.5 * np.log((delta + e / xi) / (delta - e / xi))
        d = (1 / (delta + e / xi) + 1 / (delta - e / xi)) / (2 * xi)
        d_p, skew = np.diag(d[1:]), (m_r - m_r.T) / 2
        upsilon = np.array([skew[2, 1], skew[0, 2], skew[1, 0]])
        rate = d[0] * big_e[0] + 1 if w_omega_form == "theorem" else (big_e[0] + 1) * d[0]
        w_omega = -k_w * rate * upsilon
        w_omega -= d[0] / 4 * (e[0] + 2) / (e[0] + 1) * r @ np.diag(r.T @ upsilon) @ sigma
        w_v = m.cross(p_c) @ w_omega - l_p * r_p - k_v / epsilon * d_p @ big_e[1:]
        w_a = -k_a * (k_v / mu * d_p + np.eye(3)) @ d_p @ big_e[1:]
        k_r = gamma * (e[0] + 2) / 8 * d[0] ** 2 * np.exp(big_e[0])
        sigma = sigma + dt * (
            k_r * np.diag(r.T @ upsilon) @ r.T @ upsilon - k_sigma * gamma * sigma
        )
        x = expm(-m.u(w_omega, w_v, w_a - m.GRAVITY, 1) * dt) @ x
        states.append(x)
    return np.array(states), sigma


@pytest.mark.parametrize("form", ["matrix", "quaternion"])
@pytest.mark.parametrize(("w_omega", "k_w"), [("theorem", 3.0), ("algorithm", 1.0)])
def test_paper_equals_a_literal_transcription(form, w_omega, k_w):
    flight = simulated_flight(1.5)
    frames = list(uniform_frames(flight, 200.0))
    expected, sigma = algorithm_1(flight, frames, w_omega, k_w)
    chosen = {"paper.form": form, "paper.w_omega": w_omega, "gains.k_w": k_w}
    recording = fly(flight, frames, {**PAPER, **chosen}).recording
    found = [m.state(row[3:7], row[:3], row[7:10]) for row in recording.table]
    assert np.allclose(found, expected, atol=1e-6)
    assert np.allclose(recording.columns("sigma_x")[-1], sigma, atol=1e-6)


def test_paper_says_that_it_diverges_at_a_cameras_rate_and_gives_no_nan():
    flight = simulated_flight(30.0)
    result = fly(flight, uniform_frames(flight), {**PAPER, "paper.normalise_weights": False})
    assert {"diverged", "outside_funnel"} & result.warnings.keys()
    assert np.isfinite(result.recording.table[:, :-4]).all()  # It has no bound.


def test_a_diverged_paper_gives_no_estimate_until_it_is_reset():
    flight = simulated_flight(5.0)
    result = fly(flight, uniform_frames(flight), {**PAPER, "gains.l_p": 1e4})
    assert (result.status.state, result.estimator.estimate()) == ("diverged", None)
    assert "diverged" in result.status.warnings
    result.estimator.reset()
    assert result.status.state == "waiting"
