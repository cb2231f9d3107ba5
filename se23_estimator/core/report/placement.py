"""Whether the estimate is a place on the map, or only dead reckoning from where it began."""

from ..channels.host import Host
from ..fusion.snapshot import Snapshot
from ..fusion.starting import is_tentative


class Placement:
    def __init__(self, host: Host) -> None:
        self._host = host

    @property
    def awaited(self) -> list[str]:
        """Return the sources that are expected to give the position."""
        return [name for name, each in self._host.channels.items() if each.driver.will_place()]

    def is_unplaced(self, now: Snapshot) -> bool:
        """Tell whether there is a map, and the vehicle may be anywhere on it."""
        return not now.epochs.on_map and (now.epochs.is_resumed or bool(self.awaited))

    def is_shown(self, now: Snapshot) -> bool:
        """Tell whether the estimate is published. One that began only for odom -> base is not."""
        if is_tentative(now, self._host.config):
            return False
        if now.epochs.on_map or now.epochs.is_resumed or not self._host.config.publish_odom_tf:
            return True
        return not self.awaited and not all(s.is_assumption for s, _ in now.sources.values())
