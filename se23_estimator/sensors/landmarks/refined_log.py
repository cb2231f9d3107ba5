"""What has been learnt of mapped landmarks, also of those that have left the state."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from ...core.ekf.blocks import Block
from ...core.ekf.state import State
from ...core.geometry.pose import Pose
from ...core.geometry.rotation import Vec3
from ...core.report.published import published_block
from ...maps.tags import Tag
from .blocks import MAPPED_POINTS, TAGS
from .misplaced import misplaced
from .store import displacements_of, estimates_of

_MOST = 100_000


class _Entry(NamedTuple):
    values: list[float]
    stddevs: list[float]
    size: float
    displacement: list[float]
    is_misplaced: bool


class RefinedLog:
    def __init__(self) -> None:
        self._entries: dict[Block, dict[int, _Entry]] = {TAGS: {}, MAPPED_POINTS: {}}
        self._misplaced: set[int] = set()

    def record(self, state: State) -> None:
        """Note the landmarks that are in the state, as the published estimate has them."""
        for block in filter(state.has, self._entries):
            table, (offset, variances) = state.nominal[block], published_block(state, block)
            values, shape = estimates_of(state, block, slice(None), offset), (len(table.ids), -1, 3)
            moved = np.linalg.norm(displacements_of(values, table.mapped).reshape(shape), axis=2)
            stddevs = np.sqrt(np.abs(variances.reshape(shape).mean(axis=2)))
            columns = (values, stddevs, table.sizes, moved, misplaced(state, block))
            used = table.uses > 0
            rows = map(_Entry, *(column[used].tolist() for column in columns))
            self._keep(block, dict(zip(table.ids[used].tolist(), rows, strict=True)))

    def _keep(self, block: Block, fresh: dict[int, _Entry]) -> None:
        entries = self._entries[block]
        entries.update(fresh)
        for key in list(islice(entries, max(len(entries) - _MOST, 0))):
            del entries[key]
        if block is TAGS:
            self._misplaced -= fresh.keys()
            self._misplaced |= {key for key, entry in fresh.items() if entry.is_misplaced}
            self._misplaced &= entries.keys() if len(entries) == _MOST else self._misplaced

    def tags(self) -> dict[int, Tag]:
        return {
            key: Tag(size, Pose((a, b, c, d), (x, y, z)), *stddevs)
            for key, ((x, y, z, a, b, c, d), stddevs, size, _, _) in self._entries[TAGS].items()
        }

    def points(self) -> dict[int, tuple[Vec3, float]]:
        entries = self._entries[MAPPED_POINTS].items()
        return {key: ((x, y, z), stddev) for key, ((x, y, z), (stddev,), *_) in entries}

    def misplaced_tags(self) -> list[int]:
        return sorted(self._misplaced)

    def displacement(self, key: int) -> list[float]:
        """Return how far a tag is from its declared pose, in metres and radians."""
        return self._entries[TAGS][key].displacement
