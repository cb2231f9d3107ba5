"""Deciding that the vehicle really is somewhere else.

A sound frame far outside the funnel is either nonsense or the truth. The IMU tells which: its
motion since the first such frame holds wherever the vehicle is, so true frames must follow it.
"""

import math
from dataclasses import replace

import numpy as np

from . import rotation as rot
from .belief import Belief, Offset, Suspect
from .config import Config
from .funnel import Errors, attitude_angle
from .pose_fit import PoseFit

_MIN_SPAN_S = 0.08
"""Frames closer together than this say too little about the velocity."""

_PATIENCE_S = 1.0
"""After this long the frames win anyway, since it may be the IMU that is wrong."""


def is_disturbed(belief: Belief, offset: Offset, bounds: Errors) -> bool:
    """Tell whether a far frame only continues a fault of the IMU that frames have shown already."""
    return (
        belief.surprises >= 2
        and offset.errors[0] < 4.0 * bounds[0]
        and math.hypot(*offset.shift)
        < 10.0 * max(bounds[1:]) + offset.angle * math.hypot(*offset.arm)
    )


def consider_jump(belief: Belief, fit: PoseFit, bounds: Errors, config: Config) -> bool:
    """Weigh one more far frame. If that settles it, take its pose and return True."""
    now, suspect = belief.stamp_ns, belief.suspect
    if suspect is None:
        belief.suspect = Suspect(now, now, belief.nav, fit)
        return False
    dt = (now - suspect.stamp_ns) * 1e-9
    if dt <= 0.0:
        return False

    # The IMU's increments, from the estimate's own motion, turned into the first frame's attitude.
    start, end = suspect.nav, belief.nav
    turn = rot.multiply(suspect.fit.q_xyzw, rot.conjugate(start[:4]))
    fall = (0.0, 0.0, -config.gravity * dt)
    gained = rot.subtract(rot.subtract(end[7:], start[7:]), fall)
    gained = rot.add(rot.rotate(turn, gained), fall)
    moved = rot.add(rot.add(rot.subtract(end[4:7], start[4:7]), start[7:], -dt), fall, -0.5 * dt)
    moved = rot.add(rot.rotate(turn, moved), fall, 0.5 * dt)
    travelled = rot.subtract(fit.pose.position, suspect.fit.pose.position)
    first_velocity = rot.scaled(rot.subtract(travelled, moved), 1.0 / dt)

    covariance = fit.pose_covariance()
    noise = math.sqrt(np.trace((covariance + suspect.fit.pose_covariance())[3:, 3:]))
    # A clipped gyro misses a steady rate of turn, so only a change in that rate disagrees.
    missed_rate = rot.scaled(rot.turn_between(rot.multiply(turn, end[:4]), fit.q_xyzw), 1.0 / dt)
    twist = math.dist(missed_rate, suspect.missed_rate or missed_rate) * dt
    miss = math.dist(first_velocity, suspect.velocity or first_velocity) * dt
    agrees = twist < attitude_angle(bounds[0]) and miss < max(bounds[1:]) + 5.0 * noise
    count = suspect.count + 1

    if agrees and count >= config.features.relocalise_frames and dt >= _MIN_SPAN_S:
        velocity = rot.add(first_velocity, gained)
        stddev = noise / dt
        # After a jump of the pose alone, the old velocity turned along is the more precise.
        carried = rot.add(rot.rotate(turn, start[7:]), gained)
        if math.dist(carried, velocity) < 1.5 * stddev:
            velocity = carried
        belief.take(fit.pose, covariance, velocity, stddev)
        belief.surprises = 2
        return True
    waited = (now - suspect.since_ns) * 1e-9
    if (
        not agrees
        and waited > _PATIENCE_S
        and suspect.restarts >= config.features.relocalise_frames
    ):
        belief.take(fit.pose, covariance, rot.ZERO, config.initial.velocity_stddev)
        return True
    if agrees:
        belief.suspect = replace(
            suspect, count=count, velocity=first_velocity, missed_rate=missed_rate
        )
    else:
        belief.suspect = Suspect(suspect.since_ns, now, end, fit, restarts=suspect.restarts + 1)
    return False
