import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from se23_estimator.core.ekf.prediction import predict
from se23_estimator.core.geometry.extended_pose import ExtendedPose
from support import matrices as m

poses = st.integers(0, 2**32 - 1).map(lambda seed: m.random_navigation(np.random.default_rng(seed)))
vectors = st.tuples(*[st.floats(-3.0, 3.0)] * 3)
ZERO = (0.0, 0.0, 0.0)


def same(a, b):
    return np.allclose(m.state(*a), m.state(*b), atol=1e-9)


@given(poses, poses)
def test_the_product_is_that_of_the_matrices(a, b):
    assert np.allclose((a @ b).matrix(), m.state(*a) @ m.state(*b))


@given(poses, poses, poses)
def test_the_product_is_associative(a, b, c):
    assert same((a @ b) @ c, a @ (b @ c))


@given(poses)
def test_the_identity_changes_nothing_from_either_side(a):
    assert same(a @ ExtendedPose(), a)
    assert same(ExtendedPose() @ a, a)


@given(poses)
def test_the_inverse_undoes_from_either_side(a):
    assert same(a @ a.inverse(), ExtendedPose())
    assert same(a.inverse() @ a, ExtendedPose())


@given(poses)
def test_the_matrix_loses_nothing(a):
    assert same(ExtendedPose.from_matrix(a.matrix()), a)


@given(vectors, vectors, vectors)
def test_exp_is_the_matrix_exponential(turn, move, kick):
    assert np.allclose(ExtendedPose.exp(turn, move, kick).matrix(), expm(m.u(turn, move, kick, 0)))


@given(poses, poses, vectors, vectors)
def test_the_imus_increment_is_the_same_from_any_start(a, b, gyro, accel):
    def increment(start):
        end = ExtendedPose(*predict(start, gyro + accel, ZERO, ZERO, 0.3, (0.0, 0.0, -9.81)))
        return start.falling(0.3, (0.0, 0.0, -9.81)).inverse() @ end

    assert same(increment(a), increment(b))


@given(poses, vectors, vectors, vectors)
def test_plus_adds_the_filters_error(a, turn, move, kick):
    assert same(a.boxplus(turn, move, kick), m.perturbed(a, np.r_[turn, move, kick]))
