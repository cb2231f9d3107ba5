"""Which of a frame's mapped landmarks enter the state and are used."""

import numpy as np

from ...core.ekf.blocks import Block
from ...core.ekf.state import State
from ...core.geometry.rotation import Array
from .sightings import Sightings
from .store import count_of, longest_unused, slots_of, with_landmarks, without_landmarks

MOST_POINTS, _MOST_TAGS = 40, 10
"""Used in one frame. More would cost much time, and tell little."""


def admitted(
    state: State, block: Block, seen: Sightings, most_points: int
) -> tuple[State, Sightings, Array]:
    """Return the state with the landmarks to use, those sightings, and their slots.

    Tags take turns, the longest unused first. The longest unused in the state make room.
    """
    capacity, slots = most_points * 3 // block.width, slots_of(state, block, seen.ids)
    if (held := slots >= 0).any():
        gaps = np.abs(state.nominal[block].mapped[slots[held]] - seen.mapped[held]).max(axis=1)
        if gaps.max() > 1e-6:  # The map itself has changed.
            state = without_landmarks(state, block, slots[held][gaps > 1e-6])
            slots = slots_of(state, block, seen.ids)
    held, used = slots >= 0, count_of(state, block)
    count = min(_MOST_TAGS if seen.are_tags else MOST_POINTS, capacity)
    if len(seen) > count:
        turn = ~held
        if seen.are_tags and used:
            turn = np.where(held, state.nominal[block].used_ns[slots], (used >= capacity) * 2**62)
        chosen = np.sort(np.lexsort((seen.vagueness(), turn))[:count])
        seen, slots = seen.select(chosen), slots[chosen]
    if slots.min() >= 0:
        return state, seen, slots
    new = seen.select(slots < 0)
    leaving = longest_unused(state, block, used + len(new) - capacity, slots)
    state = without_landmarks(state, block, leaving)
    state = with_landmarks(state, block, new, np.diag(new.stddevs.ravel() ** 2), {})
    return state, seen, slots_of(state, block, seen.ids)
