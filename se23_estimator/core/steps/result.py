"""What became of a frame."""

from dataclasses import dataclass

from ..correction.funnel import Errors
from .frame_view import FrameView


@dataclass(slots=True)
class FrameResult:
    """`errors` are those left after the correction, and like `bounds` need a pose fit."""

    gain: str = "none"
    """ppf, kalman or paper; none if the frame corrected nothing."""
    errors: Errors | None = None
    bounds: Errors | None = None
    inliers: int = 0
    bound_widened: bool = False
    set_aside: bool = False
    covariance_widened: bool = False
    relocalised: bool = False
    diverged: bool = False
    placing: bool = False
    """Whether the frame's points of unknown position are being placed."""
    unplaced: int = 0
    """How many of them were dropped instead."""
    moving: int = 0
    """How many placed landmarks were dropped for moving."""
    placed_anew: bool = False
    view: FrameView | None = None

    @property
    def margin(self) -> float | None:
        """Return the share of the bound that is left for the error nearest to it."""
        if self.errors is None or self.bounds is None:
            return None
        return 1.0 - max(abs(e) / bound for e, bound in zip(self.errors, self.bounds, strict=True))
