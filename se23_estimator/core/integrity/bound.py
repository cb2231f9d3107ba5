"""The bound on the true error: a protection level, which is measured to hold and not proved."""

from typing import Any

from ..fusion.snapshot import Snapshot

_RMS_ERRORS = 4.6
"""An error along one axis exceeds 3.3 times its deviation once in a thousand. The rest allows for
errors of the calibration and the map that last, and for tails heavier than a Gaussian's.
"""


def protection_terms_of(snapshot: Snapshot) -> tuple[float, float, float, float]:
    """Return the largest of each term, among those that no later view of the map has ended."""
    since_ns, found = snapshot.epochs.mapped_ns, (0.0, 0.0, 0.0, 0.0)
    for status, _ in snapshot.sources.values():
        if status.protection_terms.stamp_ns >= since_ns:
            a, b, c, d = map(max, found, status.protection_terms[1:])
            found = a, b, c, d
    return found


def bound(variance: Any, fault: Any, separation: Any) -> Any:
    """Return it for the position or the attitude, from floats or from arrays.

    `variance` is summed over the axes. See `ProtectionLevelTerms` for the other two. The attitude's
    `separation` also holds the turn by which model averaging has moved it, since nominal
    extrinsics may be wrong.
    """
    return (_RMS_ERRORS**2 * variance + fault * fault) ** 0.5 + separation
