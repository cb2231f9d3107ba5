"""Points whose positions a map gives: exactly, or with a prior."""

from dataclasses import replace

import numpy as np

from ...core.ekf.blocks import POSE
from ...core.ekf.state import State
from ...core.fusion.context import Context
from ...core.fusion.extrinsic_rows import chained, view_of
from ...core.fusion.frame_fit import lever_jacobian
from ...core.fusion.model import Observation, Sight, Verdict
from ...core.ppf.funnel import fit_error
from .admission import MOST_POINTS, admitted
from .blocks import MAPPED_POINTS
from .consensus import Consensus
from .faults import fault_of_fit
from .frame import Frame
from .frame_model import InView, sight_of
from .map_error import MapError
from .mapped import MapMemory, MappedModel
from .sightings import ids_of, point_rows
from .store import estimates_of

_SUFFICIENT_POINTS, _SUFFICIENT_VARIANCE = 6, 0.02**2
"""A fit to so many exact points, with this variance of its attitude, holds all that they tell."""

_MAP_CHECK_FRAMES = 16
"""While the residuals are as declared, the map's error is looked for in one frame of so many."""


class MappedPoints(MappedModel):
    kind, block, witnesses_needed = "points", MAPPED_POINTS, 3
    blank = MapMemory(own=MapError())
    policy = MappedModel.policy._replace(mismatches=True)

    def consensus(self, frame: Frame, memory: MapMemory, context: Context) -> Consensus | None:
        return frame.consensus(context.noise, memory.own.stddev)

    def augment(
        self, state: State, sample: Frame, memory: MapMemory, context: Context
    ) -> tuple[State, InView]:
        assert sample.mapped is not None
        state, learnt = self.with_blocks(state, sample, context), memory.own.stddev
        found = self.consensus(sample, memory, context)
        exact = not learnt and sample.mapped.map_stddevs is None
        if exact and found is not None and found.fit is not None:
            sharp = sum(found.fit.variances[:3]) < _SUFFICIENT_VARIANCE
            if sharp and len(found.matches) >= _SUFFICIENT_POINTS:
                return state, InView(sample, None, None, found)
        seen = sample.sightings.with_noise(context.noise)
        if found is not None and found.kept is not None and len(seen) > MOST_POINTS:
            seen = seen.select(np.isin(seen.ids, ids_of(sample.mapped)[found.kept]))
        if exact:
            return state, InView(
                sample, seen.select(seen.vagueness().argsort()[:MOST_POINTS]), None, found
            )
        seen = replace(seen, stddevs=np.maximum(seen.stddevs, learnt))
        state, seen, slots = admitted(state, self.block, seen, context.config.landmarks.max_refined)
        return state, InView(sample, seen, slots, found)

    def observe(self, state: State, matched: InView, context: Context) -> Observation:
        frame, seen, slots, found = matched
        view = view_of(state, frame, context)
        if seen is not None:
            positions = seen.mapped if slots is None else estimates_of(state, self.block, slots)
            rows = point_rows(seen, positions, state.navigation.pose @ view.mount)
            by_pose = rows.by_pose(state.navigation.position)
            by_own = self.by_landmarks(state, rows, slots)
            measurement = chained(rows.residuals.ravel(), by_pose, by_own, None, view, context)
            dropped = None if slots is None else state.nominal[self.block].dropped[slots]
            return Observation(
                measurement,
                3,
                0.5,
                dropped,
                view=view,
                ids=seen.ids,
                sight=sight_of(rows, seen, view),
            )

        assert found is not None
        assert found.fit is not None
        dof = 3 * len(found.matches) - 6
        shown = found.noise_ratio * found.fit.cost / dof
        # A frame that is far noisier than the others keeps the noise that it shows.
        noise = max(context.noise, 0.5 * shown)
        fit = found.fit.carried(view.mount).with_noise(noise / found.noise_ratio)
        turn, shift, arm, _ = fit_error(state.navigation, fit)
        measurement = chained(
            np.array(turn + shift), lever_jacobian(arm), {}, fit.covariance, view, context
        )
        return Observation(
            measurement, 6, view=view, sight=Sight(fit.pivot_body, 3.0, fit, (shown, dof))
        )

    def conclude(
        self,
        state: State,
        matched: InView,
        memory: MapMemory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, MapMemory]:
        frame, seen, _, found = matched
        assert frame.mapped is not None
        if seen is None and found is not None and verdict is not None and verdict.accepted:
            assert found.fit is not None
            if not context.status.fused % _MAP_CHECK_FRAMES:
                memory = memory._replace(fault=fault_of_fit(found.fit, len(found.matches)))
            context.count("inliers", len(found.matches))
            context.count("wrong_match", len(frame.mapped.points) - len(found.matches))
        state, memory = super().conclude(state, matched, memory, verdict, context)
        due = context.noise > 1.5 or not context.status.fused % _MAP_CHECK_FRAMES
        if not (due and found and found.fit and context.config.calibration.learn_noise):
            return state, memory
        ids = ids_of(frame.mapped)
        error = memory.own.after(
            ids if found.kept is None else ids[found.kept], found.matches, found.fit
        )
        if error.stddev and not state.has(self.block):
            # So far the frames have counted as independent, while they all share the map's error.
            fit = found.fit.carried(frame.nominal.imu_T_sensor)
            state = state.inflated(POSE, fit.pose_covariance())
        return state, memory._replace(own=error)
