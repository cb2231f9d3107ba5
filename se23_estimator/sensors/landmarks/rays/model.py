"""The measurement model of rays.

A track is fused once, when it ends or is about to leave the window, with its point projected out.
A SLAM point is fused in every picture. Each is gated on its own, against the covariance.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ....core.calibration.extrinsics import with_sensor
from ....core.calibration.sensor_view import SensorView
from ....core.ekf.blocks import POSITION, VELOCITY, Members
from ....core.ekf.clones import ZUPT_CLONE
from ....core.ekf.covariance import Jacobian
from ....core.ekf.gate import chi2
from ....core.ekf.state import State
from ....core.fusion.context import Context
from ....core.fusion.extrinsic_rows import chained, sensor_by_imu, view_of
from ....core.fusion.model import PATIENCE_S, Model, Observation, Policy, Sight, Verdict
from ....core.geometry import rotation as rot
from ....core.geometry.rotation import Array
from ....core.types import NEVER
from ..frame import Frame
from ..frame_model import model_name
from ..sightings import block_diagonal
from ..tags.optics import optics_blocks, optics_of, with_optics
from .bearings import Bearings, is_seen
from .parallax import rows_without_parallax
from .slam_points import placed_in, with_best_points, without_points
from .start import is_speed_known
from .triangulation import OPTICS, Optics, compressed, misfits_of, rows_of, triangulated
from .window import (
    SHAKE,
    Cameras,
    cameras_of,
    clones_of,
    points_of,
    with_picture,
    without_oldest,
    without_tracks,
)

SPACING_NS = 85_000_000
"""Between the pictures that are fused. Closer ones would add clones, and little parallax."""

_CLONES, _FEWEST_SIGHTINGS = 11, 3
_TRACK_GATE, _POINT_GATE, _JOINT_GATE = 0.01, 1e-3, 1e-12
"""The shares of sound ones that are gated. A track that slides fails only narrowly."""

_QUORUM, _FEWEST_VOTES, _FADING = 0.25, 5, 0.7
"""The world is what agrees with the IMU, even where a crowd of other points fills the view."""

_WHOLE_LENS = np.eye(4)
_LEAST_AHEAD = 0.9
_LOST_SPEED = 2.0
"""m/s by which the IMU may be wrong, once the tracks have contradicted it for long."""


class _Gated(NamedTuple):
    """Whitened rows of what has passed, by the clones and the optics, and what the gate found."""

    residuals: Array
    jacobian: Array
    tested: int = 0
    passed: int = 0
    squares: float = 0.0
    dof: float = 0.0


class _Matched(NamedTuple):
    view: SensorView
    tracks: _Gated
    points: _Gated
    by_points: Array


class RayMemory(NamedTuple):
    tested: float = 0.0
    passed: float = 0.0
    """These two count tracks and points, and fade over a few pictures."""
    outvoted_ns: int = NEVER
    """Since when too few have passed."""
    range: float = 5.0
    """Metres to the SLAM points, when there last were some."""


class Rays(Model[Frame, _Matched | None, RayMemory]):
    kind, blank = "rays", RayMemory()
    policy = Policy(frozenset({"motion"}), calibrates=True, sees_scene=True)

    def __init__(self, sensor: str) -> None:
        self.sensor, self.name = sensor, model_name(self.kind, sensor)
        self._clones, self._points = clones_of(sensor), points_of(sensor)
        self._optics = optics_blocks(sensor)[:2]

    def augment(
        self, state: State, sample: Frame, memory: RayMemory, context: Context
    ) -> tuple[State, _Matched | None]:
        """Clone the pose, and gate. Without a speed, no point's depth would be linear."""
        assert sample.rays is not None
        if not is_speed_known(state):
            return state.removed(self._clones).removed(self._points), None
        state = with_sensor(state, sample.nominal, context.config)
        state = with_optics(state, self.sensor, context.config.calibration)
        view, seen = view_of(state, sample, context), sample.rays
        held = placed_in(state, self._points).ids
        state = without_points(state, self._points, ~np.isin(held, seen.ids))
        is_held, jitter = np.isin(seen.ids, held), context.status.learnt.jitter.variance
        free = Bearings(seen.ids[~is_held], seen.sightings[~is_held])
        state = with_picture(state, self._clones, free, view, jitter)
        cameras = cameras_of(state, self._clones)
        optics = Optics(state.value(self._optics[0]), optics_of(state, self.sensor).item(4))
        state, points, by_points = self._of_points(state, seen, cameras, optics, context.noise)
        still = rows_without_parallax(state, self._clones, cameras, context.noise, memory.range)
        state, tracks = self._of_tracks(state, cameras, optics, context)
        if still is not None:
            tracks = tracks._replace(
                residuals=np.append(tracks.residuals, still[0]),
                jacobian=np.vstack([tracks.jacobian, np.pad(still[1], ((0, 0), (0, OPTICS)))]),
            )
        return state, _Matched(view, tracks, points, by_points)

    def considered(self, state: State, context: Context) -> State:
        """Freeze the lens, which only tags refine.

        A tracker's slide would pass for 2% of the focal length.
        """
        lens = self._optics[0]
        return state.with_frozen(lens, _WHOLE_LENS) if lens in state.priors else state

    def observe(
        self, state: State, matched: _Matched | None, context: Context
    ) -> Observation | None:
        """Return the stacked rows of the gated tracks and SLAM points.

        The newest clone's columns go to the vehicle, where the learning of noise looks.
        """
        if matched is None or not (len(matched.tracks.residuals) or matched.points.passed):
            return None
        view, tracks, points, by_points = matched
        residuals = np.append(points.residuals, tracks.residuals)
        jacobian = np.vstack([points.jacobian, tracks.jacobian])
        newest = jacobian.shape[1] - OPTICS - 6
        others: Jacobian = {
            self._optics: jacobian[:, -OPTICS:],
            Members(self._clones, np.arange(newest // 6)): jacobian[:, :newest],
        }
        if points.passed:
            by_points = np.vstack([by_points, np.zeros((len(tracks.residuals), len(by_points.T)))])
            others = {**others, Members(self._points, np.arange(points.passed)): by_points}
        by_pose = jacobian[:, newest:-OPTICS].dot(sensor_by_imu(state, view))
        measurement = chained(residuals, by_pose, others, None, view, context)
        shared = [jacobian[:, newest:-OPTICS] * SHAKE, measurement.shared_noise]
        measurement = measurement._replace(
            shared_noise=np.hstack([each for each in shared if each is not None])
        )
        dof = tracks.dof + points.dof
        shown = context.noise * (tracks.squares + points.squares) / max(dof, 1.0), dof
        sight = Sight(rot.ZERO, math.inf, shown=shown)
        return Observation(
            measurement, len(residuals), false_alarm=_JOINT_GATE, view=view, sight=sight
        )

    def conclude(
        self,
        state: State,
        matched: _Matched | None,
        memory: RayMemory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, RayMemory]:
        """Update the scene's range, and open the velocity if the tracks have long been rejected."""
        if matched is None:
            return state, RayMemory(range=memory.range)
        if len(sights := placed_in(state, self._points).positions - state.navigation.position):
            memory = memory._replace(
                range=math.sqrt(np.einsum("ni,ni->", sights, sights) / len(sights))
            )
        if len(state.nominal[self._clones].poses) == _CLONES:
            state = without_oldest(state, self._clones)
        is_fused = verdict is not None and verdict.accepted
        own = matched.tracks.tested + matched.points.tested
        inliers = (matched.tracks.passed + matched.points.passed) * is_fused
        context.count("inliers", inliers)
        tested, passed = _FADING * memory.tested + own, _FADING * memory.passed + inliers
        has_witness = state.has(ZUPT_CLONE) or context.is_corroborated
        if tested < _FEWEST_VOTES or passed > _QUORUM * tested or has_witness:
            return state, RayMemory(tested, passed, NEVER, memory.range)
        since_ns = state.stamp_ns if memory.outvoted_ns == NEVER else memory.outvoted_ns
        if (seconds := (state.stamp_ns - since_ns) * 1e-9) < 2.0 * PATIENCE_S:
            return state, RayMemory(tested, passed, since_ns, memory.range)
        context.count("tracks_lost")
        state = state.inflated(VELOCITY, _LOST_SPEED**2 * np.eye(3))
        return state.inflated(POSITION, (0.5 * _LOST_SPEED * seconds) ** 2 * np.eye(3)), memory

    def _of_points(
        self, state: State, seen: Bearings, cameras: Cameras, optics: Optics, noise: float
    ) -> tuple[State, _Gated, Array]:
        """Return the state without the points that fail, and the rows of the others."""
        (ids, positions), clones = placed_in(state, self._points), len(cameras.positions)
        if not len(ids):
            return state, _nothing(clones), np.empty((0, 0))
        sightings = seen.sightings[seen.ids.searchsorted(ids), None]
        newest = Cameras(*(each[-1:] for each in cameras))
        sights = (positions - newest.positions)[:, None]
        rows = rows_of(sightings, sights, np.ones(len(ids)), newest, optics)
        residuals, by_point, by_camera, by_optics = (e[:, 0] / math.sqrt(noise) for e in rows)
        by_rig = np.concatenate([by_camera, by_optics], axis=2).reshape(-1, 6 + OPTICS)
        predicted_cov = state.covariance.through({
            Members(self._clones, np.array([clones - 1])): by_rig[:, :6],
            self._optics: by_rig[:, 6:],
            self._points: block_diagonal(by_point),
        })  # fmt: skip
        own = np.einsum("ninj->nij", predicted_cov.reshape(len(ids), 2, -1, 2)) + np.eye(2)
        misfits = (residuals * np.linalg.solve(own, residuals[..., None])[..., 0]).sum(axis=1)
        ahead = (sights[:, 0].dot(newest.map_R_camera[0]) * sightings[:, 0, :3]).sum(axis=1)
        good = (misfits < chi2(2, _POINT_GATE)) & (
            ahead > _LEAST_AHEAD * np.linalg.norm(sights[:, 0], axis=1)
        )
        count = int(good.sum())
        jacobian = np.hstack([np.zeros((2 * count, 6 * clones - 6)), by_rig[good.repeat(2)]])
        gated = _Gated(
            residuals[good].ravel(), jacobian, len(ids), count, misfits[good].sum(), 2.0 * count
        )
        by_points = block_diagonal(by_point[good]) if count else np.empty((0, 0))
        return without_points(state, self._points, ~good), gated, by_points

    def _of_tracks(
        self, state: State, cameras: Cameras, optics: Optics, context: Context
    ) -> tuple[State, _Gated]:
        """Triangulate and gate the tracks that have ended or leave the window.

        While the window fills, the tracks take turns, or all would fall due at once.
        """
        window, clones = state.nominal[self._clones], len(cameras.positions)
        seen = is_seen(window.sightings)
        has_ended = ~seen[:, -1]
        is_leaving = seen[:, 0] if clones == _CLONES else window.ids % _CLONES == clones
        is_due = (has_ended | is_leaving) & (seen.sum(axis=1) >= _FEWEST_SIGHTINGS)
        state = without_tracks(state, self._clones, has_ended | is_due)
        if not is_due.any():
            return state, _nothing(clones)
        fits = triangulated(window.sightings[is_due], cameras, optics, context.noise)
        columns = (self._clones, *self._optics)
        misfits = misfits_of(fits.residuals, fits.jacobians, state.covariance.of(columns))
        good = fits.is_whole & (misfits < _track_limits()[fits.dof])
        if not state.has(ZUPT_CLONE):
            ids, may_join = window.ids[is_due], good & ~has_ended[is_due]
            state = with_best_points(state, self._points, ids, fits, may_join, columns)
        rows = compressed(fits.residuals[good], fits.jacobians[good])
        return state, _Gated(
            *rows, len(good), int(good.sum()), misfits[good].sum(), float(fits.dof[good].sum())
        )


def _nothing(clones: int) -> _Gated:
    return _Gated(np.empty(0), np.empty((0, 6 * clones + OPTICS)))


@cache
def _track_limits() -> Array:
    return np.array([chi2(max(dof, 1), _TRACK_GATE) for dof in range(2 * _CLONES)])
