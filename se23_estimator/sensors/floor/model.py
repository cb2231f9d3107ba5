"""A flat floor: the base keeps its height and, with `planar`, has no roll and no pitch."""

from collections.abc import Set
from typing import NamedTuple

import numpy as np

from ...core.ekf.blocks import IMU_STATE, POSE, POSITION, VELOCITY, Block
from ...core.ekf.covariance import Jacobian, layout_of
from ...core.ekf.measurement import Measurement
from ...core.ekf.state import State
from ...core.fusion.context import Context
from ...core.fusion.frame_fit import lever_jacobian
from ...core.fusion.model import Model, Observation, Policy, Remedy, Verdict
from ...core.fusion.snapshot import ProtectionLevelTerms
from ...core.geometry import rotation as rot
from ...core.geometry.pose import Pose
from ...core.types import NEVER
from .slope import Slope

_UNEVEN = np.array([0.003, 0.005, 0.005]) ** 2
"""By so many metres and radians a base departs from a flat floor."""

_LONGEST_NS = 1_000_000_000
"""A base that is off the floor for longer has gone to another level, as in a lift."""

_ANY_HEIGHT = np.diag([0.0, 0.0, 2.0**2])
"""A planar pose's z = 0 may be this far from the height in another source's map."""

_SIZE = layout_of(IMU_STATE).size


class _HeldHeight(Block):
    def given_way(self, state: State, measured: Set[str]) -> State:
        if "height" not in measured:
            return state
        was_measured = state.covariance.variances(self).any()
        return (state if was_measured else state.inflated(POSITION, _ANY_HEIGHT)).removed(self)


FLOOR = Block("the floor's height", 1, is_local=True)
HELD_HEIGHT = _HeldHeight("the height of a planar pose", 1, is_local=True)


class _Held(NamedTuple):
    block: Block | None
    slope: Slope


class FloorModel(Model[bool, _Held, Slope]):
    """A sample is True for `planar`, where the floor's height is estimated and the base is level.

    It is False after a planar pose, which keeps the height while no source measures it. On a
    slope, a sensor of velocity takes the height over. Without one, the bound covers the climb.
    """

    blank, policy = Slope(), Policy(is_assumption=True)

    def __init__(self, name: str) -> None:
        self.name = name

    def augment(
        self, state: State, sample: bool, memory: Slope, context: Context
    ) -> tuple[State, _Held]:
        assert context.snapshot is not None
        if is_measured := context.other_provides("height"):
            memory = memory._replace(climb=0.0)
        if is_measured and not sample:
            return state, _Held(None, memory)
        can_let_go = is_measured or context.other_provides("velocity", "motion")
        slope, block = (
            memory.after(state, context, not can_let_go),
            FLOOR if sample else HELD_HEIGHT,
        )
        if slope.is_sloped and (sample or can_let_go):
            context.count("sloped", sample)
            return state.removed(block), _Held(None, slope._replace(was_let_go=True))
        if not state.has(block):
            base, by_pose = _base(state, context)
            was_known = slope.was_let_go or context.snapshot.provided_ns("height") != NEVER
            jacobian: Jacobian = {POSE: by_pose[5:]} if sample or was_known else {}
            state = state.added(block, np.zeros((1, 1)), jacobian)
            state = state.with_nominal(block, base.position[2])
        return state, _Held(block, slope)

    def observe(self, state: State, matched: _Held, context: Context) -> Observation | None:
        """Measure the base's z less the floor's, and the x and y of its z axis, all as zero."""
        if (block := matched.block) is None:
            return None
        (base, by_pose), rows = _base(state, context), 3 if block is FLOOR else 1
        normal = rot.rotate(base.q_xyzw, (0.0, 0.0, 1.0))
        height = base.position[2] - state.nominal[block] - state.value(block).item()
        jacobian = np.zeros((3, _SIZE))
        jacobian[0, :6], jacobian[1:, :3] = by_pose[5], -rot.skew(normal)[:2]
        measurement = Measurement(
            -np.array([height, *normal[:2]])[:rows],
            {IMU_STATE: jacobian[:rows], block: -np.eye(rows, 1)},
            np.diag(_UNEVEN[:rows]),
        )
        return Observation(measurement, rows)

    def dispute(
        self, state: State, matched: _Held, memory: Slope, verdict: Verdict, context: Context
    ) -> tuple[State, Slope, Remedy]:
        since_ns, block = context.status.disputing_ns, matched.block
        if block and since_ns != NEVER and state.stamp_ns - since_ns > _LONGEST_NS:
            context.count("off_the_floor", block is FLOOR)
            climb = np.diag([0.0, 0.0, state.navigation.velocity[2] ** 2])
            state = state.removed(block).inflated(VELOCITY, climb)
        return state, memory, None

    def conclude(
        self, state: State, matched: _Held, memory: Slope, verdict: Verdict | None, context: Context
    ) -> tuple[State, Slope]:
        return state, matched.slope

    def protection_terms(self, memory: Slope, context: Context) -> ProtectionLevelTerms:
        """Return the possible climb as a vertical separation, which no planar pose ends."""
        return ProtectionLevelTerms(
            -NEVER, position_separation=abs(memory.climb), shares=(0.0, 1.0)
        )


def _base(state: State, context: Context) -> tuple[Pose, rot.Array]:
    pose = state.navigation.pose
    base = pose @ context.imu.base_T_imu.inverse()
    return base, lever_jacobian(rot.subtract(base.position, pose.position))
