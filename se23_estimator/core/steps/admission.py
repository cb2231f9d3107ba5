"""Which mapped landmarks are in the state. Their number is bounded, and so is a frame's cost."""

import math
from itertools import islice

import numpy as np

from ..geometry.rotation import Array
from ..measurements.sightings import Sightings
from ..state.blocks import TAGS, Block
from ..state.refined_set import RefinedSet
from ..state.state import State

_ENOUGH_POINTS, _MOST_POINTS = 12, 40
"""Further points in view would push out others, whose return tells more than a stranger does."""

_REMEMBERED = 100_000
_REPLAY_NS = 1_000_000_000


class Admissions:
    """How often each landmark has entered the state. All of the history's states share this.

    One that comes back is as wrong as it was before, so its place on the map is no fresh evidence.
    """

    def __init__(self) -> None:
        self._entries: dict[tuple[Block, int], tuple[int, int]] = {}

    def counts(self, block: Block, ids: Array, stamp_ns: int) -> Array:
        counts = []
        for key in ids.tolist():
            count, last_ns = self._entries.pop((block, key), (1, stamp_ns))
            counts.append(count + (stamp_ns > last_ns + _REPLAY_NS))
            self._entries[block, key] = counts[-1], max(stamp_ns, last_ns)
        for stale in list(islice(self._entries, max(len(self._entries) - _REMEMBERED, 0))):
            del self._entries[stale]
        return np.array(counts)


def admit(
    state: State, seen: Sightings, capacity: int, admissions: Admissions
) -> tuple[Sightings, Array]:
    """Return the sightings to use, and their slots, making room by the longest unseen."""
    block = seen.block
    capacity = capacity * 3 // block.width
    slots = _slots(state, seen)
    if (held := slots >= 0).any():
        changed = np.abs(state.sets[block].declared[slots[held]] - seen.declared[held]).max(axis=1)
        if changed.max() > 1e-6:
            _remove(state, block, slots[held][changed > 1e-6])
            slots = _slots(state, seen)
    sharpness = np.einsum("ijj->i", seen.noise) if block is not TAGS else -_apparent_sizes(seen)
    order = np.lexsort((sharpness, slots < 0))
    count = known = int((slots >= 0).sum())
    used = len(state.sets[block].ids) if block in state.sets else 0
    if block is TAGS:
        count = capacity
    else:
        count = min(max(known + capacity - used, _ENOUGH_POINTS), _MOST_POINTS, capacity)
    chosen = np.sort(order[:count])
    seen, slots = seen.select(chosen), slots[chosen]
    new = seen.select(slots < 0)
    if not len(new):
        return seen, slots
    if (excess := used + len(new) - capacity) > 0:
        ages = state.sets[block].used_ns.astype(float)
        ages[slots[slots >= 0]] = math.inf
        _remove(state, block, np.argsort(ages, kind="stable")[:excess])
    stddevs = new.stddevs * np.sqrt(admissions.counts(block, new.ids, state.stamp_ns))[:, None]
    zeros = np.zeros(len(new), dtype=np.int64)
    members = RefinedSet(
        new.ids,
        new.declared,
        new.declared,
        stddevs,
        new.sizes,
        zeros + state.stamp_ns,
        zeros,
        zeros,
        zeros > 0,
    )
    state.add_members(block, members, {}, np.diag(stddevs.ravel() ** 2))
    return seen, _slots(state, seen)


def _slots(state: State, seen: Sightings) -> Array:
    """Return each one's place in the set, or -1."""
    if seen.block not in state.sets:
        return np.full(len(seen), -1)
    ids = state.sets[seen.block].ids
    order = ids.argsort()
    slots = order[np.minimum(ids.searchsorted(seen.ids, sorter=order), len(ids) - 1)]
    return np.where(ids[slots] == seen.ids, slots, -1)


def _remove(state: State, block: Block, slots: Array) -> None:
    state.remove_members(block, np.isin(np.arange(len(state.sets[block].ids)), slots))


def _apparent_sizes(seen: Sightings) -> Array:
    return seen.sizes / seen.points[:, 0, 2]
