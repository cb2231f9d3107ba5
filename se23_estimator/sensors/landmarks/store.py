"""The landmarks that are in the state: tags, mapped points and SLAM points alike.

Their number is bounded, and so is the cost of a frame.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.ekf.blocks import Block, Members
from ...core.ekf.covariance import Jacobian
from ...core.ekf.state import State
from ...core.geometry import rotation as rot
from ...core.geometry.rotation import Array
from .blocks import TAGS
from .sightings import Sightings


class Landmarks(NamedTuple):
    """The nominal value of a block of landmarks, with a row for each.

    A row of `origins`, which the state's mean is a deviation from, is a position and for a tag a
    quaternion. It is the same as that of `mapped`, unless the landmark's prior was dropped.
    """

    ids: Array
    origins: Array
    mapped: Array
    stddevs: Array
    sizes: Array
    used_ns: Array
    uses: Array
    strikes: Array
    """How many frames running it was gated in."""
    dropped: Array
    """Whether its prior was dropped."""

    def changed(self, which: Any, **columns: Any) -> "Landmarks":
        copies = {name: getattr(self, name).copy() for name in columns}
        for name, entries in columns.items():
            copies[name][which] = entries
        return self._replace(**copies)


def count_of(state: State, block: Block) -> int:
    return len(state.nominal[block].ids) if block in state.nominal else 0


def slots_of(state: State, block: Block, ids: Array) -> Array:
    """Return each landmark's place in the block, or -1."""
    if block not in state.nominal:
        return np.full(len(ids), -1)
    held = state.nominal[block].ids
    order = held.argsort()
    slots = order[np.minimum(held.searchsorted(ids, sorter=order), len(held) - 1)]
    return np.where(held[slots] == ids, slots, -1)


def estimates_of(state: State, block: Block, slots: Any, more: Array | float = 0.0) -> Array:
    """Return rows like those of `origins`. `more` is added to the block's mean first."""
    origins = state.nominal[block].origins[slots]
    deviations = (state.value(block) + more).reshape(-1, block.width)[slots]
    if block != TAGS:
        return origins + deviations
    turned = rot.turned_each(deviations[:, 3:], origins[:, 3:])
    return np.concatenate([origins[:, :3] + deviations[:, :3], turned], axis=1)


def displacements_of(estimates: Array, mapped: Array) -> Array:
    """Return the errors that the mapped values have, if the estimates are right."""
    moves = estimates[:, :3] - mapped[:, :3]
    if mapped.shape[1] == 3:
        return moves
    return np.hstack([moves, rot.turns_between(mapped[:, 3:], estimates[:, 3:])])


def with_landmarks(
    state: State, block: Block, new: Sightings, noise: Array, jacobian: Jacobian
) -> State:
    """Add landmarks at their `mapped` values, with errors of J times the state's plus noise."""
    zeros = np.zeros(len(new), dtype=np.int64)
    own = new.ids, new.mapped, new.mapped, new.stddevs, new.sizes
    table = Landmarks(*own, zeros + state.stamp_ns, zeros, zeros, zeros > 0)
    if block in state.nominal:
        table = Landmarks(*map(np.concatenate, zip(state.nominal[block], table, strict=True)))
    return state.added(block, noise, jacobian).with_nominal(block, table)


def without_landmarks(state: State, block: Block, slots: Array) -> State:
    if not len(slots):
        return state
    table = Landmarks(*(np.delete(column, slots, axis=0) for column in state.nominal[block]))
    return state.with_nominal(block, table).removed(Members(block, slots))


def with_counts(state: State, block: Block, used: Array, gated: Array) -> State:
    """Note which slots a frame has used, and which it has gated."""
    table = state.nominal[block]
    table = table.changed(used, used_ns=state.stamp_ns, uses=table.uses[used] + 1, strikes=0)
    table.strikes[gated] += 1
    return state.with_nominal(block, table)


def longest_unused(state: State, block: Block, count: int, spared: Array) -> Array:
    """Return the slots of at most so many landmarks, other than those `spared`."""
    if count <= 0:
        return spared[:0]
    order = state.nominal[block].used_ns.argsort(kind="stable")
    return order[~np.isin(order, spared)][:count]
