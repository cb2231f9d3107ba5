"""Telling a standstill from a quiet IMU and points that stay where they are.

Each alone misleads: a steady cruise is quiet, and distant points hardly move.
"""

import math

import numpy as np

from ..calibration.excitation import AVERAGING_S
from ..fitting.frame import Frame
from ..fitting.pose_fit import fit_pose, matches_of, misfits_of
from ..geometry.pose import IDENTITY
from ..motion.prediction import Reading
from .context import Context
from .filter_state import FilterState
from .records import NEVER, Quiet, Scene
from .standstill import begin_standstill, end_standstill

_PERIOD_NS, _LEAST_S, _MOST_POINTS = 240_000_000, 0.9, 200
_STAYS, _NO_MOTION = 14.0, 20.0
"""Chi-squares: of one point's move, and of the sensor's."""

_FEWEST, _LEAST_SHARE, _CREEP, _CREEP_ON_MAP = 6, 0.15, 0.009, 0.002
"""So many points must stay, and show the speed to so many m/s. With a map there is no hurry."""


def watch_scene(now: FilterState, frame: Frame, context: Context) -> None:
    quiet, stamp_ns = now.quiet, now.state.stamp_ns
    if stamp_ns - quiet.stamp_ns < _PERIOD_NS or (
        quiet.scene
        and quiet.scene.sensor != frame.sensor
        and stamp_ns - quiet.stamp_ns < 4 * _PERIOD_NS
    ):
        return
    wheels_rule = now.wheels is not None and stamp_ns - now.wheels.stamp_ns < 4 * _PERIOD_NS
    if wheels_rule or (now.still is None and math.hypot(*now.state.navigation.velocity) > 0.15):
        now.quiet = quiet if quiet.reading is None else Quiet(NEVER, None, None, quiet.barred_ns)
        return
    reading, scene = context.recent(), _scene_of(frame, stamp_ns, context.config.features.stddev)
    if now.still is None and not _is_quiet(reading, quiet.reading, now, context):
        now.quiet = Quiet(stamp_ns, reading, scene, quiet.barred_ns)
        return
    kept = quiet.scene if quiet.scene and quiet.scene.sensor == frame.sensor else None
    if kept is not None and scene is not None and not _compare(now, kept, scene):
        kept = None
    now.quiet = Quiet(stamp_ns, quiet.reading, kept or scene, now.quiet.barred_ns)


def _is_quiet(reading: Reading, first: Reading | None, now: FilterState, context: Context) -> bool:
    imu, scale = context.config.imu, now.state.imu_noise
    reach = 5.0 * math.sqrt(2.0 / AVERAGING_S)
    return (
        first is not None
        and math.dist(reading[:3], first[:3]) < reach * imu.gyro_noise_density * scale.gyro**0.5
        and math.dist(reading[3:], first[3:]) < reach * imu.accel_noise_density * scale.accel**0.5
    )


def _scene_of(frame: Frame, stamp_ns: int, stddev: float) -> Scene | None:
    mapped, tracks = frame.check().mapped, frame.check().tracks
    if tracks is not None:
        ids, points, covariances = tracks.ids, tracks.points, tracks.covariances
    elif mapped is not None and mapped.ids is not None:
        ids, points, covariances = mapped.ids, mapped.points, mapped.noise(stddev)
    else:
        return None
    order = ids.argsort()[:_MOST_POINTS]
    return Scene(frame.sensor, stamp_ns, ids[order], points[order], covariances[order])


def _compare(now: FilterState, old: Scene, new: Scene) -> bool:
    """Begin or end the standstill. Return whether the old scene is still of use."""
    _, before, after = np.intersect1d(old.ids, new.ids, True, True)
    if len(before) < _FEWEST:
        return False
    noises = (noise for key, noise in now.learning.feature_noise.items() if key[0] == old.sensor)
    scale = max([1.0, *(each.scale for each in noises)])
    spreads = scale * (old.covariances[before] + new.covariances[after])
    matches = matches_of(new.points[after], old.points[before], spreads)
    misfits = misfits_of(matches, IDENTITY)
    stays = misfits < _STAYS
    if stays.sum() < max(_FEWEST, _LEAST_SHARE * len(stays)):
        if now.still is not None:
            end_standstill(now)
        return False
    if now.still is not None or (fitted := fit_pose(matches.select(stays))) is None:
        return True
    if misfits[stays].sum() - fitted[0].cost > _NO_MOTION:
        return False
    seconds = (new.stamp_ns - old.stamp_ns) * 1e-9
    resolution = math.sqrt(fitted[0].pose_covariance().diagonal()[3:].max())
    creep = _CREEP_ON_MAP if now.fixes.saw_map else _CREEP
    if seconds > max(_LEAST_S, resolution / creep):
        begin_standstill(now)
    return True
