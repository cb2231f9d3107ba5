"""The bound on the true error: a protection level, which is measured to hold and not proved."""

from typing import Any

from ..fusion.snapshot import Snapshot
from ..types import NEVER

_RMS_ERRORS = 4.6
"""An error along one axis exceeds 3.3 times its deviation once in a thousand. The rest allows for
errors of the calibration and the map that last, and for tails heavier than a Gaussian's.
"""

_DISPUTED_NS = 1_000_000_000
"""Another source's view of the map does not end the separation of one that disagrees."""


def protection_terms_of(snapshot: Snapshot) -> tuple[float, float, float, float]:
    """Return the largest of each term, among those that no later view of the map has ended.

    The separations also cover the other side of each contradiction that is still open.
    """
    since_ns, found = snapshot.epochs.mapped_ns, (0.0, 0.0, 0.0, 0.0)
    for status, _ in snapshot.sources.values():
        stamp_ns, *terms = status.protection_terms
        if stamp_ns >= since_ns:
            a, b, c, d = map(max, found, terms)
            found = a, b, c, d
        if status.last_ns + _DISPUTED_NS >= since_ns:
            move, turn = status.standing.separation
            if status.disputing_ns != NEVER:
                move, turn = max(move, terms[2]), max(turn, terms[3])
            found = found[0], found[1], max(found[2], move), max(found[3], turn)
    position_fault, attitude_fault, position, attitude = found
    for each in snapshot.open_contradictions():
        position, attitude = max(position, each.last.move), max(attitude, each.last.turn)
    if snapshot.overruled is not None:
        move, turn = snapshot.overruled.separation(snapshot.state.navigation.position)
        position, attitude = max(position, move), max(attitude, turn)
    return position_fault, attitude_fault, position, attitude


def bound(variance: Any, fault: Any, separation: Any) -> Any:
    """Return it for the position or the attitude, from floats or from arrays.

    `variance` is summed over the axes. See `ProtectionLevelTerms` for the other two. The attitude's
    `separation` also holds the turn by which model averaging has moved it, since nominal
    extrinsics may be wrong.
    """
    return (_RMS_ERRORS**2 * variance + fault * fault) ** 0.5 + separation
