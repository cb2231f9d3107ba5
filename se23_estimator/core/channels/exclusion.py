"""Fault exclusion: leave out the source that a diagnosis names, and undo its updates."""

from ..fusion.starting import taken_back
from ..types import Diagnosis
from .channel import Channel
from .host import Host


class Exclusion:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._answered: tuple[str, ...] = ()

    def follow(self, diagnosis: Diagnosis | None) -> None:
        """Leave out the one source that a diagnosis names, unless only it gives the position.

        Of two that disagree, one that defines the map is given the lead, and the other stays in.
        """
        channels, named = self._host.channels, diagnosis.sources if diagnosis else ()
        if named == self._answered:
            return
        self._answered, sides = named, [channels[name] for name in named]
        for channel in channels.values():
            channel.is_left_out = sides == [channel] and self._is_spare(channel)
        leads = [each for each in sides if each.driver.defines_map]
        if any(each.is_left_out for each in sides):
            if self._host.diagnoser.cross_check.has_taught(named[0]):
                self._retake(sides[0])
        elif len(sides) == 2 and len(leads) == 1 and sides[0] is not leads[0]:
            latest = self._host.history.latest
            if latest is not None and latest.epochs.sighted_ns < self._host.history.stamp_of(0):
                self._retake(sides[0])

    def _is_spare(self, channel: Channel) -> bool:
        others = [e for e in self._host.channels.values() if e is not channel and e.is_heard]
        has_other = any(map(_places, others)) if _places(channel) else True
        return has_other and not channel.driver.defines_map

    def _retake(self, without: Channel) -> None:
        """Replay the history without a source, from a state that has learnt nothing from it."""
        history, rest = self._host.history, self._host.rest
        if (latest := history.latest) is None:
            return
        provided = (record.status.provided for record in latest.sources.values())
        has_bent = not {"position", "heading"}.isdisjoint(without.driver.provides or ())
        is_placed = not has_bent and {"heading", "height"} <= set().union(*provided)
        names = {without.name, rest.model and rest.model.name}
        rest.retract(history.newest_ns)
        history.retake(
            lambda old: taken_back(old, is_placed, history.config),
            lambda event: event.source in names,
        )


def _places(channel: Channel) -> bool:
    return "position" in (channel.driver.provides or ())
