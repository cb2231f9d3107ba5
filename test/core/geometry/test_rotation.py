import numpy as np
import pytest
from hypothesis import given
from scipy.spatial.transform import Rotation

from se23_estimator.core.geometry import rotation as rot
from support.matrices import angles, random_turn, seeds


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
