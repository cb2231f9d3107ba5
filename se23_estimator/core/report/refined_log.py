"""What has been learnt of mapped landmarks, also of those that have left the state."""

import math
from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..ekf.blocks import MAPPED_POINTS, TAGS, Block
from ..ekf.state import State
from ..geometry.pose import Pose
from ..geometry.rotation import Array, Vec3
from ..landmarks.frame import Frame
from ..landmarks.misplaced import misplaced
from ..landmarks.store import displacements_of, estimates_of
from ..tags import Tag
from .published import published_block

_MOST = 100_000
_SIZE_PERIOD_NS, _LEAST_RATIOS = 190_000_000, 8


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
        self._ratios: deque[tuple[float, frozenset[int]]] = deque(maxlen=150)
        self._sized_ns = 0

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
        """With wrong sizes every tag looks misplaced, so none is blamed."""
        return sorted(self._misplaced) if self._misplaced and self.size_factor() is None else []

    def displacement(self, key: int) -> list[float]:
        """Return how far a tag is from its declared pose, in metres and radians."""
        return self._entries[TAGS][key].displacement

    def see_tags(self, frame: Frame) -> None:
        """Compare the distances between tags with the map's. They scale with the declared size."""
        cloud = frame.mapped
        if cloud is None or abs(frame.stamp_ns - self._sized_ns) < _SIZE_PERIOD_NS:
            return
        assert cloud.landmarks is not None
        assert cloud.ids is not None
        self._sized_ns, few = frame.stamp_ns, slice(0, 64)
        seen, mapped = (_distances(each[few]) for each in (cloud.points, cloud.landmarks))
        variances = np.einsum("ijj->i", cloud.noise(0.0)[few][::4])
        variances = variances + (
            0.0 if cloud.map_stddevs is None else cloud.map_stddevs[few][::4] ** 2
        )
        telling = mapped**2 > 16.0 * (variances + variances[:, None])
        if telling.any():
            ids = frozenset((cloud.ids[few][::4][telling.any(axis=0)] // 4).tolist())
            self._ratios.append((float(np.median(seen[telling] / mapped[telling])), ids))

    def size_factor(self) -> float | None:
        """Return the declared size over the true one, if that is clearly not 1."""
        if len(self._ratios) < _LEAST_RATIOS:
            return None
        ratios = sorted(ratio for ratio, _ in self._ratios)
        low, middle, high = (ratios[len(ratios) * fifths // 10] for fifths in (2, 5, 8))
        if low < 1.03 and high > 0.97:
            return None
        # Among few tags, one that is misplaced could explain it.
        many = len(frozenset().union(*(ids for _, ids in self._ratios))) >= 5
        return middle if abs(math.log(middle + 1e-9)) > (0.04 if many else 0.15) else None


def _distances(corners: Array) -> Array:
    centres = corners.reshape(-1, 4, 3).mean(axis=1)
    return np.linalg.norm(centres[:, None] - centres, axis=2)
