"""The filter's estimate as it is published: averaged with the calibration's nominal values."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ..calibration.averaging import averaged, regression
from ..ekf.blocks import GRAVITY, MOVING, Block
from ..ekf.covariance import layout_of
from ..ekf.state import State
from ..geometry.rotation import Array

_SIZE = layout_of(MOVING).size


def published(states: Sequence[State]) -> tuple[Array, Array]:
    """Return each state's offset and covariance over the blocks of `MOVING`.

    While a flat target allows two poses, the covariance covers both.
    """
    groups = [_of_like(list(group)) for _, group in groupby(states, lambda each: id(each.priors))]
    offsets, covariances = map(np.concatenate, zip(*groups, strict=True))
    for state, covariance in zip(states, covariances, strict=True):
        if state.rival is not None:
            covariance[:6, :6] += np.outer(state.rival, state.rival)
    return offsets, covariances


def _of_like(states: list[State]) -> tuple[Array, Array]:
    priors = states[0].priors
    blocks, parts = tuple(priors), (*MOVING, *(block for block in priors if block != GRAVITY))
    whole = np.array([state.covariance.of(parts) for state in states])
    covariances = whole[:, :_SIZE, :_SIZE]
    if not priors:
        return np.zeros(covariances.shape[:2]), covariances
    rows = layout_of(parts).rows(blocks)
    cross = whole[:, rows]
    own, values = cross[:, :, rows], np.array([state.value(blocks) for state in states])
    shift, change, _ = averaged(values, own, list(priors.values()))
    along = regression(cross[:, :, :_SIZE], own)
    return (along @ shift[..., None])[..., 0], covariances + along @ change @ along.swapaxes(1, 2)


def published_block(state: State, block: Block) -> tuple[Array | float, Array]:
    """Return any one block's offset and variances."""
    covariance, blocks = state.covariance, tuple(state.priors)
    if not blocks:
        return 0.0, covariance.variances(block)
    own = covariance.of(blocks)
    shift, change, _ = averaged(state.value(blocks)[None], own[None], list(state.priors.values()))
    along = regression(covariance.of(blocks, block), own)
    return along.dot(shift[0]), covariance.variances(block) + (along.dot(change[0]) * along).sum(
        axis=1
    )
