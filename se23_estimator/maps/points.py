"""The given map: landmark positions by id."""

from collections.abc import Mapping

import numpy as np

from ..core.errors import InputError
from ..core.geometry.rotation import Array, Floats, Vec3
from ..core.types import MAX_MAP_LANDMARKS


class PointMap(dict[int, Vec3]):
    """Positions by id. `stddevs` holds, in metres, those that the map gives."""

    def __init__(self, positions: Mapping[int, Vec3], stddevs: Mapping[int, float]) -> None:
        super().__init__(positions)
        self.stddevs = dict(stddevs)


class LandmarkMap:
    """Sorted, so that a whole frame is looked up at once."""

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
        given = landmarks.stddevs if isinstance(landmarks, PointMap) else None
        self.stddevs = np.array([given.get(key, np.nan) for key in ordered]) if given else None

    def __len__(self) -> int:
        return len(self.ids)

    def by_id(self) -> PointMap:
        ids, stddevs = self.ids.tolist(), () if self.stddevs is None else self.stddevs.tolist()
        positions = dict(zip(ids, map(tuple, self.positions.tolist()), strict=True))
        return PointMap(positions, {k: s for k, s in zip(ids, stddevs, strict=False) if s >= 0.0})

    def look_up(self, ids: Array, column: Array | None = None) -> Array:
        """Return the positions, or another column, with NaN for each id that is not on the map."""
        if not len(self.ids):
            return np.full((len(ids), 3), np.nan)
        index = np.minimum(self.ids.searchsorted(ids), len(self.ids) - 1)
        found = (self.positions if column is None else column)[index]
        found[self.ids[index] != ids] = np.nan
        return found
