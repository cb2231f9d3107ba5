"""The stretches with no tag in view, and how well each ties the tags at its two ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.ekf.gate import chi2
from .adjustment import Adjustment
from .inertial import Imu
from .recording import Recording
from .solution import Solution


@dataclass(frozen=True)
class Stretch:
    """Times are seconds from the recording's start."""

    start_s: float
    end_s: float
    from_tag: int
    to_tag: int
    length: float
    """Metres along the path."""
    bridged_by: list[str]
    stddev: float
    """Metres, of the second tag's position from the first, in the worst direction."""
    is_contradicted: bool
    """Whether the adjustment disagrees with the bridge that it is part of."""


def stretches_of(
    recording: Recording,
    solution: Solution,
    adjustment: Adjustment,
    imu: Imu,
    bridged_by: Sequence[list[str]],
) -> list[Stretch]:
    path, errors, found = solution.path, adjustment.tag_errors(), []
    seen_at, places = path.times[solution.seen.shots], solution.tags[:, :3]
    travelled = np.append(0.0, np.linalg.norm(np.diff(path.positions, axis=0), axis=1).cumsum())
    contradicted = []
    for bridge in adjustment.bridges:
        residual = bridge.rows(*imu.poses_at(path, bridge.times)[1:])[0]
        if residual.dot(residual) > chi2(len(residual)):
            contradicted.append(bridge.times[[0, -1]])
    for (start, end), sources in zip(recording.gaps.tolist(), bridged_by, strict=True):
        is_before = seen_at < 0.5 * (start + end)
        if is_before.all() or not is_before.any():
            continue
        first = solution.labels[np.where(is_before, seen_at, -np.inf).argmax()]
        second = solution.labels[np.where(is_before, np.inf, seen_at).argmin()]
        draws = errors[:, second, :3] - errors[:, first, :3]
        draws -= np.cross(errors[:, first, 3:] * (0.0, 0.0, 1.0), places[second] - places[first])
        found.append(
            Stretch(
                start_s=start,
                end_s=end,
                from_tag=int(solution.ids[first]),
                to_tag=int(solution.ids[second]),
                length=float(np.ptp(np.interp((start, end), path.times, travelled))),
                bridged_by=sources,
                stddev=float(np.linalg.norm(draws, 2)) / math.sqrt(len(draws)),
                is_contradicted=any(a < end and start < b for a, b in contradicted),
            )
        )
    return found
