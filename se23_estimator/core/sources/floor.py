"""A flat floor: the base keeps its height and, with `planar`, has no roll and no pitch."""

import numpy as np

from ..ekf.blocks import FLOOR, MOVING, POSE, VELOCITY
from ..ekf.covariance import layout_of
from ..ekf.measurement import Measurement
from ..ekf.state import State
from ..geometry import rotation as rot
from ..geometry.pose import Pose
from ..types import NEVER
from .context import FLOOR_SOURCE, Context
from .frame_fit import lever_jacobian
from .source import Observation, Remedy, Source, Verdict

_UNEVEN = np.array([0.003, 0.005, 0.005]) ** 2
"""By so many metres and radians a base departs from a flat floor."""

_LONGEST_NS = 1_000_000_000
"""A base that is off the floor for longer has gone to another level, as in a lift."""

_SIZE = layout_of(MOVING).size


class Floor(Source[bool, bool, None]):
    """A sample is True for `planar`, where the floor's height is estimated and the base is level.

    It is False for a planar pose, which defines that height.
    """

    name = FLOOR_SOURCE

    def augment(
        self, state: State, sample: bool, memory: None, context: Context
    ) -> tuple[State, bool]:
        if not state.has(FLOOR):
            base, by_pose = _base(state, context)
            state = state.added(FLOOR, np.zeros((1, 1)), {POSE: by_pose[5:]} if sample else {})
            state = state.with_nominal(FLOOR, base.position[2])
        return state, sample

    def observe(self, state: State, matched: bool, context: Context) -> Observation:
        """Measure the base's z less the floor's, and the x and y of its z axis, all as zero."""
        (base, by_pose), rows = _base(state, context), 3 if matched else 1
        normal = rot.rotate(base.q_xyzw, (0.0, 0.0, 1.0))
        height = base.position[2] - state.nominal[FLOOR] - state.value(FLOOR).item()
        jacobian = np.zeros((3, _SIZE))
        jacobian[0, :6], jacobian[1:, :3] = by_pose[5], -rot.skew(normal)[:2]
        measurement = Measurement(
            -np.array([height, *normal[:2]])[:rows],
            {MOVING: jacobian[:rows], FLOOR: -np.eye(rows, 1)},
            np.diag(_UNEVEN[:rows]),
        )
        return Observation(measurement, rows)

    def dispute(
        self, state: State, matched: bool, memory: None, verdict: Verdict, context: Context
    ) -> tuple[State, None, Remedy]:
        since_ns = context.status.disputing_ns
        if since_ns != NEVER and state.stamp_ns - since_ns > _LONGEST_NS:
            context.note("off_the_floor", matched)
            climb = np.diag([0.0, 0.0, state.navigation.velocity[2] ** 2])
            state = state.removed(FLOOR).inflated(VELOCITY, climb)
        return state, None, None


def _base(state: State, context: Context) -> tuple[Pose, rot.Array]:
    pose = state.navigation.pose
    base = pose @ context.imu.base_T_imu.inverse()
    return base, lever_jacobian(rot.subtract(base.position, pose.position))
