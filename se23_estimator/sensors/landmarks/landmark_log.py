"""The landmarks met along the way, for saving and for display."""

from itertools import islice, repeat

import numpy as np

from ...core.config import Config
from ...core.fusion.context import Effect
from ...core.fusion.result import Result
from ...core.fusion.snapshot import Snapshot
from ...core.geometry.rotation import Array, Vec3
from ...maps.points import LandmarkMap
from .blocks import SLAM_POINTS
from .frame import Frame
from .store import estimates_of

_UNSORTED_POINTS = 4000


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
        each_variance = repeat(0.0) if variances is None else variances.tolist()
        for key, entry in zip(
            ids.tolist(), zip(each_variance, positions.tolist(), strict=False), strict=True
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


class LandmarkLog:
    def __init__(self, config: Config) -> None:
        self.placed = LandmarkMemory(config.landmarks.max_placed)
        self._carried = LandmarkMemory(config.landmarks.max_placed)
        self._unsorted: list[tuple[Array, Array]] = []
        self.nameless = np.empty((0, 3))
        """The last frame's landmarks, where they have no ids to be remembered by."""
        self._has_map_file = bool(config.map_file)
        self._last_ids, self._on_map = b"", True

    @property
    def carried(self) -> LandmarkMemory:
        """Return those whose positions came with the frames."""
        self._sort_in()
        return self._carried

    def to_show(self, given: LandmarkMap, most: int) -> tuple[list[Vec3], list[Vec3]]:
        """Return at most so many known positions, and so many placed ones."""
        known = given.positions[:: len(given) // most + 1].tolist()
        known = [*known, *self.carried.latest(most), *self.nameless[:most].tolist()]
        return known[:most], self.placed.latest(most)

    def record(self, frame: Frame, result: Result, now: Snapshot) -> None:
        if now.epochs.on_map and not self._on_map:
            self.placed.clear()
        self._on_map = now.epochs.on_map
        if frame.mapped is not None and "inliers" in result.counts:
            ids, landmarks = frame.mapped.ids, frame.mapped.landmarks
            assert landmarks is not None
            if ids is None or not frame.carries_map:
                self.nameless = self.nameless if self._has_map_file else landmarks
            elif (key := ids.tobytes()) != self._last_ids:
                self._last_ids = key
                self._unsorted.append((ids, landmarks))
                if len(self._unsorted) * len(ids) > _UNSORTED_POINTS:
                    self._sort_in()
        if Effect.PLACING in result.effects and (state := now.state).has(SLAM_POINTS):
            tracks, pose = frame.sighted_tracks, state.navigation.pose @ frame.nominal.imu_T_sensor
            self.placed.remember(tracks.ids, pose.apply(tracks.points), tracks.vagueness())
            table = state.nominal[SLAM_POINTS]
            fresh = table.used_ns == state.stamp_ns
            self.placed.remember(table.ids[fresh], estimates_of(state, SLAM_POINTS, fresh))

    def _sort_in(self) -> None:
        """Log the waiting frames' landmarks at once, each at its latest position."""
        if self._unsorted:
            ids, positions = map(np.concatenate, zip(*self._unsorted, strict=True))
            last = np.sort(len(ids) - 1 - np.unique(ids[::-1], return_index=True)[1])
            self._carried.remember(ids[last], positions[last])
            self._unsorted.clear()
