import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator.core.ekf.blocks import (
    ATTITUDE,
    IMU_STATE,
    INERTIAL,
    POSE,
    POSITION,
    VELOCITY,
    Block,
    Members,
    Shear,
)
from se23_estimator.core.ekf.covariance import Covariance, Layout, layout_of
from se23_estimator.sensors.landmarks.blocks import SLAM_POINTS

seeds = st.integers(0, 2**32 - 1)
CLOCK = Block("clock", 1)
ALL = (*INERTIAL, SLAM_POINTS, CLOCK)


def made(seed):
    """The inertial blocks, two landmarks and a clock."""
    random = np.random.default_rng(seed)
    root = random.normal(size=(22, 22))
    layout = Layout((block, 6 if block is SLAM_POINTS else block.width) for block in ALL)
    return random, root @ root.T, Covariance(layout, root @ root.T)


def test_parts_are_found_by_name_in_any_order():
    _, matrix, covariance = made(0)
    assert np.array_equal(covariance.of(POSITION), matrix[3:6, 3:6])
    assert np.array_equal(covariance.of((CLOCK, ATTITUDE), VELOCITY), matrix[[21, 0, 1, 2], 6:9])
    assert np.array_equal(
        covariance.of_each(Members(SLAM_POINTS, np.array([1])))[0], matrix[18:21, 18:21]
    )
    with pytest.raises(KeyError):
        covariance.of(Block("absent", 1))


@given(seeds)
def test_new_members_inherit_the_error_of_what_they_were_made_from(seed):
    random, matrix, covariance = made(seed)
    by_pose, by_clock = random.normal(size=(3, 6)), random.normal(size=(3, 1))
    larger = covariance.added(SLAM_POINTS, {POSE: by_pose, CLOCK: by_clock}, 2.0 * np.eye(3))
    growth = np.insert(np.eye(22), 21, np.hstack([by_pose, np.zeros((3, 15)), by_clock]), axis=0)
    expected = growth @ matrix @ growth.T
    expected[21:24, 21:24] += 2.0 * np.eye(3)
    assert np.allclose(larger.of(ALL), expected)
    assert np.array_equal(larger.removed(Members(SLAM_POINTS, np.array([2]))).of(ALL), matrix)


def test_removing_a_block_leaves_the_others_as_they_were():
    _, _, covariance = made(1)
    rest = (*INERTIAL, CLOCK)
    smaller = covariance.removed(SLAM_POINTS)
    assert smaller.layout.size == 16
    assert np.array_equal(smaller.of(rest), covariance.of(rest))


@given(seeds)
def test_propagation_moves_the_moving_blocks_alone(seed):
    random, matrix, _ = made(seed)
    blocks = (*IMU_STATE, Block("more", 5))
    whole, noise = np.eye(22), np.diag(np.r_[random.uniform(size=17), np.zeros(5)])
    whole[:17, :17] = random.normal(size=(17, 17))
    found = Covariance(layout_of(blocks), matrix).propagated(whole[:17, :17], noise[:17, :17])
    assert np.allclose(found.of(blocks), whole @ matrix @ whole.T + noise)


@given(seeds)
def test_factored_joseph_form_equals_the_plain_one(seed):
    random, prior, covariance = made(seed)
    gain, noise = random.normal(size=(22, 6)), np.diag(random.uniform(0.1, 1.0, 6))
    by_pose, by_clock = random.normal(size=(6, 6)), random.normal(size=(6, 1))
    keep = np.eye(22) - gain @ np.hstack([by_pose, np.zeros((6, 15)), by_clock])
    columns, jacobian = covariance.layout.joined({POSE: by_pose, CLOCK: by_clock})
    cross = covariance.premultiplied(columns, jacobian)
    found = covariance.updated(gain, cross, cross[:, columns] @ jacobian.T + noise)
    assert np.allclose(found.of(ALL), keep @ prior @ keep.T + gain @ noise @ gain.T)


@given(seeds)
def test_a_shear_is_a_change_of_coordinates(seed):
    random, matrix, covariance = made(seed)
    change = np.eye(22)
    change[15:21, :3] = random.normal(size=(6, 3))
    shears, no_gain = [Shear(SLAM_POINTS, ATTITUDE, change[15:21, :3])], np.zeros((22, 1))
    found = covariance.updated(no_gain, no_gain.T, np.eye(1), shears)
    assert np.allclose(found.of(ALL), change @ matrix @ change.T)
    columns, jacobian = np.r_[:6, 15:21], random.normal(size=(4, 12))
    chained = covariance.layout.before(shears, columns, jacobian)
    assert np.allclose(chained, jacobian @ change[np.ix_(columns, columns)])


@given(seeds)
def test_a_replaced_part_is_a_function_of_the_others_plus_noise(seed):
    random, matrix, covariance = made(seed)
    change = np.eye(22)
    change[:6, :6], change[:6, 21:] = 0.0, random.normal(size=(6, 1))
    found = covariance.replaced(POSE, {CLOCK: change[:6, 21:]}, np.eye(6))
    assert np.allclose(found.of(ALL), change @ matrix @ change.T + np.diag(np.arange(22) < 6))
