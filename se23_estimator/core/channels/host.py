"""What all channels of one estimator share."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from ..config import Config
from ..fusion.history import History
from ..fusion.model import AnyModel
from ..geometry.pose import Pose
from ..health import Health
from ..integrity.diagnoser import Diagnoser
from .earth import Earth
from .rest import RestBallot

if TYPE_CHECKING:
    from .channel import Channel


class Transforms(Protocol):
    """TF."""

    def lookup(self, target: str, source: str, stamp_ns: int) -> tuple[Pose, int] | None:
        """Return target_T_source and its stamp. A stamp of 0 asks for the latest."""

    def fixed(self, target: str, source: str) -> Pose | None:
        """Return it if static transforms alone give it."""


@dataclass(eq=False)
class Host:
    history: History
    health: Health
    diagnoser: Diagnoser
    rest: RestBallot
    earth: Earth
    transforms: Transforms | None = None
    """Without them, as in the library, a sensor whose pose is not declared is at the base."""
    height_hold: AnyModel | None = None
    """Fused after a sample that declares the vehicle to be on a floor, if a sensor offers it."""
    channels: dict[str, "Channel"] = field(default_factory=dict)

    @property
    def config(self) -> Config:
        return self.history.config
