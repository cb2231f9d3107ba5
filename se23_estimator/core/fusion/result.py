"""The outcome of one message's update."""

from collections.abc import Mapping, Set
from types import MappingProxyType
from typing import NamedTuple

from ..geometry.pose_fit import PoseFit
from ..geometry.rotation import Vec3
from ..ppf.funnel import Errors
from .context import Effect
from .model import Verdict


class GateTest(NamedTuple):
    """One model's part of a message against its gate, for the report."""

    model: str
    is_fused: bool
    nis: float
    """Of the rows that were fused, or of all if none was."""
    dof: int
    false_alarm: float


class Result(NamedTuple):
    """What became of a sample. `errors` are those that it left, and like `bounds` need a fit."""

    gain: str = "none"
    """ppf, kalman or paper; none if it corrected nothing."""
    effects: Set[Effect] = frozenset()
    counts: Mapping[str, int] = MappingProxyType({})
    """For the report only, by cause."""
    fit: PoseFit | None = None
    errors: Errors | None = None
    bounds: Errors | None = None
    bound_widened: bool = False
    cost: float = 0.0
    """Twice the negative log-likelihood, of a sample that gives no heading by itself."""
    verdict: Verdict | None = None
    open_about: Vec3 | None = None
    """As in `Location`, if the sample has placed the vehicle."""
    failure: Exception | None = None
    """What the update raised, and was discarded for."""
    gate_tests: tuple[GateTest, ...] = ()
