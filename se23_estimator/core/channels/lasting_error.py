"""An error that successive samples share, as a first-order Gauss-Markov state."""

import math
from typing import NamedTuple

import numpy as np

from ..ekf.blocks import Block
from ..ekf.state import State
from ..geometry.rotation import Array

_RISE_FACTOR, _FALL_FACTOR = 1.2, 0.6
"""A declared variance is followed beyond these factors. Each change costs some correlation."""


class _Declared(NamedTuple):
    stamp_ns: int
    variances: Array


def with_lasting_error(state: State, block: Block, variances: Array, lasts_s: float) -> State:
    """Propagate the error to the state's stamp, with these variances. NaN keeps the old one.

    Of two errors at one time, the larger is the smaller plus an independent part. So
    e⁺ = exp(-dt / τ) min(σ⁺² / σ², 1) e, plus the noise that makes its variance σ⁺².
    """
    if not state.has(block):
        variances = np.nan_to_num(variances)
        state = state.added(block, np.diag(variances))
        return state.with_nominal(block, _Declared(state.stamp_ns, variances))
    then_ns, old = state.nominal[block]
    new = np.where(
        (variances > _RISE_FACTOR * old) | (variances < _FALL_FACTOR * old), variances, old
    )
    decay = math.exp(-max(state.stamp_ns - then_ns, 0) * 1e-9 / lasts_s)
    kept = decay * np.minimum(new / (old + 1e-30), 1.0)
    noise = np.diag(new - kept * kept * old)
    covariance = state.covariance.replaced(block, {block: np.diag(kept)}, noise)
    state = state.with_covariance(covariance).with_value(block, kept * state.value(block))
    return state.with_nominal(block, _Declared(state.stamp_ns, new))
