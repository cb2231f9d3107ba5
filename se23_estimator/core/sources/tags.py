"""Tags: rigid squares with a prior on their poses, measured by their corners' bearings."""

import numpy as np

from ..ekf.blocks import TAGS, Block
from ..ekf.state import State
from ..landmarks.admission import admitted
from ..landmarks.consensus import Consensus
from ..landmarks.frame import Frame
from ..landmarks.sightings import sighted_tag_rows
from ..landmarks.store import estimates_of
from .context import Context
from .frame_source import InView, sight_of
from .mapped import MapMemory, MappedSource
from .source import Observation

EDGE_BIAS = Block("bias of the tags' edges", 1)
"""How far outside a tag a detector finds its edges, on the plane z = 1.

Blur and exposure make this a fraction of a pixel, which would otherwise read as distance.
"""


class Tags(MappedSource):
    kind, block, witnesses_needed = "tags", TAGS, 2

    def consensus(self, frame: Frame, memory: MapMemory, context: Context) -> Consensus | None:
        return frame.consensus(context.noise) if len(frame.sightings) > 1 else None

    def augment(
        self, state: State, sample: Frame, memory: MapMemory, context: Context
    ) -> tuple[State, InView]:
        state, config = self.with_blocks(state, sample, context), context.config
        if not state.has(EDGE_BIAS):
            state = state.added(EDGE_BIAS, np.array([[config.calibration.tag_edge_stddev**2]]))
        seen = sample.sightings.with_noise(context.noise)
        state, seen, slots = admitted(state, TAGS, seen, config.landmarks.max_refined)
        return state, InView(sample, seen, slots)

    def observe(self, state: State, matched: InView, context: Context) -> Observation:
        frame, seen, slots, _ = matched
        assert seen is not None
        view, tags = self.view(state, frame, context), estimates_of(state, TAGS, slots)
        pose, edge_bias = state.navigation.pose @ view.mount, state.value(EDGE_BIAS).item()
        rows = sighted_tag_rows(seen, tags, pose, edge_bias)
        assert rows.by_edge is not None
        others = {EDGE_BIAS: rows.by_edge.reshape(-1, 1), **self.by_landmarks(state, rows, slots)}
        by_pose = rows.by_pose(state.navigation.position)
        measurement = self.measured(rows.residuals.ravel(), by_pose, others, None, view, context)
        dropped = state.nominal[TAGS].dropped[slots]
        return Observation(measurement, 8, 0.5, dropped, sight=sight_of(rows, seen, view, True))
