"""Errors of an estimate against the truth."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.geometry.rotation import Array
from ..datasets.trajectory import Trajectory

SETTLING_S = 10.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """Estimate and truth at the same stamps, and the errors as vectors in map axes."""

    covered: Array
    estimate: Trajectory
    truth: Trajectory
    seconds: Array
    attitude: Array
    position: Array
    velocity: Array | None
    alignment: Pose | None

    def worst(self, rows: Array) -> tuple[float, float]:
        """Return the largest attitude error in degrees, and position error in metres."""
        attitude, position = (
            np.linalg.norm(e[rows], axis=1) for e in (self.attitude, self.position)
        )
        return float(np.degrees(attitude.max())), float(position.max())

    def settling_time(self, degrees: float, metres: float) -> float:
        """Return the last time at which an error was beyond these."""
        beyond = np.linalg.norm(self.attitude, axis=1) > np.radians(degrees)
        beyond |= np.linalg.norm(self.position, axis=1) > metres
        return float(self.seconds[beyond].max(initial=0.0))

    def rms(self, after_s: float = SETTLING_S) -> dict[str, Any] | None:
        late = self.seconds >= after_s
        if not late.any():
            return None

        def size(errors: Array) -> float:
            return float(np.sqrt(np.mean(np.sum(errors[late] ** 2, axis=1))))

        return {
            "after_s": after_s,
            "samples": int(late.sum()),
            "attitude_deg": float(np.degrees(size(self.attitude))),
            "position_m": size(self.position),
            "velocity_m_s": None if self.velocity is None else size(self.velocity),
        }


def compare(estimate: Trajectory, truth: Trajectory, align: bool = False) -> Comparison | None:
    """Compare wherever there is truth. `align` first fits one rigid transform to the positions."""
    covered, truth = truth.at(estimate.stamps_ns)
    if not covered.any():
        return None
    seconds = (truth.stamps_ns - estimate.stamps_ns[0]) * 1e-9
    estimate = estimate.select(covered)
    alignment = _alignment(estimate.positions, truth.positions) if align else None
    if alignment is not None:
        estimate = estimate.seen_from(alignment)
    attitude = rot.turns_between(estimate.q_xyzw, truth.q_xyzw)
    velocity = None
    if truth.velocities is not None and estimate.velocities is not None:
        velocity = truth.velocities - estimate.velocities
    position = truth.positions - estimate.positions
    return Comparison(covered, estimate, truth, seconds, attitude, position, velocity, alignment)


def in_own_frame(estimate: Trajectory, truth: Trajectory) -> Comparison | None:
    """Align the truth to the estimate, so that the errors are in the axes of its covariance."""
    aligned = compare(estimate, truth, align=True)
    if aligned is None or aligned.alignment is None:
        return None
    return compare(estimate, truth.seen_from(aligned.alignment.inverse()))


def describe(rms: dict[str, Any]) -> str:
    speed = "" if rms["velocity_m_s"] is None else f", {100 * rms['velocity_m_s']:.2f} cm/s"
    return f"{rms['attitude_deg']:.3f} deg, {100 * rms['position_m']:.2f} cm{speed}"


def _alignment(source: Array, target: Array) -> Pose:
    source_centre, target_centre = source.mean(axis=0), target.mean(axis=0)
    left, _, right = np.linalg.svd((target - target_centre).T @ (source - source_centre))
    turn = left @ np.diag([1.0, 1.0, np.linalg.det(left @ right)]) @ right
    return Pose(rot.from_matrix(turn), tuple((target_centre - turn @ source_centre).tolist()))
