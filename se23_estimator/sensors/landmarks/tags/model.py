"""Tags: rigid squares with a prior on their poses, measured by their corners' bearings."""

import math

import numpy as np

from ....core.calibration.sensor_view import SensorView
from ....core.ekf.blocks import IMU_STATE, VELOCITY
from ....core.ekf.covariance import layout_of
from ....core.ekf.measurement import Measurement
from ....core.ekf.state import State
from ....core.fusion.context import Context
from ....core.fusion.extrinsic_rows import chained, view_of
from ....core.fusion.model import Observation, Verdict
from ....core.geometry import rotation as rot
from ....core.geometry.rotation import Array
from ..admission import admitted
from ..blocks import TAGS
from ..consensus import Consensus
from ..frame import Frame
from ..frame_model import InView, sight_of
from ..mapped import MapMemory, MappedModel
from ..sightings import sighted_tag_rows
from ..store import estimates_of
from .lone_tag import TAG_YAW, LoneTag, is_decided, turned_spokes, with_tag_yaw, without_tag_yaw
from .optics import optics_blocks, optics_of, with_optics
from .projection import Optics, Viewpoint, spokes_of

_VELOCITY = layout_of(IMU_STATE)[VELOCITY]
_WHOLE_LENS = np.eye(4)
"""One tag that stays where it is in the picture does not show the lens."""


class Tags(MappedModel):
    kind, block, witnesses_needed = "tags", TAGS, 2

    def consensus(self, frame: Frame, memory: MapMemory, context: Context) -> Consensus | None:
        return frame.consensus(context.noise) if len(frame.sightings) > 1 else None

    def augment(
        self, state: State, sample: Frame, memory: MapMemory, context: Context
    ) -> tuple[State, InView]:
        state, config = self.with_blocks(state, sample, context), context.config
        state = with_optics(state, self.sensor, config.calibration)
        seen = sample.sightings.with_noise(context.noise)
        state, seen, slots = admitted(state, TAGS, seen, config.landmarks.max_refined)
        if len(seen) == 1 and not state.nominal[TAGS].dropped[slots[0]]:
            state = with_tag_yaw(state, LoneTag(seen.ids.item(), self.sensor))
        if (lens := optics_blocks(self.sensor)[0]) in state.priors:
            shown = len(seen) > 1 or context.imu.statistics.excitation.shows_time_offset
            state = state.with_frozen(lens, None if shown else _WHOLE_LENS)
        return state, InView(sample, seen, slots)

    def observe(self, state: State, matched: InView, context: Context) -> Observation:
        frame, seen, slots, _ = matched
        assert seen is not None
        view, tags = view_of(state, frame, context), estimates_of(state, TAGS, slots)
        optics, spokes = (
            Optics(*optics_of(state, self.sensor).tolist()),
            spokes_of(tags, seen.sizes),
        )
        if state.has(TAG_YAW):
            spokes, slopes = turned_spokes(state, spokes)
        rows = sighted_tag_rows(seen, tags[:, :3], spokes, _viewpoint(state, view, context), optics)
        others = {
            optics_blocks(self.sensor): rows.by_optics,
            **self.by_landmarks(state, rows, slots),
        }
        if state.has(TAG_YAW):
            by_corner = optics.tag_scale * rows.by_landmark[0, :, :3].reshape(4, 2, 3)
            others[TAG_YAW] = (by_corner @ slopes[0]).reshape(8, 2)
        by_pose = rows.by_pose(state.navigation.position)
        measurement = chained(rows.residuals.ravel(), by_pose, others, None, view, context)
        if optics.readout:
            by_rates = by_pose * (optics.readout * seen.rows.repeat(2)[:, None])
            measurement = _with_readout(measurement, by_rates, view, context)
        dropped = state.nominal[TAGS].dropped[slots]
        return Observation(
            measurement, 8, 0.5, dropped, view=view, ids=seen.ids, sight=sight_of(rows, seen, view)
        )

    def conclude(
        self,
        state: State,
        matched: InView,
        memory: MapMemory,
        verdict: Verdict | None,
        context: Context,
    ) -> tuple[State, MapMemory]:
        if state.has(TAG_YAW) and is_decided(state):
            state = without_tag_yaw(state)
        return super().conclude(state, matched, memory, verdict, context)


def _viewpoint(state: State, view: SensorView, context: Context) -> Viewpoint:
    (q_xyzw, _, velocity), mount = state.navigation, view.mount
    pose, spin = state.navigation.pose @ mount, rot.subtract(context.imu.reading, state.gyro_bias)
    own = rot.add(rot.rotate(rot.conjugate(q_xyzw), velocity), rot.cross(spin, mount.position))
    back = rot.conjugate(mount.q_xyzw)
    vectors = np.array([pose.position, rot.rotate(back, spin), rot.rotate(back, own)])
    return Viewpoint(rot.to_matrix(pose.q_xyzw), *vectors)


def _with_readout(
    measurement: Measurement, by_rates: Array, view: SensorView, context: Context
) -> Measurement:
    """Return the measurement with a rolling shutter's terms.

    Its rows depend on the velocity, and share the noise of one rate of turn. That noise is the
    gyro's as it was learnt, which also holds what shakes the camera alone.
    """
    measurement.jacobian[view.parts][:, _VELOCITY] += by_rates[:, 3:]
    assert context.snapshot is not None
    density = max(context.imu.statistics.white_noise[0], context.snapshot.noise.gyro)
    noise = math.sqrt(density / context.imu.step_s) * by_rates[:, :3]
    shared = measurement.shared_noise
    return measurement._replace(
        shared_noise=noise if shared is None else np.hstack([shared, noise])
    )
