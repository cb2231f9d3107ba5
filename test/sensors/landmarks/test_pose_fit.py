import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from se23_estimator import Pose
from se23_estimator.core.geometry.extended_pose import ExtendedPose
from se23_estimator.core.geometry.pose_fit import Matches, fit_pose, whiteners_of
from se23_estimator.sensors.landmarks.consensus import find_consensus
from support import matrices as m
from support.matrices import seeds


def made_matches(seed, count=30, stretched=False, angle=None, flat=False):
    random = np.random.default_rng(seed)
    axis = random.normal(size=3)
    turn = axis / np.linalg.norm(axis) * (random.uniform(0, np.pi) if angle is None else angle)
    pose = Pose(tuple(Rotation.from_rotvec(turn).as_quat()), tuple(random.normal(size=3)))
    landmarks = random.uniform(-5.0, 5.0, (count, 3)) * (1.0, 1.0, not flat)
    roots = np.tile(0.05 * np.eye(3), (count, 1, 1))
    if stretched:
        roots = Rotation.random(count, random_state=seed).as_matrix() * (0.01, 0.01, 0.2)
    covariances = roots @ roots.transpose(0, 2, 1)
    points = pose.inverse().apply(landmarks) + (roots @ random.normal(size=(count, 3, 1)))[..., 0]
    weights = 3.0 / np.trace(covariances, axis1=1, axis2=2)
    return Matches(
        points, landmarks, weights, whiteners_of(covariances) if stretched else None
    ), pose


@given(seeds, st.sampled_from([None, 0.0, np.pi]), st.booleans(), st.sampled_from([4, 30]))
def test_closed_form_fit_equals_scipys(seed, angle, flat, count):
    matches, _ = made_matches(seed, count, angle=angle, flat=flat)
    centred = [each - each.mean(axis=0) for each in (matches.landmarks, matches.points)]
    expected = Rotation.align_vectors(*centred)[0]
    assert (Rotation.from_quat(fit_pose(matches)[0].q_xyzw) * expected.inv()).magnitude() < 1e-7


@pytest.mark.parametrize("stretched", [False, True])
def test_fit_and_its_covariance_equal_a_general_solvers(stretched):
    matches, _ = made_matches(1, stretched=stretched)
    fit, _ = fit_pose(matches)

    def residuals(error):
        moved = m.perturbed(ExtendedPose(fit.q_xyzw, fit.pose.position), np.r_[error, 0, 0, 0])
        expected = moved.pose.inverse().apply(matches.landmarks)
        return (matches.all_whiteners() @ (matches.points - expected)[..., None]).ravel()

    solved = least_squares(residuals, np.zeros(6))
    covariance = np.linalg.inv(solved.jac.T @ solved.jac)
    assert (np.abs(solved.x) < 0.05 * np.sqrt(covariance.diagonal())).all()
    assert np.allclose(fit.pose_covariance(), covariance, atol=0.02 * covariance.max())
    assert fit.cost == pytest.approx(2.0 * solved.cost, rel=0.01)


@given(seeds, st.booleans(), st.sampled_from([12, 30, 5000]), st.booleans())
def test_wrong_matches_are_rejected_even_when_they_agree_with_each_other(
    seed, stretched, count, coherent
):
    matches, _ = made_matches(seed, count, stretched)
    random = np.random.default_rng(seed)
    wrong = random.permutation(count)[: int(0.4 * count)]
    offsets = random.normal(size=(1 if coherent else len(wrong), 3))
    matches.points[wrong] += 2.0 * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    kept = find_consensus(matches).kept
    assert not np.isin(kept, wrong).any()
    assert len(kept) >= 0.55 * count - 1


@given(seeds)
def test_a_frame_of_nonsense_has_no_consensus(seed):
    matches, _ = made_matches(seed)
    matches.points = np.random.default_rng([seed, 1]).uniform(-5.0, 5.0, (30, 3))
    assert find_consensus(matches) is None


@pytest.mark.parametrize("factor", [3.0, 100.0])
def test_understated_noise_is_measured_instead_of_rejected(factor):
    matches, _ = made_matches(3)
    matches.weights *= factor**2
    found = find_consensus(matches)
    assert len(found.matches) >= 28
    assert found.noise_ratio == pytest.approx(factor**2, rel=0.4)


@pytest.mark.parametrize("angle", [0.0, 0.01, 1.0, np.pi])
def test_a_guess_at_the_pose_does_not_change_the_fit(angle):
    matches, pose = made_matches(4, stretched=True)
    guess = Pose(tuple(Rotation.from_rotvec([0, 0, angle]).as_quat())) @ pose
    cold, warm = (find_consensus(matches, each).fit for each in (None, guess))
    stddevs = np.sqrt(cold.pose_covariance().diagonal()[3:])
    assert (np.abs(np.subtract(warm.pose.position, cold.pose.position)) < 0.2 * stddevs).all()
