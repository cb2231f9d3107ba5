"""The filter's estimate as it is published: averaged with the calibration's nominal values."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ..calibration.averaging import Hypotheses, hypotheses_of
from ..calibration.imu_scale import GYRO_SCALE, IMU_SCALES
from ..ekf.blocks import GRAVITY, IMU_STATE, Block
from ..ekf.covariance import layout_of
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.rotation import Array

_SIZE, _NO_POINT = layout_of(IMU_STATE).size, (0.0,) * 6


def published(states: Sequence[State]) -> tuple[Array, Array, Array]:
    """Return each state's offset and covariance over the blocks of `IMU_STATE`, and its E u.

    While a flat target allows two poses, the covariance covers both.
    """
    plain = [state.resolved() for state in states]
    groups = [_of_like(list(group)) for _, group in groupby(plain, lambda each: id(each.priors))]
    offsets, covariances, errors = map(np.concatenate, zip(*groups, strict=True))
    for state, turned, offset, covariance in zip(states, plain, offsets, covariances, strict=True):
        if turned is not state:
            (old, *places), (new, *others) = state.navigation, turned.navigation
            offset[:9] += sum(map(rot.subtract, others, places), rot.turn_between(old, new))
        if state.rival is not None:
            covariance[: len(state.rival), : len(state.rival)] += np.outer(state.rival, state.rival)
    return offsets, covariances, errors


def _of_like(states: list[State]) -> tuple[Array, Array, Array]:
    priors = states[0].priors
    blocks = tuple(priors)
    parts = (*IMU_STATE, *(block for block in reversed(blocks) if block != GRAVITY))
    whole = np.array([state.covariance.of(parts) for state in states])
    covariances = whole[:, :_SIZE, :_SIZE]
    if not priors:
        return np.zeros(covariances.shape[:2]), covariances, np.zeros((len(states), 6))
    rows = layout_of(parts).rows(blocks)
    cross_cov = whole.take(rows, axis=1)
    own, values = cross_cov.take(rows, axis=2), np.array([state.value(blocks) for state in states])
    hypotheses = Hypotheses(values, own, tuple(priors.values()))
    offsets, changes, values = hypotheses.averaged(cross_cov[:, :, :_SIZE])
    points = np.array([state.nominal.get(GYRO_SCALE, _NO_POINT) for state in states])
    errors = np.zeros((len(states), 2, 3, 1))
    for index, block in enumerate(IMU_SCALES):
        if block in priors:
            matrices = values[:, layout_of(blocks)[block]].reshape(-1, 3, 3)
            errors[:, index] = matrices @ points[:, 3 * index : 3 * index + 3, None]
    return offsets, covariances + changes, errors.reshape(-1, 6)


def published_block(state: State, block: Block) -> tuple[Array | float, Array]:
    """Return any one block's offset and variances."""
    variances = state.covariance.variances(block)
    if not state.priors:
        return 0.0, variances
    cross_cov = state.covariance.of(tuple(state.priors), block)
    (offset,), (change,), _ = hypotheses_of(state).averaged(cross_cov[None])
    return offset, variances + change.diagonal()
