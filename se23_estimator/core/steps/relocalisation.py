"""Deciding that the vehicle really is somewhere else.

A sound frame far outside the funnel is either nonsense or the truth. The IMU tells which: its
motion since the first such frame holds wherever the vehicle is, so true frames must follow it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..config import Config
from ..correction.funnel import Errors, attitude_angle
from ..fitting.pose_fit import PoseFit
from ..geometry import rotation as rot
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Vec3
from ..state.state import State

_MIN_SPAN_S = 0.08
"""Frames closer together than this say too little about the velocity."""

_PATIENCE_S = 1.0
"""After this long the frames win anyway, since it may be the IMU that is wrong."""


class JumpCandidate(NamedTuple):
    """A run of sound frames that disagree with the estimate: where it began, and its length."""

    since_ns: int
    stamp_ns: int
    estimate: ExtendedPose
    fit: PoseFit
    frames: int = 1
    velocity: Vec3 | None = None
    missed_rate: Vec3 | None = None
    restarts: int = 0
    """How often since `since_ns` the frames disagreed with each other too."""


class Jump(NamedTuple):
    """The decision to take the frame's pose, with this velocity."""

    velocity: Vec3
    velocity_stddev: float
    follows_imu: bool


def consider_jump(
    candidate: JumpCandidate | None, state: State, fit: PoseFit, bounds: Errors, config: Config
) -> Jump | JumpCandidate:
    """Weigh one more far frame. Return the jump if that settles it, and else the run so far."""
    now, end = state.stamp_ns, state.navigation
    if candidate is None:
        return JumpCandidate(now, now, end, fit)
    dt = (now - candidate.stamp_ns) * 1e-9
    if dt <= 0.0:
        return candidate

    # Where the IMU's increment leads from the first frame's pose, had the vehicle been at rest.
    start, first, gravity = candidate.estimate, candidate.fit.pose, state.gravity
    increment = start.falling(dt, gravity).inverse() @ end
    from_rest = ExtendedPose(first.q_xyzw, first.position).falling(dt, gravity) @ increment
    first_velocity = rot.scaled(rot.subtract(fit.pose.position, from_rest.position), 1.0 / dt)

    noise = math.sqrt(np.trace((fit.pose_covariance() + candidate.fit.pose_covariance())[3:, 3:]))
    # A clipped gyro misses a steady rate of turn, so only a change in that rate disagrees.
    missed_rate = rot.scaled(rot.turn_between(from_rest.q_xyzw, fit.q_xyzw), 1.0 / dt)
    twist = math.dist(missed_rate, candidate.missed_rate or missed_rate) * dt
    miss = math.dist(first_velocity, candidate.velocity or first_velocity) * dt
    needed, frames = config.features.relocalise_frames, candidate.frames + 1
    if twist >= attitude_angle(bounds[0]) or miss >= max(bounds[1:]) + 5.0 * noise:
        if (now - candidate.since_ns) * 1e-9 > _PATIENCE_S and candidate.restarts >= needed:
            return Jump(rot.ZERO, config.initial.velocity_stddev, False)
        return JumpCandidate(candidate.since_ns, now, end, fit, restarts=candidate.restarts + 1)
    if frames < needed or dt < _MIN_SPAN_S:
        return candidate._replace(frames=frames, velocity=first_velocity, missed_rate=missed_rate)

    # After a jump of the pose alone, the old velocity turned along is the more precise.
    carried = rot.rotate(rot.multiply(first.q_xyzw, rot.conjugate(start.q_xyzw)), start.velocity)
    if math.dist(carried, first_velocity) < 1.5 * noise / dt:
        first_velocity = carried
    return Jump(rot.add(first_velocity, from_rest.velocity), noise / dt, True)
