"""tf2's buffer without ROS, for offline runs and for nodes where tf2_ros is missing.

tf2 is the specification: the tests put the same transforms and questions to both.
"""

from bisect import bisect_left, bisect_right
from operator import itemgetter
from typing import NamedTuple

from ..core.geometry.pose import IDENTITY, Pose, interpolate

LATEST = 0
"""As a stamp, this asks for the latest time at which the whole chain is known."""

_KEPT_NS = 10_000_000_000
_MOST_KEPT = 100_000
_STAMP = itemgetter(0)


class Link(NamedTuple):
    stamp_ns: int
    parent: str
    pose: Pose


class FrameTree:
    def __init__(self) -> None:
        self._links: dict[str, Link | list[Link]] = {}
        """By child: a static link, or a moving one's history."""

    def add(self, child: str, link: Link, static: bool) -> None:
        history = self._links.get(child)
        if static:
            self._links[child] = link._replace(stamp_ns=LATEST)
        elif not isinstance(history, list):
            self._links[child] = [link]
        else:
            oldest_ns = history[-1].stamp_ns - _KEPT_NS
            while history[0].stamp_ns < oldest_ns or len(history) > _MOST_KEPT:
                del history[0]
            index = bisect_right(history, link.stamp_ns, key=_STAMP)
            at_that_stamp = history[bisect_left(history, link.stamp_ns, key=_STAMP) : index]
            if link.stamp_ns >= oldest_ns and link not in at_that_stamp:
                history.insert(index, link)

    def forget_moving(self) -> None:
        self._links = {child: link for child, link in self._links.items() if isinstance(link, Link)}

    def at(self, target: str, source: str, stamp_ns: int) -> tuple[Pose, int] | None:
        """Return target_T_source and its stamp. Nothing is extrapolated, forward or back."""
        chains = self._chains(target, source, stamp_ns)
        if chains is None:
            return None
        if stamp_ns == LATEST:
            stamps = [link.stamp_ns for chain in chains for link in chain if link.stamp_ns]
            if stamps:
                return self.at(target, source, min(stamps))
        common_T_target, common_T_source = map(_composed, chains)
        return common_T_target.inverse() @ common_T_source, stamp_ns

    def ancestors_of(self, frame: str) -> list[str]:
        """Return the frame itself, its parent, and so on to the root."""
        return list(self._ancestors(frame, LATEST))

    def root_of(self, frame: str) -> str:
        return self.ancestors_of(frame)[-1]

    def _chains(self, target: str, source: str, stamp_ns: int) -> list[list[Link]] | None:
        """Return the links from each frame up to their nearest common ancestor."""
        walks = [self._ancestors(frame, stamp_ns) for frame in (target, source)]
        common = next((frame for frame in walks[1] if frame in walks[0]), None)
        return None if common is None else [walk[common] for walk in walks]

    def _ancestors(self, frame: str, stamp_ns: int) -> dict[str, list[Link]]:
        walk: dict[str, list[Link]] = {frame: []}
        while (link := self._link(frame, stamp_ns)) and link.parent not in walk:
            walk[link.parent] = [*walk[frame], link]
            frame = link.parent
        return walk

    def _link(self, child: str, stamp_ns: int) -> Link | None:
        history = self._links.get(child)
        if not isinstance(history, list):
            return history
        if stamp_ns in (LATEST, history[-1].stamp_ns):
            return history[-1]
        if stamp_ns == history[0].stamp_ns:
            return history[0]
        index = bisect_right(history, stamp_ns, key=_STAMP)
        if not 0 < index < len(history):
            return None
        before, after = history[index - 1], history[index]
        if before.parent != after.parent:
            return before
        fraction = (stamp_ns - before.stamp_ns) / (after.stamp_ns - before.stamp_ns)
        return Link(stamp_ns, before.parent, interpolate(before.pose, after.pose, fraction))


def _composed(chain: list[Link]) -> Pose:
    pose = IDENTITY
    for link in chain:
        pose = link.pose @ pose
    return pose
