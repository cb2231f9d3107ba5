"""Tracks: points with an id and no known position, which become SLAM landmarks.

Each is placed from the estimate, with the pose's error, and refined together with it. That is what
makes the covariance show the drift.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.calibration.extrinsics import with_sensor
from ...core.ekf.clones import ZUPT_CLONE
from ...core.ekf.covariance import Jacobian
from ...core.ekf.state import State
from ...core.fusion.context import Context, Effect
from ...core.fusion.extrinsic_rows import chained, view_of
from ...core.fusion.model import Inflate, Location, Observation, Policy, Remedy, Verdict
from ...core.fusion.starting import origin_of_odometry
from ...core.geometry import rotation as rot
from .blocks import SLAM_POINTS
from .frame import Frame
from .frame_model import FrameModel, InView, sight_of
from .sightings import block_diagonal, point_rows
from .store import (
    count_of,
    estimates_of,
    longest_unused,
    slots_of,
    with_counts,
    with_landmarks,
    without_landmarks,
)

_QUORUM = 0.15
"""The world is what agrees with the IMU, even where a crowd of other points fills the view."""

_REJECTIONS_IN_A_ROW = 2
"""A landmark that is gated so often running moves, or was placed from a wrong match."""


class TrackMemory(NamedTuple):
    rejected: int = 0
    """How many frames running."""
    replaced: bool = False
    """Whether the landmarks were placed anew, and no frame has borne them out since."""


class Tracks(FrameModel[TrackMemory]):
    kind, block, blank = "tracks", SLAM_POINTS, TrackMemory()
    policy = Policy(
        frozenset({"motion"}),
        calibrates=True,
        fits_pose=True,
        most_correlation=0.4,
        mismatches=True,
    )
    """A tracker's errors last unseen, so its noise is never taken for less. Nor is it taken for far
    more: placing a point is then no longer linear, and the map shrinks by several percent.
    """

    def locate(self, sample: Frame, memory: TrackMemory, context: Context) -> Location | None:
        seen = sample.sighted_tracks
        if context.config.landmarks.place == "never" or sample.has_map:
            context.count("unknown_id", len(seen))
            return None
        return origin_of_odometry(context) if len(seen) >= 3 else None

    def augment(
        self, state: State, sample: Frame, memory: TrackMemory, context: Context
    ) -> tuple[State, InView]:
        state, seen = with_sensor(state, sample.nominal, context.config), sample.sighted_tracks
        slots = slots_of(state, SLAM_POINTS, seen.ids)
        held = slots >= 0
        return state, InView(sample, seen.select(held).with_noise(context.noise), slots[held])

    def observe(self, state: State, matched: InView, context: Context) -> Observation | None:
        frame, seen, slots, _ = matched
        if not seen:
            return None
        view, positions = view_of(state, frame, context), estimates_of(state, SLAM_POINTS, slots)
        rows = point_rows(seen, positions, state.navigation.pose @ view.mount)
        by_pose = rows.by_pose(state.navigation.position)
        by_own = self.by_landmarks(state, rows, slots)
        measurement = chained(rows.residuals.ravel(), by_pose, by_own, None, view, context)
        sight = sight_of(rows, seen, view)
        return Observation(
            measurement,
            3,
            _QUORUM,
            view=view,
            ids=seen.ids,
            sight=sight,
            passive=state.has(ZUPT_CLONE),
        )

    def dispute(
        self, state: State, matched: InView, memory: TrackMemory, verdict: Verdict, context: Context
    ) -> tuple[State, TrackMemory, Remedy]:
        """Inflate the covariance if fresh landmarks are rejected too. Until then the IMU wins."""
        context.mark(Effect.FAR)
        if memory.replaced and memory.rejected and not context.is_corroborated:
            return state, TrackMemory(), Inflate()
        return state, memory._replace(rejected=memory.rejected + 1), None

    def conclude(
        self,
        state: State,
        matched: InView,
        memory: TrackMemory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, TrackMemory]:
        frame, _, slots, _ = matched
        assert slots is not None
        accepted = verdict is not None and verdict.accepted
        if verdict is not None and accepted:
            state = with_counts(state, SLAM_POINTS, slots[verdict.inliers], slots[~verdict.inliers])
            moving = state.nominal[SLAM_POINTS].strikes >= _REJECTIONS_IN_A_ROW
            state, memory = (
                without_landmarks(state, SLAM_POINTS, moving.nonzero()[0]),
                TrackMemory(),
            )
            context.count("inliers", int(verdict.inliers.sum()))
            context.count("moving_point", int(moving.sum()))
        elif verdict is not None and memory.rejected < _REJECTIONS_IN_A_ROW:
            return state, memory
        elif verdict is not None:
            state, memory = without_landmarks(state, SLAM_POINTS, slots), TrackMemory(0, True)
            context.count("placed_anew")

        place = context.config.landmarks.place
        tied = accepted or memory.replaced or frame.mapped is not None or not frame.has_map
        if place == "never" or (place == "auto" and not tied):
            context.count("unknown_id", len(frame.sighted_tracks))
            return state, memory
        context.mark(Effect.PLACING)
        return self._with_new_placed(state, frame, context), memory

    def _with_new_placed(self, state: State, frame: Frame, context: Context) -> State:
        """Place the best measured new tracks, in free slots and in those of the longest unseen."""
        seen, settings = frame.sighted_tracks, context.config.landmarks
        slots = slots_of(state, SLAM_POINTS, seen.ids)
        new, limit = seen.select(slots < 0), min(settings.max_active, settings.max_placed)
        if not len(new):
            return state
        if (excess := count_of(state, SLAM_POINTS) + len(new) - limit) > 0 and state.has(
            SLAM_POINTS
        ):
            leaving = longest_unused(state, SLAM_POINTS, excess, slots)
            unseen_ns = state.stamp_ns - state.nominal[SLAM_POINTS].used_ns[leaving]
            leaving = leaving[unseen_ns > 1.5e9 * context.status.period_s]
            state = without_landmarks(state, SLAM_POINTS, leaving)
        room = limit - count_of(state, SLAM_POINTS)
        new = new.select(new.vagueness().argsort(kind="stable")[:room])
        if not len(new):
            return state
        view = view_of(state, frame, context)
        pose = state.navigation.pose @ view.mount
        positions, turn = pose.apply(new.points), rot.to_matrix(pose.q_xyzw)
        by_turn = rot.skew(state.navigation.position - positions).reshape(-1, 3)
        by_pose = np.hstack([by_turn, np.tile(np.eye(3), (len(new), 1))])
        noise = block_diagonal(context.noise * turn @ new.noise @ turn.T)
        jacobian: Jacobian = {view.parts: by_pose.dot(view.equivalent)}
        return with_landmarks(state, SLAM_POINTS, replace(new, mapped=positions), noise, jacobian)
