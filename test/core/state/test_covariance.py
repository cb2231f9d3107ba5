import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from se23_estimator.core.state.blocks import (
    ATTITUDE,
    INERTIAL,
    MOVING,
    PLACED,
    POSE,
    POSITION,
    VELOCITY,
    Block,
    Members,
)
from se23_estimator.core.state.covariance import Covariance, Layout, layout_of
from support.states import random_state

seeds = st.integers(0, 2**32 - 1)
CLOCK = Block("clock", 1)
ALL = (*INERTIAL, PLACED, CLOCK)


def made(seed):
    """The inertial blocks, two landmarks and a clock."""
    random = np.random.default_rng(seed)
    root = random.normal(size=(22, 22))
    layout = Layout((block, 6 if block is PLACED else block.width) for block in ALL)
    return random, root @ root.T, Covariance(layout, root @ root.T)


def test_parts_are_found_by_name_in_any_order():
    _, matrix, covariance = made(0)
    assert np.array_equal(covariance.of(POSITION), matrix[3:6, 3:6])
    assert np.array_equal(covariance.of((CLOCK, ATTITUDE), VELOCITY), matrix[[21, 0, 1, 2], 6:9])
    assert np.array_equal(
        covariance.of_each(Members(PLACED, np.array([1])))[0], matrix[18:21, 18:21]
    )
    with pytest.raises(KeyError):
        covariance.of(Block("absent", 1))


@given(seeds)
def test_new_members_inherit_the_error_of_what_they_were_made_from(seed):
    random, matrix, covariance = made(seed)
    by_pose, by_clock = random.normal(size=(3, 6)), random.normal(size=(3, 1))
    larger = covariance.added(PLACED, {POSE: by_pose, CLOCK: by_clock}, 2.0 * np.eye(3))
    growth = np.insert(np.eye(22), 21, np.hstack([by_pose, np.zeros((3, 15)), by_clock]), axis=0)
    expected = growth @ matrix @ growth.T
    expected[21:24, 21:24] += 2.0 * np.eye(3)
    assert np.allclose(larger.of(ALL), expected)
    assert np.array_equal(larger.removed(Members(PLACED, np.array([2]))).of(ALL), matrix)


def test_removing_a_block_leaves_the_others_as_they_were():
    _, _, covariance = made(1)
    rest = (*INERTIAL, CLOCK)
    smaller = covariance.removed(PLACED)
    assert smaller.layout.size == 16
    assert np.array_equal(smaller.of(rest), covariance.of(rest))


@given(seeds)
def test_propagation_moves_the_moving_blocks_alone(seed):
    random, matrix, _ = made(seed)
    blocks = (*MOVING, Block("more", 5))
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
    found = covariance.updated(gain, columns, jacobian, covariance.cross(columns, jacobian), noise)
    assert np.allclose(found.of(ALL), keep @ prior @ keep.T + gain @ noise @ gain.T)


@given(seeds)
def test_a_shear_is_a_change_of_coordinates(seed):
    random, matrix, covariance = made(seed)
    change = np.eye(22)
    change[15:21, :3] = random.normal(size=(6, 3))
    found = covariance.sheared({PLACED: change[15:21, :3]})
    assert np.allclose(found.of(ALL), change @ matrix @ change.T)


@given(seeds)
def test_coupling_is_a_change_of_coordinates(seed):
    random, matrix, covariance = made(seed)
    change = np.eye(22)
    change[:6, 21:] = random.normal(size=(6, 1))
    found = covariance.coupled(POSE, CLOCK, change[:6, 21:])
    assert np.allclose(found.of(ALL), change @ matrix @ change.T)


def test_a_large_covariance_takes_any_gain_as_a_small_one_does():
    random, large = np.random.default_rng(0), Block("large", 90)
    root, gain, jacobian = (random.normal(size=size) for size in ((90, 90), (90, 4), (4, 90)))
    prior, keep = Covariance(layout_of([large]), root @ root.T), np.eye(90) - gain @ jacobian
    found = prior.updated(gain, slice(None), jacobian, jacobian @ root @ root.T, np.eye(4))
    assert np.allclose(found.of(large), keep @ root @ root.T @ keep.T + gain @ gain.T)


def test_members_that_leave_take_rounding_errors_with_them():
    state = random_state(np.random.default_rng(0), landmarks=3)
    lopsided = state.covariance.widened(POSE, 1e-9 * np.triu(np.ones((6, 6))))
    left = lopsided.removed(Members(PLACED, np.array([1]))).of((*MOVING, PLACED))
    assert np.array_equal(left, left.T)
