"""Landmark positions by id: the given map, and those met along the way."""

from collections.abc import Mapping
from itertools import islice, repeat

import numpy as np

from .errors import InputError
from .rotation import Array, Floats, Vec3
from .types import MAX_MAP_LANDMARKS


class LandmarkMap:
    """The given map, sorted so that a whole frame is looked up at once."""

    def __init__(self, landmarks: Mapping[int, Floats]) -> None:
        if len(landmarks) > MAX_MAP_LANDMARKS:
            raise InputError(f"the map holds more than the limit of {MAX_MAP_LANDMARKS} landmarks")
        try:
            ordered = sorted(landmarks)
            self.ids = np.array(ordered, dtype=np.int64)
            rows = [landmarks[key] for key in ordered]
            self.positions = np.array(rows, dtype=float).reshape(len(ordered), 3)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError("the map must take integer ids to three numbers each") from error
        if not np.isfinite(self.positions).all():
            raise InputError("the map holds NaN or infinity")

    def __len__(self) -> int:
        return len(self.ids)

    def look_up(self, ids: Array) -> Array:
        """Return the positions, with NaN for each id that is not on the map."""
        if not len(self.ids):
            return np.full((len(ids), 3), np.nan)
        index = np.minimum(self.ids.searchsorted(ids), len(self.ids) - 1)
        positions = self.positions[index]
        positions[self.ids[index] != ids] = np.nan
        return positions


class LandmarkMemory:
    """The best position so far of each landmark met, forgetting the longest unseen."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._entries: dict[int, tuple[float, Vec3]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def remember(self, ids: Array, positions: Array, variances: Array | None = None) -> None:
        """Keep each position unless a more certain one is held. With no variances, all are kept."""
        entries = self._entries
        spreads = repeat(0.0) if variances is None else variances.tolist()
        for key, entry in zip(
            ids.tolist(), zip(spreads, positions.tolist(), strict=False), strict=True
        ):
            held = entries.pop(key, entry)
            entries[key] = held if held[0] < entry[0] else entry
        for key in list(islice(entries, max(len(entries) - self._limit, 0))):
            del entries[key]

    def positions(self) -> dict[int, Vec3]:
        return {key: (x, y, z) for key, (_, (x, y, z)) in self._entries.items()}

    def latest(self, count: int) -> list[Vec3]:
        return [position for _, position in islice(reversed(self._entries.values()), count)]

    def clear(self) -> None:
        self._entries.clear()
