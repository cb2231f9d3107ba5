"""The sources' own paths, and the checks of those against each other and against the IMU."""

from ..fusion.history import History
from .map_offset import MapChecks
from .mount_checks import MountChecks
from .pair_checks import PairChecks
from .paths import Path, Witness


class CrossCheck:
    def __init__(self, history: History) -> None:
        self.paths: dict[str, Path] = {}
        self.pairs = PairChecks(self.paths, history)
        self.mounts = MountChecks(self.paths, history)
        self.maps = MapChecks(self.paths, history)

    def path_of(self, witness: Witness) -> Path:
        """Return where a sensor notes its path."""
        if (path := self.paths.get(witness.model)) is None:
            path = self.paths[witness.model] = Path(witness)
        return path

    def has_taught(self, source: str) -> bool:
        """Tell whether the filter was still fusing a source, and had not shut it out by itself."""
        paths = [each for each in self.paths.values() if each.witness.source == source]
        return not paths or any(each.was_fused_lately() for each in paths)
