"""The estimate that is published: the state, given what is believed to be as declared."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..calibration.beliefs import mixed
from ..calibration.learning import error_if_declared
from ..config import Config
from ..geometry.rotation import Array
from ..state.blocks import GRAVITY, MOVING, POSE, Block
from ..state.covariance import Layout, layout_of
from ..state.state import ImuNoiseScale
from ..steps.filter_state import FilterState

_AT = layout_of(MOVING)


class Published(NamedTuple):
    """Over the blocks of `MOVING`, for one state or for a stack of them."""

    offset: Array
    covariance: Array
    gravity: Any
    imu_noise: ImuNoiseScale

    def of_rows(self, rows: Any) -> "Published":
        noise = ImuNoiseScale(*np.array(self.imu_noise)[:, rows])
        return Published(self.offset[rows], self.covariance[rows], self.gravity[:, rows], noise)


def published(states: Sequence[FilterState], config: Config) -> Published:
    offsets, covariances = [], []
    for believed, group in groupby(states, lambda now: tuple(now.learning.beliefs)):
        parts = (*MOVING, *(block for block in believed if block != GRAVITY))
        offset, covariance = _mixed(list(group), parts, layout_of(parts), config)
        offsets.append(offset[:, : _AT.size])
        covariances.append(covariance[:, : _AT.size, : _AT.size])
    gravity = np.array([now.state.gravity for now in states]).T
    noise = ImuNoiseScale(*np.array([now.state.imu_noise for now in states]).T)
    return Published(np.concatenate(offsets), np.concatenate(covariances), gravity, noise)


def published_once(now: FilterState, config: Config) -> Published:
    """Many samples share one state, so the last answer is kept with it."""
    if now.published is None:
        offset, covariance, *_ = published([now], config)
        now.published = Published(offset[0], covariance[0], now.state.gravity, now.state.imu_noise)
    return now.published


def published_whole(now: FilterState, config: Config) -> tuple[Array, Array]:
    """Return the offset and the covariance of every block."""
    layout = now.state.covariance.layout
    offsets, covariances = _mixed([now], tuple(layout.sizes), layout, config)
    return offsets[0], covariances[0]


def _mixed(
    states: list[FilterState], parts: tuple[Block, ...], layout: Layout, config: Config
) -> tuple[Array, Array]:
    """The covariance covers the law's lag, and both poses while a flat target allows two."""
    covariances = np.array([now.state.covariance.of(parts) for now in states])
    believed = list(states[0].learning.beliefs)
    figures = [np.array([_figures(now, block, config) for now in states]) for block in believed]
    offsets, covariances = mixed(covariances, layout, believed, figures)
    for now, covariance in zip(states, covariances, strict=True):
        if (lag := now.state.lag) is not None:
            covariance[layout.moving, layout.moving] += lag[:, None] * lag
        if now.mirror is not None:
            covariance[layout[POSE], layout[POSE]] += np.outer(now.mirror.offset, now.mirror.offset)
    return offsets, covariances


def _figures(now: FilterState, block: Block, config: Config) -> tuple[float, ...]:
    belief, state = now.learning.beliefs[block], now.state
    error, (known, tolerance, free) = error_if_declared(state, block, config), belief.hypothesis
    return (
        belief.weight_at(state.stamp_ns),
        belief.chance,
        *error,
        *known.tolist(),
        *tolerance.tolist(),
        *free.tolist(),
    )
