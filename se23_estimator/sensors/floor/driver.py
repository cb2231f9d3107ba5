"""The floor as a source: `planar`, and the height of planar poses."""

from collections.abc import Sequence

from ...core.channels.channel import Channel
from ...core.channels.driver import Driver
from ...core.fusion.filter import Filter
from ...core.fusion.history import MOTION_RANK, Event, Outcome
from .model import FloorModel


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
        counts = outcome.result.counts
        message = (
            "the base tilts or climbs though planar is set, which is not forced on it; check that"
            " TF and the map are level, or set planar to false"
        )
        self.channel.warn_if_lasting("off_the_floor", message, "sloped" in counts)
        if "off_the_floor" in counts:
            self.channel.warn("off_the_floor", message)
