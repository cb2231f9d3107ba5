"""The bound on the true error: a protection level, which is measured to hold and not proved."""

import math
from typing import Any

from ..config import Config
from ..fusion.snapshot import Snapshot
from ..fusion.two_maps import TIE
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..types import NEVER

_PROTECTION_SIGMAS = 4.6
"""An error along one axis exceeds 3.3 times its deviation once in a thousand. The rest allows for
errors of the calibration and the map that last, and for tails heavier than a Gaussian's.
"""

_DISPUTED_NS = 1_000_000_000
"""Another source's view of the map does not end the separation of one that disagrees."""

_NO_TERMS = (0.0, 0.0, 0.0, 0.0)


def protection_terms_of(snapshot: Snapshot) -> tuple[float, ...]:
    """Return four faults and four separations: of position, attitude, x and y, and height.

    Each is the largest among those that no later view of the map has ended. The separations also
    cover the other side of each contradiction that is still open.
    """
    since_ns, faults, separations = snapshot.epochs.mapped_ns, [_NO_TERMS], [_NO_TERMS]
    for status, _ in snapshot.sources.values():
        stamp_ns, move, turn, apart, turned, (level, upright) = status.protection_terms
        is_disputed = status.last_ns + _DISPUTED_NS >= since_ns
        if stamp_ns >= since_ns:
            faults.append((move, turn, level * move, upright * move))
        if stamp_ns >= since_ns or (is_disputed and status.disputing_ns != NEVER):
            separations.append((apart, turned, level * apart, upright * apart))
        if is_disputed:
            move, turn = status.standing.separation
            separations.append((move, turn, move, move))
    for each in snapshot.open_contradictions():
        separations.append(_separation(each.last.step[3:6].tolist(), each.last.turn))
    position = snapshot.state.navigation.position
    if snapshot.overruled is not None:
        other = snapshot.overruled.old_T_new @ Pose(position=position)
        turn = snapshot.overruled.separation(position)[1]
        separations.append(_separation(rot.subtract(other.position, position), turn))
    if (tie := snapshot.state.nominal.get(TIE)) is not None:
        separations.append(_separation(tie.disagreement, 0.0))
    return *map(max, _NO_TERMS, *faults), *map(max, _NO_TERMS, *separations)


def _separation(move: rot.Floats, turn: float) -> tuple[float, float, float, float]:
    x, y, z = move
    return math.hypot(x, y, z), turn, math.hypot(x, y), abs(z)


def bounded_variances(variances: Any, xy: Any) -> tuple[Any, ...]:
    """Return the variance for each of the four bounds, from the position's and the attitude's.

    The horizontal one is along the error ellipse's major axis, as in an SBAS protection level.
    """
    x, y, z, a, b, c = variances
    return x + y + z, a + b + c, 0.5 * (x + y) + (0.25 * (x - y) ** 2 + xy * xy) ** 0.5, z


def bound(variance: Any, fault: Any, separation: Any) -> Any:
    """Return it for some axes of the position or for the attitude, from floats or from arrays.

    See `ProtectionLevelTerms` for the other two. The attitude's
    `separation` also holds the turn by which model averaging has moved it, since nominal
    extrinsics may be wrong.
    """
    return (_PROTECTION_SIGMAS**2 * variance + fault * fault) ** 0.5 + separation


def alert_limits(config: Config) -> tuple[float, float, float]:
    """Return the limits on the position's bound, the horizontal and the vertical.

    Either of the last two takes the place of the first. With a vertical one alone, the position's
    limit applies to the horizontal bound.
    """
    horizontal, vertical = config.horizontal_alert_limit, config.vertical_alert_limit
    if not (horizontal or vertical):
        return config.position_alert_limit, math.inf, math.inf
    return math.inf, horizontal or config.position_alert_limit, vertical or math.inf
