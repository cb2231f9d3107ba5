import numpy as np
import pytest

from se23_estimator.core.ekf.propagation import transition, transitioned
from se23_estimator.core.geometry.extended_pose import ExtendedPose


@pytest.mark.parametrize("seed", range(5))
def test_an_error_moved_in_floats_is_the_transition_times_that_error(seed):
    random = np.random.default_rng(seed)
    start, end = (ExtendedPose.exp(*random.normal(size=(3, 3))) for _ in range(2))
    error, gravity = random.normal(size=17), (0.5, -0.8, -9.7)
    moved = transitioned(error.tolist(), start, end, 0.07, gravity)
    assert np.ravel(moved) == pytest.approx(transition(start, end, 0.07, gravity).dot(error)[:9])
