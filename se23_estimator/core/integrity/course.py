"""A measured heading against the course of positions that have none."""

import cmath
from bisect import bisect_left
from collections import deque
from collections.abc import Mapping, Sequence
from copy import copy

from ..config import Config
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..geometry.rotation import Quat
from .factors import ANY_LEVER, DECISIVE, WHOLE_NS
from .finding import Passed
from .inertial_fit import inertial_fit
from .paths import Kind, Path
from .signatures import GROSS_TURN, Mistake, Signature, signature_of

_NEAREST_NS = 150_000_000


def turn_from_course(
    attitudes: Sequence[tuple[int, Quat]], paths: Mapping[str, Path], config: Config
) -> float | Passed:
    """Return by how many radians the IMU's stamped attitudes are turned, if that is gross.

    They are put on each path of positions. Dead reckoning or the accelerometer then shows whether
    that path runs the way that they point.
    """
    since_ns = attitudes[-1][0] - WHOLE_NS
    for path in paths.values():
        if path.witness.kind is not Kind.ON_MAP or path.witness.shows_heading:
            continue
        turned = _with_attitudes(path, attitudes)
        for other in (each for each in paths.values() if each.witness.kind is not Kind.ON_MAP):
            if (found := signature_of(other, turned, since_ns)) is Passed.YES:
                return Passed.YES
            is_factor = isinstance(found, Signature) and found.mistake is Mistake.FACTOR
            if (
                isinstance(found, Signature)
                and is_factor
                and abs(turn := cmath.phase(found.factor)) > GROSS_TURN
            ):
                return turn
        fit = inertial_fit(turned.since(since_ns), (0.0, 0.0, -config.gravity), 0.1 * ANY_LEVER)
        if fit is not None and fit.shows_factor:
            size, turn = cmath.polar(fit.factor)
            if abs(turn) < GROSS_TURN:
                return Passed.YES
            if fit.against_factor(size) > DECISIVE:
                return -turn
    return Passed.UNDECIDED


def _with_attitudes(path: Path, attitudes: Sequence[tuple[int, Quat]]) -> Path:
    turned, stamps = copy(path), [stamp_ns for stamp_ns, _ in attitudes]
    turned.witness, turned.kept = path.witness._replace(shows_heading=True), deque()
    for each in path.kept:
        index = min(bisect_left(stamps, each.stamp_ns), len(stamps) - 1)
        if abs(stamps[index] - each.stamp_ns) < _NEAREST_NS:
            q_xyzw = rot.multiply(attitudes[index][1], path.mount.q_xyzw)
            pose = Pose(q_xyzw, (each.pose @ path.mount).position) @ path.mount.inverse()
            turned.kept.append(each._replace(pose=pose))
    return turned
