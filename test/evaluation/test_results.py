from decimal import Decimal

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator.datasets.trajectory import Trajectory
from se23_estimator.evaluation.results import as_tum


@given(st.integers(-(2**63) + 1, 2**63 - 1))
def test_a_tum_line_holds_its_stamp_to_the_nanosecond(stamp_ns):
    path = Trajectory(np.array([stamp_ns]), np.array([[0.0, -0.25, 1234.5]]), np.eye(1, 4, 3))
    seconds, pose = as_tum(path).split(" ", 1)
    assert Decimal(seconds) * 10**9 == stamp_ns
    assert pose == "0.000000 -0.250000 1234.500000" + " 0.000000000" * 3 + " 1.000000000\n"
