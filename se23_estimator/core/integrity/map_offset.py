"""Two sources in maps of their own, and the rigid transform that would tie them."""

import cmath
import math
from collections.abc import Iterator, Mapping
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..fusion.history import History
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..types import NEVER, Diagnosis
from ..wording import static_transform
from .factors import WINDOWS_NS
from .finding import Finding, Passed
from .paths import Kind, Path, track_of

_FEWEST, _LEAST_NS = 4, 2_000_000_000
_HEADING_ARM = 1.0
"""A measured heading weighs as much as a position so many metres from the others."""

_UNEXPLAINED_SHARE, _AGREEING_SHARE = 0.25, 0.4
"""The shares of the offset that its fit may leave, and that the fused source may be off by."""


class MapOffset(NamedTuple):
    map_T_own: Pose
    metres: float
    """How far apart the two put the vehicle, at the median."""
    degrees: float


class MapChecks:
    """A finding stands until two sources of the position are fused together."""

    def __init__(self, paths: Mapping[str, Path], history: History) -> None:
        self._paths, self._history = paths, history
        self._maps: dict[str, Finding] = {}

    def findings(self) -> Iterator[Finding]:
        for path in self._on_map():
            if (found := self._of_map(path)) is not Passed.UNDECIDED:
                self._maps[path.witness.model] = found
        yield from self._maps.values()

    def _on_map(self) -> list[Path]:
        since_ns = self._history.newest_ns - WINDOWS_NS[1]
        heard = (p for p in self._paths.values() if p.kept and p.kept[-1].stamp_ns > since_ns)
        return [each for each in heard if each.witness.kind is Kind.ON_MAP]

    def _of_map(self, path: Path) -> Finding:
        """Return a diagnosis if a path is offset from those of the sources that are fused.

        A source that was seen to jump is at fault by itself, and is no map of its own.
        """
        latest = self._history.latest
        fused = [p for p in self._on_map() if p is not path and p.kept[-1].is_fused]
        if fused and path.kept[-1].is_fused:
            self._maps.clear()
        record = latest and latest.sources.get(path.witness.model)
        if not (fused and record) or record.status.disputing_ns == NEVER:
            return Passed.UNDECIDED
        found = record.status.standing.contradiction
        if (found and found.is_refuted) or (offset := map_offset(path)) is None:
            return Passed.UNDECIDED
        if fused[0].misfit() > _AGREEING_SHARE * (offset.metres + math.radians(offset.degrees)):
            return Passed.UNDECIDED
        moved, kept, map_T_own = path.witness, fused[0].witness, offset.map_T_own
        if (moved.is_camera or moved.is_geodetic) and not kept.is_geodetic:
            moved, kept, map_T_own = kept, moved, map_T_own.inverse()
        map_frame = self._history.config.map_frame
        frame = f"{moved.source}_{map_frame}"
        cure = (
            f"give the first's messages the frame_id {frame}, and publish:"
            f" {static_transform(map_T_own, map_frame, frame)}"
        )
        if kept.is_geodetic and not moved.is_geodetic:
            numbers = (*map_T_own.position, rot.yaw_of(map_T_own.q_xyzw))
            cure = f"set own_map to [{', '.join(f'{each:.4f}' for each in numbers)}]"
        message = (
            f"{moved.called} and {kept.called} are in maps that put the robot {offset.metres:.2f} m"
            f" and {offset.degrees:.1f} degrees apart, and nothing shows which is right; to tie"
            f" them, {cure}"
        )
        sources = tuple(dict.fromkeys((moved.source, kept.source)))
        return Diagnosis("sources_disagree", message, sources)


def map_offset(path: Path) -> MapOffset | None:
    """Fit a turn about the vertical and a shift to the latest run of rejected waypoints.

    Return None unless that explains them. A turn is given only if it is significant.
    """
    run = list(takewhile(lambda each: not each.is_fused, reversed(path.kept)))
    if len(run) < _FEWEST or run[0].stamp_ns - run[-1].stamp_ns < _LEAST_NS:
        return None
    own, ours = (track_of(run, 0, path.mount, is_own) for is_own in (True, False))
    a, b = own.places - own.places.mean(), ours.places - ours.places.mean()
    arm = _HEADING_ARM * path.witness.shows_heading
    a, b = np.append(a, arm * own.headings), np.append(b, arm * ours.headings)
    yaw = cmath.phase(np.vdot(a, b))
    left, unturned = (np.abs(b - cmath.rect(1.0, each) * a) ** 2 for each in (yaw, 0.0))
    if unturned.sum() - left.sum() < 16.0 * left.mean() + 0.2 * left.sum():
        yaw, left = 0.0, unturned
    shift = complex(np.mean(ours.places - cmath.rect(1.0, yaw) * own.places))
    climbs = ours.heights - own.heights
    apart = np.abs(ours.places - own.places) ** 2 + climbs**2
    size = np.median(apart + np.abs(arm * (ours.headings - own.headings)) ** 2)
    if np.median(left.reshape(2, -1).sum(axis=0)) + climbs.var() > _UNEXPLAINED_SHARE**2 * size:
        return None
    pose = Pose(rot.exp((0.0, 0.0, yaw)), (shift.real, shift.imag, float(np.median(climbs))))
    return MapOffset(pose, math.sqrt(np.median(apart)), abs(math.degrees(yaw)))
