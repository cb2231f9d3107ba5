"""A flat floor: the base keeps its height and, with `planar`, has no roll and no pitch."""

from collections.abc import Sequence, Set

import numpy as np

from ..core.channels.channel import Channel
from ..core.channels.driver import Driver
from ..core.ekf.blocks import IMU_STATE, POSE, POSITION, VELOCITY, Block
from ..core.ekf.covariance import layout_of
from ..core.ekf.measurement import Measurement
from ..core.ekf.state import State
from ..core.fusion.context import Context
from ..core.fusion.filter import Filter
from ..core.fusion.frame_fit import lever_jacobian
from ..core.fusion.history import MOTION_RANK, Event, Outcome
from ..core.fusion.model import Model, Observation, Policy, Remedy, Verdict
from ..core.geometry import rotation as rot
from ..core.geometry.pose import Pose
from ..core.types import NEVER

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


class FloorModel(Model[bool, Block | None, None]):
    """A sample is True for `planar`, where the floor's height is estimated and the base is level.

    It is False after a planar pose, which keeps the height while no source measures it.
    """

    policy = Policy(is_assumption=True)

    def __init__(self, name: str) -> None:
        self.name = name

    def augment(
        self, state: State, sample: bool, memory: None, context: Context
    ) -> tuple[State, Block | None]:
        assert context.snapshot is not None
        if not sample and context.other_provides("height"):
            return state, None
        block = FLOOR if sample else HELD_HEIGHT
        if not state.has(block):
            base, by_pose = _base(state, context)
            is_estimated = sample or context.snapshot.provided_ns("height") != NEVER
            state = state.added(
                block, np.zeros((1, 1)), {POSE: by_pose[5:]} if is_estimated else {}
            )
            state = state.with_nominal(block, base.position[2])
        return state, block

    def observe(self, state: State, matched: Block | None, context: Context) -> Observation | None:
        """Measure the base's z less the floor's, and the x and y of its z axis, all as zero."""
        if matched is None:
            return None
        (base, by_pose), rows = _base(state, context), 3 if matched is FLOOR else 1
        normal = rot.rotate(base.q_xyzw, (0.0, 0.0, 1.0))
        height = base.position[2] - state.nominal[matched] - state.value(matched).item()
        jacobian = np.zeros((3, _SIZE))
        jacobian[0, :6], jacobian[1:, :3] = by_pose[5], -rot.skew(normal)[:2]
        measurement = Measurement(
            -np.array([height, *normal[:2]])[:rows],
            {IMU_STATE: jacobian[:rows], matched: -np.eye(rows, 1)},
            np.diag(_UNEVEN[:rows]),
        )
        return Observation(measurement, rows)

    def dispute(
        self, state: State, matched: Block | None, memory: None, verdict: Verdict, context: Context
    ) -> tuple[State, None, Remedy]:
        since_ns = context.status.disputing_ns
        if matched and since_ns != NEVER and state.stamp_ns - since_ns > _LONGEST_NS:
            context.count("off_the_floor", matched is FLOOR)
            climb = np.diag([0.0, 0.0, state.navigation.velocity[2] ** 2])
            state = state.removed(matched).inflated(VELOCITY, climb)
        return state, None, None


def _base(state: State, context: Context) -> tuple[Pose, rot.Array]:
    pose = state.navigation.pose
    base = pose @ context.imu.base_T_imu.inverse()
    return base, lever_jacobian(rot.subtract(base.position, pose.position))


class Floor(Driver):
    consequences = ("off_the_floor",)

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self._model = self.host.height_hold = FloorModel(channel.name)

    def keep_house(self) -> Sequence[Event]:
        if not self.host.config.planar or self.host.config.estimator == "paper":
            return ()
        stamp_ns = self.host.history.newest_ns + 2 * Filter.slack_ns
        return [Event(stamp_ns, [(self._model, True)], MOTION_RANK, self.channel.name)]

    def digest(self, outcome: Outcome) -> None:
        if "off_the_floor" in outcome.result.counts:
            self.channel.warn(
                "off_the_floor",
                "the base tilts or climbs though planar is set, which is not forced on it; check"
                " that TF and the map are level, or set planar to false",
            )
