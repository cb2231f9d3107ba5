import numpy as np
import pytest

from se23_estimator.core.calibration.averaging import Hypotheses
from se23_estimator.core.ekf.state import Prior

PRIOR = Prior(np.ones(2), np.zeros(2), np.zeros(2))


def average(values, variances, prior=PRIOR):
    hypotheses = Hypotheses(np.array([values]), np.diag(variances)[None], (prior,))
    shift, change, _ = hypotheses.averaged(np.diag(variances)[None])
    return values + shift[0], variances + change[0].diagonal(), hypotheses.each_alone().item()


def test_an_estimate_within_its_own_noise_of_the_nominal_value_gives_way_to_it():
    values, variances, chance = average(np.array([0.01, -0.01]), np.full(2, 1e-4))
    assert chance > 0.99
    assert values == pytest.approx(0.0, abs=1e-9)
    assert (variances < 1e-5).all()


def test_an_estimate_that_refutes_the_nominal_value_stands():
    values, variances, chance = average(np.array([0.1, 0.0]), np.full(2, 1e-4))
    assert chance < 1e-6
    assert values == pytest.approx([0.1, 0.0])
    assert variances == pytest.approx(1e-4)


def test_the_covariance_covers_the_estimate_while_neither_hypothesis_has_won():
    found = [average(np.array([value, 0.0]), np.full(2, 1e-4)) for value in np.linspace(0, 0.1, 99)]
    open_cases = [
        (value, each)
        for value, each in zip(np.linspace(0, 0.1, 99), found, strict=True)
        if 0.1 < each[2] < 0.8
    ]
    assert open_cases
    assert all(
        abs(value - mean[0]) < 2.5 * np.sqrt(spread[0]) for value, (mean, spread, _) in open_cases
    )


def test_a_number_that_is_unobserved_keeps_part_of_its_prior_variance():
    assert average(np.zeros(2), np.array([1e-4, 1.0]))[1][1] == pytest.approx(0.1, rel=0.05)


def test_two_nominal_values_that_cannot_both_be_right_are_not_both_believed():
    covariance = np.array([[[0.01, -0.0099], [-0.0099, 0.01]]])
    one = Prior(np.ones(1), np.zeros(1), np.zeros(1))
    hypotheses = Hypotheses(np.array([[0.1, 0.1]]), covariance, (one, one))
    assert (hypotheses.each_alone() > 0.9).all()
    assert hypotheses.averaged(covariance)[2][0] == pytest.approx([0.0, 0.2], abs=2e-3)


def test_a_poorly_observed_number_of_a_wrong_block_shrinks_to_its_usual_size():
    prior = PRIOR._replace(typical_variance=np.array([np.inf, 0.01]))
    values, variances, _ = average(np.array([0.5, 0.3]), np.array([1e-4, 0.5]), prior)
    assert values == pytest.approx([0.5, 0.018], abs=0.002)
    assert variances[1] >= 0.5
    assert average(np.array([0.5, 2.0]), np.array([1e-4, 0.01]), prior)[0][1] > 1.98
