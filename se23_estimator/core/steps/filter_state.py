"""Everything that the filter knows at one instant: the estimate, and a record for each concern."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..calibration.learning import Learning
from ..correction.funnel import FunnelState
from ..geometry.extended_pose import ExtendedPose
from ..geometry.rotation import Array
from ..state.blocks import PLACED
from ..state.covariance import Jacobian
from ..state.state import State
from .admission import Admissions
from .mirror_test import MirrorHypothesis
from .records import NEVER, Movers, Quiet, Standstill, WheelWatch
from .relocalisation import JumpCandidate


class Fixes(NamedTuple):
    """When the filter started, and when frames last fixed its pose."""

    started_ns: int
    fitted_ns: int = NEVER
    mapped_ns: int = NEVER
    """When mapped landmarks did."""
    interval: float = 0.05
    """Seconds between the last two fixes."""
    reset_ns: int = NEVER
    """When the pose was last taken from a frame, which leaves the velocity poorly known."""
    on_map: bool = True
    """False while the origin is merely where odometry began."""

    @property
    def saw_map(self) -> bool:
        return self.mapped_ns >= self.started_ns

    def after_fix(self, stamp_ns: int, mapped: bool) -> "Fixes":
        """Note a frame that fixes the pose. A second sensor's at the same stamp weighs the same."""
        started_ns, fitted_ns, mapped_ns, interval, reset_ns, on_map = self
        if fitted_ns != NEVER and stamp_ns > fitted_ns:
            interval = (stamp_ns - fitted_ns) * 1e-9
        mapped_ns = stamp_ns if mapped else mapped_ns
        return Fixes(started_ns, stamp_ns, mapped_ns, interval, reset_ns, on_map)


@dataclass(slots=True, eq=False)
class FilterState:
    """The history keeps these, so a frame works on the fresh copy that `holding` makes."""

    state: State
    fixes: Fixes
    funnel: FunnelState | None = None
    nis_failures: int = 0
    """How many frames running have contradicted the covariance."""
    jump: JumpCandidate | None = None
    mirror: MirrorHypothesis | None = None
    learning: Learning = field(default_factory=Learning)
    admissions: Admissions = field(default_factory=Admissions)
    tags_reviewed_ns: int = NEVER
    wheels: WheelWatch | None = None
    still: Standstill | None = None
    quiet: Quiet = field(default_factory=Quiet)
    movers: Movers = field(default_factory=Movers)
    published: Any = None
    """What the output has made of this very state, once it was asked."""

    def holding(self, state: State) -> "FilterState":
        return FilterState(
            state, self.fixes, self.funnel, self.nis_failures, self.jump, self.mirror,
            self.learning, self.admissions, self.tags_reviewed_ns, self.wheels, self.still,
            self.quiet, self.movers,
        )  # fmt: skip

    def catch_up(self) -> None:
        """While no frame fixes the pose, the law has no say, and the likeliest estimate serves."""
        state, fixes = self.state, self.fixes
        if state.lag is not None and state.stamp_ns - fixes.fitted_ns > 2.5e9 * fixes.interval:
            correction = np.zeros(state.covariance.layout.size)
            correction[state.covariance.layout.moving] = state.lag
            state.absorb_lag()
            state.correct(correction)

    def reset_pose(
        self, navigation: ExtendedPose, pose_noise: Array, stddev: float, inherited: Jacobian
    ) -> None:
        """Replace pose and velocity, and drop what leaned on the old ones. The biases stay."""
        self.state.remove(PLACED)
        self.state.reset_navigation(navigation, pose_noise, stddev, inherited)
        self.fixes = self.fixes._replace(reset_ns=self.state.stamp_ns)
        self.nis_failures, self.jump, self.still = 0, None, None
