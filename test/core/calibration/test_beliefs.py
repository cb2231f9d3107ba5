import numpy as np

from se23_estimator.core.calibration.beliefs import Belief, Hypothesis, mixed
from se23_estimator.core.state.blocks import ATTITUDE, GRAVITY, sensor_blocks
from se23_estimator.core.state.covariance import layout_of


def test_with_every_declared_value_believed_the_estimate_is_that_given_them_all():
    random, blocks = np.random.default_rng(0), (GRAVITY, *sensor_blocks("camera"))
    root, errors = random.normal(size=(12, 12)), random.normal(0.0, 5.0, 9)
    covariance, layout = root @ root.T, layout_of((ATTITUDE, *blocks))
    figures = [
        np.array([[1.0, 0.9, *own, *np.zeros(3 * len(own))]]) for own in np.split(errors, [2, 8])
    ]
    offsets, _ = mixed(covariance[None].copy(), layout, blocks, figures)
    assert np.allclose(offsets[0], covariance[:, 3:] @ np.linalg.solve(covariance[3:, 3:], errors))


def test_a_doubt_moves_the_pose_only_once_it_has_lasted():
    belief, weights = Belief(Hypothesis(np.zeros(1), np.zeros(1), np.ones(1)), 0), []
    for stamp_ns in range(250_000_000, 4_000_000_000, 250_000_000):
        belief = belief.after(stamp_ns, [1.0], np.array([[0.01]]))
        weights.append(belief.weight)
    assert belief.is_refuted
    assert (weights[:7], weights[8], weights[-1]) == ([1.0] * 7, 0.5, 0.0)
